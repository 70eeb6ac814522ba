package negcache

type record struct {
	Entry
	key   string
	index int // place in the queue
}

// queue is a container/heap of records with the earliest end of cooldown
// first, which is the order of both sweeping and eviction.
type queue []*record

func (q *queue) Len() int           { return len(*q) }
func (q *queue) Less(i, j int) bool { return (*q)[i].RetryAt.Before((*q)[j].RetryAt) }

func (q *queue) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (q *queue) Push(x any) {
	r := x.(*record)
	r.index = len(*q)
	*q = append(*q, r)
}

func (q *queue) Pop() any {
	s, last := *q, len(*q)-1
	r := s[last]
	s[last] = nil
	*q = s[:last]
	return r
}

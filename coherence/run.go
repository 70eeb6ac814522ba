package coherence

// maxAhead bounds what a [Run] remembers beyond a gap. A number that it forgets
// is only fetched and applied again.
const maxAhead = 4096

// Run tracks which numbers of a sequence have arrived, in any order.
// It is not safe for concurrent use.
type Run struct {
	through, highest uint64
	ahead            map[uint64]struct{}
}

// Through is the number up to which nothing is missing.
func (r *Run) Through() uint64 { return r.through }

// Highest is the highest number that has arrived.
func (r *Run) Highest() uint64 { return r.highest }

// Has reports whether n has arrived.
func (r *Run) Has(n uint64) bool {
	_, ahead := r.ahead[n]
	return n <= r.through || ahead
}

// Add records the arrival of n.
func (r *Run) Add(n uint64) {
	r.highest = max(r.highest, n)
	switch {
	case n == r.through+1:
		r.Skip(n)
	case n > r.through && len(r.ahead) < maxAhead:
		if r.ahead == nil {
			r.ahead = make(map[uint64]struct{})
		}
		r.ahead[n] = struct{}{}
	}
}

// Skip counts everything up to n as arrived.
func (r *Run) Skip(n uint64) {
	if n <= r.through {
		return
	}
	if n > r.through+1 {
		for m := range r.ahead {
			if m <= n {
				delete(r.ahead, m)
			}
		}
	}
	for r.through = n; r.Has(r.through + 1); r.through++ {
		delete(r.ahead, r.through+1)
	}
	r.highest = max(r.highest, r.through)
}

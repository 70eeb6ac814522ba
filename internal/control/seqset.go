package control

import (
	"cmp"
	"slices"
)

// maxSpans bounds what a seqSet remembers beyond its gaps. A number that it forgets
// is only fetched and applied again.
const maxSpans = 4096

// seqSet tracks which numbers of a sequence have arrived, in any order.
type seqSet struct {
	// Nothing is missing up to through.
	through uint64
	// ahead is sorted, and a number is missing before each of its spans.
	ahead []span
}

type span struct{ first, last uint64 }

func (r *seqSet) highest() uint64 {
	if len(r.ahead) == 0 {
		return r.through
	}
	return r.ahead[len(r.ahead)-1].last
}

// find returns the index of the first span that ends at or after n.
func (r *seqSet) find(n uint64) int {
	i, _ := slices.BinarySearchFunc(r.ahead, n, func(s span, n uint64) int { return cmp.Compare(s.last, n) })
	return i
}

func (r *seqSet) has(n uint64) bool {
	if n <= r.through {
		return true
	}
	i := r.find(n)
	return i < len(r.ahead) && r.ahead[i].first <= n
}

func (r *seqSet) add(n uint64) {
	switch {
	case r.has(n):
		return
	case n == r.through+1:
		r.skip(n)
		return
	}
	from, to, joined := r.find(n-1), r.find(n-1), span{n, n}
	for ; to < len(r.ahead) && r.ahead[to].first <= n+1; to++ {
		joined = span{min(joined.first, r.ahead[to].first), max(joined.last, r.ahead[to].last)}
	}
	if r.ahead = slices.Replace(r.ahead, from, to, joined); len(r.ahead) > maxSpans {
		r.ahead = slices.Delete(r.ahead, maxSpans/2, maxSpans/2+1)
	}
}

// skip counts everything up to n as arrived.
func (r *seqSet) skip(n uint64) {
	r.through = max(r.through, n)
	for len(r.ahead) > 0 && r.ahead[0].first <= r.through+1 {
		r.through, r.ahead = max(r.through, r.ahead[0].last), r.ahead[1:]
	}
}

// missing returns up to limit numbers from first to last that have not arrived,
// the highest first.
func (r *seqSet) missing(first, last uint64, limit int) (numbers []uint64) {
	for n := last; n >= first && n > r.through && len(numbers) < limit; n-- {
		if i := r.find(n); i < len(r.ahead) && r.ahead[i].first <= n {
			n = r.ahead[i].first
		} else {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

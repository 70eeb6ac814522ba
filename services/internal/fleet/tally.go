package fleet

import (
	"cmp"
	"slices"
	"strings"

	"github.com/knell/knell/internal/api"
)

const (
	// talliedNames bounds a tally, and so its error to a 129th of its total.
	talliedNames = 128
	rankedNames  = 10
)

// tally counts the most frequent names in bounded memory, by the method of Misra
// and Gries. No count is too high.
type tally struct {
	counts map[string]int64
	total  int64
	lossy  bool
}

func (t *tally) add(names []string) {
	if t.counts == nil && len(names) > 0 {
		t.counts = make(map[string]int64)
	}
	t.total += int64(len(names))
	for _, name := range names {
		if t.counts[name] > 0 || len(t.counts) < talliedNames {
			// The name may be a slice of a whole request.
			t.counts[strings.Clone(name)]++
			continue
		}
		t.lossy = true
		for other := range t.counts {
			if t.counts[other]--; t.counts[other] == 0 {
				delete(t.counts, other)
			}
		}
	}
}

// merge is for a sum of tallies, which is bounded by their number.
func (t *tally) merge(other *tally) {
	if t.counts == nil {
		t.counts = make(map[string]int64)
	}
	t.total, t.lossy = t.total+other.total, t.lossy || other.lossy
	for name, n := range other.counts {
		t.counts[name] += n
	}
}

func (t *tally) rank() api.Ranking {
	top := make([]api.Ranked, 0, len(t.counts))
	for name, n := range t.counts {
		top = append(top, api.Ranked{Name: name, Count: n})
	}
	slices.SortFunc(top, func(a, b api.Ranked) int { return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Name, b.Name)) })
	return api.Ranking{Total: t.total, Approximate: t.lossy, Top: top[:min(len(top), rankedNames)]}
}

package derived

import (
	"slices"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/l2"
)

// Judge gives an Unchecked reading its state, by the checks of all its inputs, and returns the
// input that killed or expired it. The checks' ExpiredAt must be on the clock of the entry's partition.
func Judge(r *l2.Reading, checks ...keyspace.Checked) (input keyspace.Name) {
	if i := slices.IndexFunc(checks, func(c keyspace.Checked) bool { return c.Verdict == coherence.Dead }); i >= 0 {
		r.State = l2.InputInvalidated
		return checks[i].Culprit
	}
	r.State = l2.Live
	for _, c := range checks {
		if c.Verdict == coherence.Expired {
			r.Entry.Expired, r.Entry.Fresh, input = true, min(r.Entry.Fresh, c.ExpiredAt), c.Culprit
		}
	}
	return input
}

package derived

import (
	"slices"
	"sync/atomic"

	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/keyspace"

	"github.com/knell/knell/internal/limits"

	"github.com/knell/knell/coherence"
)

const (
	// maxBatchBytes bounds the names in L2 for all the entries of one load, which each hold a copy.
	maxBatchBytes = 4 << 20

	// A link, its cell and the cell's slot, as if no other entry shared them.
	linkBytes = 240
)

// link says that no invalidation of a cell's name up to basis had touched the input.
type link struct {
	*cell
	basis coherence.Basis
}

// bound is on the clock of a table.
type bound struct {
	follow.Bound
	table *Table
}

// Set is all that an entry depends on. It never changes, but its verdict does.
// The nil Set depends on nothing.
type Set struct {
	table *Table
	links []link
	// homes are the partitions of the links, which may be in other clients' tables.
	homes []*partition
	// bounds are those of the inputs' caches, the tightest for each source.
	bounds []bound
	// earlier is what the guard said of the inputs from before they had cells, at earlierAt.
	earlier   coherence.Verdict
	earlierAt coherence.Instant
	fresh     coherence.Instant
	// nameBytes is the size of the names in an L2 entry.
	nameBytes        int
	foreign, ofBatch bool
	// cleanAt is one more than the tables' changes when the links were last found untouched.
	cleanAt atomic.Uint64
}

// Fresh returns when the first input turns stale with age.
func (s *Set) Fresh() coherence.Instant {
	if s == nil {
		return coherence.Forever
	}
	return s.fresh
}

// Bytes estimates the heap that the set keeps alive.
func (s *Set) Bytes() int64 {
	if s == nil {
		return 0
	}
	return int64(linkBytes*(len(s.links)+1) + s.nameBytes*9/8)
}

// OfBatch reports whether several entries share the set.
func (s *Set) OfBatch() bool { return s != nil && s.ofBatch }

// Leased reports whether the instance may serve L1 for every input. Ask this before
// the verdict (guard 8).
func (s *Set) Leased(now coherence.Instant) bool { return s == nil || s.leased(now) }

func (s *Set) leased(now coherence.Instant) bool {
	for _, b := range s.bounds {
		if (b.table == s.table && !b.Holds(now)) || (b.table != s.table && !b.Holds(b.table.now())) {
			return false
		}
	}
	view := s.table.Guard.View()
	for _, p := range s.homes {
		if t := p.table; (t == s.table && !view.TrustsL1(p.index, now)) || (t != s.table && !t.Guard.View().TrustsL1(p.index, t.now())) {
			return false
		}
	}
	return true
}

// Partitions returns those that hold inputs, of the set's own instance.
func (s *Set) Partitions() (indexes []int) {
	if s == nil {
		return nil
	}
	for _, p := range s.homes {
		if p.table == s.table {
			indexes = append(indexes, p.index)
		}
	}
	return indexes
}

// Bounds returns those of the inputs that follow a source, on the set's own instance.
func (s *Set) Bounds() (bounds []follow.Bound) {
	if s == nil {
		return nil
	}
	for _, b := range s.bounds {
		if b.table == s.table {
			bounds = append(bounds, b.Bound)
		}
	}
	return bounds
}

// Untouched reports whether no input has been invalidated or expired.
func (s *Set) Untouched() bool { return s == nil || s.untouched() }

func (s *Set) untouched() bool {
	// The count is read before the cells, and raised after them.
	count := s.table.changes.Load() + 1
	if s.foreign {
		for _, p := range s.homes {
			count += p.table.changes.Load()
		}
	}
	if s.cleanAt.Load() == count {
		return true
	}
	if s.earlier != coherence.Valid || slices.ContainsFunc(s.links, func(l link) bool { return !l.Untouched(l.basis) }) {
		return false
	}
	s.cleanAt.Store(count)
	return true
}

// Judge returns the worst verdict on any input and, if that is expired, since when.
func (s *Set) Judge() (coherence.Verdict, coherence.Instant) {
	if s.Untouched() {
		return coherence.Valid, 0
	}
	return s.judge()
}

func (s *Set) judge() (worst coherence.Verdict, since coherence.Instant) {
	if worst, since = s.earlier, coherence.Forever; worst == coherence.Expired {
		since = s.earlierAt
	}
	for _, l := range s.links {
		verdict, at := l.Judge(l.basis)
		if worst = max(worst, verdict); verdict == coherence.Expired {
			since = min(since, s.table.convert(at, l.home.table))
		}
	}
	return worst, since
}

// convert moves an instant from another table's clock to this one's.
func (t *Table) convert(at coherence.Instant, from *Table) coherence.Instant {
	if from == t || at == coherence.Forever {
		return at
	}
	return t.now().Add(at.Sub(from.now()))
}

// Shareable reports whether that many entries with these inputs may go to L2.
func (s *Set) Shareable(entries int) bool {
	return s == nil || (!s.foreign && len(s.links)-len(s.homes) <= limits.MaxSharedInputs &&
		s.nameBytes <= min(limits.MaxSharedInputBytes, maxBatchBytes/entries))
}

// Claims returns, for each partition, the inputs of a shareable set with the latest
// positions at which the instance knows the verdict to hold. Redis checks the rest.
func (s *Set) Claims() (byPartition [][]keyspace.Inputs, verdict coherence.Verdict) {
	gapless := make([]coherence.Ticket, len(s.homes))
	for i, p := range s.homes {
		gapless[i] = s.table.Guard.BeginGapless(p.index)
	}
	if verdict, _ = s.Judge(); verdict == coherence.Dead {
		return nil, verdict
	}
	byPartition = make([][]keyspace.Inputs, len(s.homes))
	for _, l := range s.links {
		home := slices.Index(s.homes, l.home)
		claims, at := &byPartition[home], gapless[home].AdvanceToBasis(l.basis).Position
		i := slices.IndexFunc(*claims, func(c keyspace.Inputs) bool { return c.Position == at })
		if i < 0 {
			i, *claims = len(*claims), append(*claims, keyspace.Inputs{Position: at})
		}
		switch c := &(*claims)[i]; l.kind {
		case keyName:
			c.Keys = append(c.Keys, l.text)
		case tagName:
			c.Tags = append(c.Tags, l.text)
		case cacheName:
			c.Caches = append(c.Caches, l.text)
		case wholePartition:
		}
	}
	return byPartition, verdict
}

// Restore returns the set of an entry from L2. bases has, for each of its inputs,
// that of the read which found them alive.
func (t *Table) Restore(inputs []keyspace.Inputs, bases []coherence.Basis, fresh coherence.Instant, bounds ...follow.Bound) *Set {
	if len(inputs) == 0 {
		return nil
	}
	c := t.Collect()
	for i, in := range inputs {
		c.watch(&t.parts[in.Partition], in.Names(), bases[i])
	}
	for _, b := range bounds {
		c.addBound(bound{b, t})
	}
	c.set.fresh = fresh
	return c.Set()
}

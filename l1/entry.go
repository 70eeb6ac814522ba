package l1

import (
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/tagindex"
)

// Deadlines are the stages of an entry's life, in order.
type Deadlines struct {
	// Due is when it should be refreshed, Fresh when it turns stale, and Dead
	// when it is of no more use.
	Due, Fresh, Dead coherence.Instant
}

// Entry is a value, or its absence at the source. It never changes once stored.
type Entry[V any] struct {
	Basis     coherence.Basis
	cells     []*tagindex.Cell
	Partition uint16
	Absent    bool
	// Bytes estimates the heap that the key and value keep alive.
	Bytes uint32
	Deadlines
	Value   V
	Version coherence.Version
}

// Tags returns the tags of a stored entry.
func (e *Entry[V]) Tags() []string {
	if len(e.cells) == 0 {
		return nil
	}
	tags := make([]string, len(e.cells))
	for i, c := range e.cells {
		tags[i] = c.Tag()
	}
	return tags
}

// supersedes reports whether e is a later write than other.
func (e *Entry[V]) supersedes(other *Entry[V]) bool {
	if e.Version.Epoch == other.Version.Epoch && e.Version.Write != other.Version.Write {
		return e.Version.Write > other.Version.Write
	}
	return e.Basis.Tick > other.Basis.Tick
}

// Scope holds, per partition, the cell that all entries of one cache depend on.
// Clearing the cache strikes it.
type Scope []tagindex.Cell

// Untouched reports whether no invalidation of its cache or tags, hard or soft,
// is newer than the entry.
func (e *Entry[V]) Untouched(scope Scope) bool {
	for _, c := range e.cells {
		if !c.Clear(e.Basis) {
			return false
		}
	}
	return scope[e.Partition].Clear(e.Basis)
}

// Judge reports whether the entry is alive at now, and when it turns or turned stale.
func (e *Entry[V]) Judge(scope Scope, now coherence.Instant) (fresh coherence.Instant, alive bool) {
	fresh, alive = e.Fresh, now < e.Dead
	consult := func(c *tagindex.Cell) {
		switch verdict, at := c.Judge(e.Basis); verdict {
		case coherence.Dead:
			alive = false
		case coherence.Expired:
			fresh = min(fresh, at, now)
		case coherence.Valid:
		}
	}
	consult(&scope[e.Partition])
	for _, c := range e.cells {
		consult(c)
	}
	return fresh, alive
}

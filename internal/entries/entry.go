package entries

import (
	"unsafe"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/tagindex"
)

// Deadlines are the stages of an entry's life.
type Deadlines struct {
	// Due is when it should be refreshed, Fresh when it turns stale, and Dead when
	// it is of no more use. Each is no later than the next.
	Due, Fresh, Dead coherence.Instant
}

// Entry is a value, or its absence at the source. It never changes once stored.
type Entry[V any] struct {
	Value V
	Header
}

// Header is all of an entry but its value. What a hit reads comes first, up to Due.
type Header struct {
	// Bytes estimates the heap that the key and value keep alive.
	Bytes     uint32
	Partition uint16
	Absent    bool
	cells     cellList
	Basis     coherence.Basis
	// Inputs is nil unless the entry was made from others.
	Inputs *derived.Set
	Deadlines
	Version coherence.Version
}

// cellList holds up to two cells in place, which spares a hit a cache miss. For more, it
// has a pointer to their slice, and then manyCells.
type cellList [2]unsafe.Pointer

var manyCells = unsafe.Pointer(new(byte))

func listOf(cells []*tagindex.Cell) (list cellList) {
	if len(cells) > len(list) {
		return cellList{unsafe.Pointer(new(cells)), manyCells}
	}
	for i, c := range cells {
		list[i] = unsafe.Pointer(c)
	}
	return list
}

func (l *cellList) all() []*tagindex.Cell {
	inPlace := (*[2]*tagindex.Cell)(unsafe.Pointer(l))
	switch {
	case l[0] == nil:
		return nil
	case l[1] == nil:
		return inPlace[:1]
	case l[1] == manyCells:
		return *(*[]*tagindex.Cell)(l[0])
	}
	return inPlace[:]
}

// Tags returns the tags of a stored entry.
func (h *Header) Tags() (tags []string) {
	for _, c := range h.cells.all() {
		tags = append(tags, c.Tag())
	}
	return tags
}

// supersedes reports whether h is a later write than other.
func (h *Header) supersedes(other *Header) bool {
	if h.Version.Epoch == other.Version.Epoch && h.Version.Write != other.Version.Write {
		return h.Version.Write > other.Version.Write
	}
	return h.Basis.Tick > other.Basis.Tick
}

// Scope holds, per partition, the cell that all entries of one cache depend on.
// Clearing the cache invalidates it.
type Scope []tagindex.Cell

// Untouched reports whether no invalidation of its cache, tags or inputs, hard or soft,
// is newer than the entry.
func (h *Header) Untouched(scope Scope) bool {
	for _, c := range h.cells.all() {
		if !c.Untouched(h.Basis) {
			return false
		}
	}
	return scope[h.Partition].Untouched(h.Basis) && h.Inputs.Untouched()
}

// Judge reports whether the entry is alive at now, and when it turns or turned stale.
func (h *Header) Judge(scope Scope, now coherence.Instant) (fresh coherence.Instant, alive bool) {
	fresh, alive = h.Fresh, now < h.Dead
	consult := func(verdict coherence.Verdict, at coherence.Instant) {
		switch verdict {
		case coherence.Dead:
			alive = false
		case coherence.Expired:
			fresh = min(fresh, at, now)
		case coherence.Valid:
		}
	}
	consult(scope[h.Partition].Judge(h.Basis))
	consult(h.Inputs.Judge())
	for _, c := range h.cells.all() {
		consult(c.Judge(h.Basis))
	}
	return fresh, alive
}

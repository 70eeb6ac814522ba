// Package derived makes an entry die with the entries that its loader read.
//
// Each name that such an entry depends on has a cell in the instance's [Table],
// which records its every invalidation. While a loader runs, a [Collector] links it to
// the cells of what it reads, and to the cells that those depend on in turn. The
// result is a [Set], which can say at any later time whether an input has died.
// It does no I/O.
package derived

import (
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/tagindex"
)

// minPrune spares a small table the search for cells that are gone.
const minPrune = 1024

type kind uint8

const (
	keyName kind = iota
	tagName
	cacheName
	// wholePartition has no text. Clearing the namespace and a new epoch invalidate it.
	wholePartition
)

type name struct {
	kind kind
	text string
}

// eachName visits a change's keys, tags and caches.
func eachName(c coherence.Change, visit func(name)) {
	for k, texts := range [...][]string{keyName: c.Keys, tagName: c.Tags, cacheName: c.Caches} {
		for _, text := range texts {
			visit(name{kind(k), text})
		}
	}
}

type cell struct {
	tagindex.Cell
	name
	home *partition
}

// Table holds an instance's cells. It is safe for concurrent use.
type Table struct {
	Guard *coherence.Guard
	now   func() coherence.Instant
	parts []partition
	// changes counts the changes that have met a cell, so that a hit need not look at each.
	changes atomic.Uint64
}

type partition struct {
	table *Table
	index int

	mu sync.Mutex
	// Sets are copied freely among entries, loads and their callers, so the garbage
	// collector decides when a cell is no longer needed.
	cells   map[name]weak.Pointer[cell]
	pruneAt int
}

// NewTable returns an empty table with a new guard, which invalidates its cells before it tells sink.
func NewTable(partitions int, now func() coherence.Instant, sink coherence.Sink) *Table {
	t := &Table{now: now, parts: make([]partition, partitions)}
	t.Guard = coherence.NewGuard(partitions, func(partition int, c coherence.Change, order coherence.Order, now coherence.Instant) {
		t.invalidate(partition, c, order, now)
		sink(partition, c, order, now)
	})
	for i := range t.parts {
		t.parts[i].table, t.parts[i].index = t, i
	}
	return t
}

func (t *Table) invalidate(partition int, c coherence.Change, order coherence.Order, now coherence.Instant) {
	p := &t.parts[partition]
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.cells) == 0 {
		return
	}
	met := false
	invalidate := func(n name) {
		if found := p.cells[n].Value(); found != nil {
			found.Invalidate(order, c.Soft, now)
			met = true
		}
	}
	if eachName(c, invalidate); c.All {
		invalidate(name{kind: wholePartition})
	}
	if met {
		t.changes.Add(1)
	}
}

// acquire returns the cells of some names, and that of the partition.
func (p *partition) acquire(names coherence.Change) []*cell {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.cells) >= p.pruneAt {
		p.prune()
	}
	cells := make([]*cell, 0, names.Len()+1)
	take := func(n name) {
		c := p.cells[n].Value()
		if c == nil {
			// The text may be a slice of a whole Redis reply.
			c = &cell{name: name{n.kind, strings.Clone(n.text)}, home: p}
			p.cells[c.name] = weak.Make(c)
		}
		cells = append(cells, c)
	}
	take(name{kind: wholePartition})
	eachName(names, take)
	return cells
}

// prune makes a new map, since one never shrinks.
func (p *partition) prune() {
	maps.DeleteFunc(p.cells, func(_ name, c weak.Pointer[cell]) bool { return c.Value() == nil })
	kept := make(map[name]weak.Pointer[cell], len(p.cells))
	maps.Copy(kept, p.cells)
	p.cells, p.pruneAt = kept, max(2*len(kept), minPrune)
}

// Sweep forgets the cells that nothing depends on any more, and counts the rest.
func (t *Table) Sweep() (left int) {
	for i := range t.parts {
		p := &t.parts[i]
		p.mu.Lock()
		if len(p.cells) > 0 {
			p.prune()
		}
		left += len(p.cells)
		p.mu.Unlock()
	}
	return left
}

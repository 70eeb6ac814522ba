// Package tagindex makes invalidating a tag cost the same whatever its size.
// Entries depend on one small record per tag, a [Cell] in memory and a [Stamp] in
// a shared store, and invalidating the tag changes only that record.
package tagindex

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/knell/knell/coherence"
)

// Cell is the newest invalidation of a tag in one partition, shared by the L1
// entries that carry the tag. The zero value has seen none.
type Cell struct {
	// either joins hard and soft, so that a hit makes one comparison.
	either, hard, soft atomicOrder
	softAt             atomic.Int64
	tag                string
	refs               int
}

type atomicOrder struct{ seq, tick atomic.Uint64 }

func (a *atomicOrder) newerThan(b coherence.Basis) bool {
	return a.seq.Load() > b.Seq || a.tick.Load() > b.Tick
}

func (a *atomicOrder) join(c coherence.Order) {
	a.seq.Store(max(a.seq.Load(), c.Seq))
	a.tick.Store(max(a.tick.Load(), c.Tick))
}

// Tag returns the tag that the cell stands for.
func (c *Cell) Tag() string { return c.tag }

// Untouched reports whether nothing newer than b has touched the cell.
func (c *Cell) Untouched(b coherence.Basis) bool { return !c.either.newerThan(b) }

// Judge returns the verdict on a value and, if it is expired, since when.
func (c *Cell) Judge(b coherence.Basis) (coherence.Verdict, coherence.Instant) {
	switch {
	case c.hard.newerThan(b):
		return coherence.Dead, 0
	case c.soft.newerThan(b):
		return coherence.Expired, coherence.Instant(c.softAt.Load())
	}
	return coherence.Valid, 0
}

// Invalidate records an invalidation, or with soft an expiry at now. Calls must not overlap.
func (c *Cell) Invalidate(order coherence.Order, soft bool, now coherence.Instant) {
	into := &c.hard
	if soft {
		c.softAt.Store(int64(now))
		into = &c.soft
	}
	into.join(order)
	c.either.join(order)
}

// Cells holds one partition's cells, each for as long as an entry refers to it.
// The zero value is ready, and it is safe for concurrent use. A tag with no cell
// leaves no trace of an invalidation, so a load that is running needs a [coherence.Guard].
type Cells struct {
	mu    sync.Mutex
	byTag map[string]*Cell
}

// Acquire returns the cells of tags, to be given back with [Cells.Release].
func (t *Cells) Acquire(tags []string) []*Cell {
	if len(tags) == 0 {
		return nil
	}
	cells := make([]*Cell, len(tags))
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byTag == nil {
		t.byTag = make(map[string]*Cell)
	}
	for i, tag := range tags {
		c := t.byTag[tag]
		if c == nil {
			// The tag may be a slice of a whole Redis reply.
			c = &Cell{tag: strings.Clone(tag)}
			t.byTag[c.tag] = c
		}
		c.refs++
		cells[i] = c
	}
	return cells
}

// Retain adds a reference to cells that are already held.
func (t *Cells) Retain(cells []*Cell) { t.count(cells, 1) }

// Release gives cells back, and forgets those that nothing refers to.
func (t *Cells) Release(cells []*Cell) { t.count(cells, -1) }

func (t *Cells) count(cells []*Cell, delta int) {
	if len(cells) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range cells {
		if c.refs += delta; c.refs == 0 {
			delete(t.byTag, c.tag)
		}
	}
}

// Invalidate records an invalidation in the cells of tags.
func (t *Cells) Invalidate(tags []string, order coherence.Order, soft bool, now coherence.Instant) {
	if len(tags) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tag := range tags {
		if c := t.byTag[tag]; c != nil {
			c.Invalidate(order, soft, now)
		}
	}
}

// Len counts the cells.
func (t *Cells) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.byTag)
}

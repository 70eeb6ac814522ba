// Package entries is what a cache keeps in L1: values with their deadlines, versions,
// tags and inputs, and the rules by which one replaces another or dies. It knows
// nothing of the lease or of guard 4, which its callers apply.
package entries

import (
	"iter"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/l1"
	"github.com/knell/knell/tagindex"
)

// Store holds the entries of one cache. Its methods take the text of a key, the
// part of a full key after the cache name. It is safe for concurrent use.
type Store[V any] struct {
	// L1 is for hits, which read it directly. An integer's key comes from [Packed].
	L1 *l1.Store[Entry[V]]
	core
}

// core is all of a store that does not depend on the type of its values.
type core struct {
	keys    Keys
	scope   Scope
	cells   []tagindex.Cells
	batches batches

	// These only explain misses. withoutDrops is scope without what Drop did, and
	// bytes is guarded by L1's lock.
	notes        misses.Memory
	withoutDrops Scope
	bytes        int64
}

// New returns an empty store. cells has one table per partition, and is shared
// by the caches of an instance.
func New[V any](keys Keys, cells []tagindex.Cells, budget l1.Budget) (s *Store[V], err error) {
	s = &Store[V]{}
	s.keys, s.cells, s.batches.budget = keys, cells, budget
	s.scope, s.withoutDrops = make(Scope, len(cells)), make(Scope, len(cells))
	s.L1, err = l1.New(l1.Options[Entry[V]]{
		Budget:   budget,
		Weigh:    func(_ string, e *Entry[V]) int64 { return e.resident() },
		OnRemove: func(key string, e *Entry[V], why l1.Removal) { s.removed(key, &e.Header, why) },
	})
	return s, err
}

// charge is for an entry that is about to be stored, and holds its cells already.
func (c *core) charge(h *Header) {
	c.bytes += h.resident()
	c.batches.count(h.Inputs, 1)
}

// removed must come after the entry has left, since invalidations may miss the cells that it gives back.
func (c *core) removed(key string, h *Header, why l1.Removal) {
	if why != l1.Replaced {
		c.noteLoss(key, h)
	}
	c.cells[h.Partition].Release(h.cells.all())
	c.bytes -= h.resident()
	c.batches.count(h.Inputs, -1)
}

// Scope returns the cells to judge this store's entries by.
func (c *core) Scope() Scope { return c.scope }

// Find returns the entry under id, dead or alive, or nil. It does not count as a use,
// since a miss looks several times.
func (s *Store[V]) Find(id string) *Entry[V] {
	if key, ok := s.keys.key(id, new(Packed)); ok {
		return s.L1.Peek(key)
	}
	return nil
}

// Put stores a copy of e, unless a later write is there and alive.
func (s *Store[V]) Put(id string, e Entry[V], tags []string, now coherence.Instant) {
	key, ok := s.keys.key(id, new(Packed))
	if !ok {
		return
	}
	s.fit() // A batch may have left since the last time.
	s.L1.Update(key, func(old *Entry[V]) (Entry[V], l1.Op) {
		if old != nil && old.supersedes(&e.Header) {
			if _, alive := old.Judge(s.scope, now); alive {
				return e, l1.Keep
			}
		}
		e.cells = listOf(s.cells[e.Partition].Acquire(tags))
		s.charge(&e.Header)
		s.notes.Stored(noteHash(key), s.bytes, now)
		return e, l1.Set
	})
	s.fit()
}

// Invalidate removes or expires the entry under id if order is newer than it.
func (s *Store[V]) Invalidate(id string, order coherence.Order, soft bool, now coherence.Instant) {
	key, ok := s.keys.key(id, new(Packed))
	if !ok {
		return
	}
	s.L1.Update(key, func(e *Entry[V]) (none Entry[V], _ l1.Op) {
		switch {
		case e != nil && !order.NewerThan(e.Basis):
			return none, l1.Keep
		case e == nil || !soft:
			s.noteInvalidation(key, e != nil, soft)
			return none, l1.Delete
		}
		return s.retimed(e, Deadlines{Due: min(e.Due, now), Fresh: min(e.Fresh, now), Dead: e.Dead}), l1.Set
	})
}

// InvalidateAll is Invalidate for every entry of a partition. Calls must not overlap.
func (c *core) InvalidateAll(partition int, order coherence.Order, soft bool, now coherence.Instant) {
	c.withoutDrops[partition].Invalidate(order, soft, now)
	c.scope[partition].Invalidate(order, soft, now)
}

// Drop is a hard InvalidateAll for entries that were lost, and not invalidated.
func (c *core) Drop(partition int, order coherence.Order, now coherence.Instant) {
	c.scope[partition].Invalidate(order, false, now)
}

// Extend gives an entry later deadlines, and reports whether it is still the one stored.
func (s *Store[V]) Extend(id string, h *Header, to Deadlines) (stored bool) {
	if key, ok := s.keys.key(id, new(Packed)); ok {
		s.L1.Update(key, func(e *Entry[V]) (none Entry[V], _ l1.Op) {
			if stored = e != nil && &e.Header == h; stored && to.Fresh > h.Fresh {
				return s.retimed(e, to), l1.Set
			}
			return none, l1.Keep
		})
	}
	return stored
}

// retimed returns a copy that is about to replace an entry.
func (s *Store[V]) retimed(e *Entry[V], to Deadlines) Entry[V] {
	s.cells[e.Partition].Retain(e.cells.all())
	s.charge(&e.Header)
	copied := *e
	copied.Deadlines = to
	return copied
}

// Remove drops the entry under id.
func (s *Store[V]) Remove(id string) {
	if key, ok := s.keys.key(id, new(Packed)); ok {
		s.L1.Delete(key)
	}
}

// All visits every entry, dead or alive.
func (s *Store[V]) All() iter.Seq2[string, *Header] {
	return func(yield func(string, *Header) bool) {
		for key := range s.L1.All() {
			// The caller may be slow, and may see nothing that was removed meanwhile.
			if e := s.L1.Peek(key); e != nil && !yield(s.keys.id(key), &e.Header) {
				return
			}
		}
	}
}

// Sweep frees the entries that are dead at now.
func (s *Store[V]) Sweep(now coherence.Instant) {
	for key, e := range s.L1.All() {
		if _, alive := e.Judge(s.scope, now); alive {
			continue
		}
		s.L1.Update(key, func(current *Entry[V]) (none Entry[V], _ l1.Op) {
			if current != e {
				return none, l1.Keep
			}
			return none, l1.Delete
		})
	}
	s.fit()
}

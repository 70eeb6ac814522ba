// Package l1 is the in-process tier: entries in an otter cache, bounded by
// count and by bytes. It knows nothing of the lease or of guard 4, which its
// callers apply.
//
// Entries carry their own deadlines, and otter's expiry is off, so that a hit
// reads the clock once for both lifetime and lease.
package l1

import (
	"fmt"
	"iter"
	"sync/atomic"

	"github.com/maypok86/otter/v2"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/tagindex"
)

// Keys converts between a store's keys and their text, the part of a full key
// after the cache name.
type Keys[K comparable] struct {
	Format func(K) string
	Parse  func(string) (K, bool)
}

// Store holds the entries of one cache. It is safe for concurrent use.
type Store[K comparable, V any] struct {
	entries *otter.Cache[K, *Entry[V]]
	keys    Keys[K]
	scope   Scope
	cells   []tagindex.Cells
	budget  atomic.Pointer[Budget]

	bytes, evictions atomic.Int64
}

// New returns an empty store. cells has one table per partition, and is shared
// by the caches of an instance.
func New[K comparable, V any](keys Keys[K], cells []tagindex.Cells, budget Budget) (*Store[K, V], error) {
	s := &Store[K, V]{keys: keys, cells: cells, scope: make(Scope, len(cells))}
	s.budget.Store(&budget)
	var err error
	s.entries, err = otter.New(&otter.Options[K, *Entry[V]]{
		MaximumWeight:    budget.maximum(),
		Weigher:          func(_ K, e *Entry[V]) uint32 { return s.budget.Load().weigh(e.resident()) },
		OnAtomicDeletion: s.deleted,
		Logger:           &otter.NoopLogger{},
	})
	if err != nil {
		return nil, fmt.Errorf("make L1: %w", err)
	}
	return s, nil
}

func (s *Store[K, V]) deleted(d otter.DeletionEvent[K, *Entry[V]]) {
	s.cells[d.Value.Partition].Release(d.Value.cells)
	s.bytes.Add(-d.Value.resident())
	if d.WasEvicted() {
		s.evictions.Add(1)
	}
}

// Scope returns the cells to judge this store's entries by.
func (s *Store[K, V]) Scope() Scope { return s.scope }

// Get returns the entry under key, dead or alive, or nil.
func (s *Store[K, V]) Get(key K) *Entry[V] {
	e, _ := s.entries.GetIfPresent(key)
	return e
}

// Find is [Store.Get] by the key's text.
func (s *Store[K, V]) Find(id string) *Entry[V] {
	if key, ok := s.keys.Parse(id); ok {
		return s.Get(key)
	}
	return nil
}

// Put stores a copy of e, unless a later write is there and alive.
func (s *Store[K, V]) Put(id string, e Entry[V], tags []string, now coherence.Instant) {
	key, ok := s.keys.Parse(id)
	if !ok {
		return
	}
	s.entries.Compute(key, func(old *Entry[V], found bool) (*Entry[V], otter.ComputeOp) {
		if found && old.supersedes(&e) {
			if _, alive := old.Judge(s.scope, now); alive {
				return nil, otter.CancelOp
			}
		}
		e.cells = s.cells[e.Partition].Acquire(tags)
		s.bytes.Add(e.resident())
		return &e, otter.WriteOp
	})
}

// Strike removes or expires the entry under id if the cause is newer than it.
func (s *Store[K, V]) Strike(id string, cause coherence.Cause, soft bool, now coherence.Instant) {
	key, ok := s.keys.Parse(id)
	if !ok {
		return
	}
	s.entries.ComputeIfPresent(key, func(e *Entry[V]) (*Entry[V], otter.ComputeOp) {
		switch {
		case !cause.Hits(e.Basis):
			return nil, otter.CancelOp
		case !soft:
			return nil, otter.InvalidateOp
		}
		e = s.clone(e)
		e.Due, e.Fresh = min(e.Due, now), min(e.Fresh, now)
		return e, otter.WriteOp
	})
}

// Extend gives an entry new deadlines, if it is still the one stored.
func (s *Store[K, V]) Extend(id string, e *Entry[V], to Deadlines) (extended bool) {
	key, ok := s.keys.Parse(id)
	if !ok {
		return false
	}
	s.entries.ComputeIfPresent(key, func(current *Entry[V]) (*Entry[V], otter.ComputeOp) {
		if extended = current == e; !extended || to.Fresh <= e.Fresh {
			return nil, otter.CancelOp
		}
		current = s.clone(e)
		current.Deadlines = to
		return current, otter.WriteOp
	})
	return extended
}

// Remove drops the entry under id.
func (s *Store[K, V]) Remove(id string) {
	if key, ok := s.keys.Parse(id); ok {
		s.entries.Invalidate(key)
	}
}

// clone copies an entry that is about to be replaced by the copy.
func (s *Store[K, V]) clone(e *Entry[V]) *Entry[V] {
	c := *e
	s.cells[c.Partition].Retain(c.cells)
	s.bytes.Add(c.resident())
	return &c
}

// All visits every entry, dead or alive, by the text of its key.
func (s *Store[K, V]) All() iter.Seq2[string, *Entry[V]] {
	return func(yield func(string, *Entry[V]) bool) {
		for key, e := range s.entries.All() {
			if !yield(s.keys.Format(key), e) {
				return
			}
		}
	}
}

// Sweep frees the entries that are dead at now.
func (s *Store[K, V]) Sweep(now coherence.Instant) {
	for key, e := range s.entries.All() {
		if _, alive := e.Judge(s.scope, now); alive {
			continue
		}
		s.entries.ComputeIfPresent(key, func(current *Entry[V]) (*Entry[V], otter.ComputeOp) {
			if current != e {
				return nil, otter.CancelOp
			}
			return nil, otter.InvalidateOp
		})
	}
}

// Usage is what a store holds, dead entries included until they are swept.
type Usage struct {
	Entries   int
	Bytes     int64
	Evictions int64
}

// Usage finishes pending evictions and reports what is left.
func (s *Store[K, V]) Usage() Usage {
	s.entries.CleanUp()
	return Usage{s.entries.EstimatedSize(), s.bytes.Load(), s.evictions.Load()}
}

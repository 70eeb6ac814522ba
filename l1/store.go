// Package l1 is an in-process store, bounded by count and by bytes. A read takes no
// lock, reads no clock and does not allocate. When the store is full it keeps the keys
// that come back soonest, so a scan or a loop does not push out what is in use.
//
// It has no expiry. A value that needs a deadline carries its own.
package l1

import (
	"fmt"
	"iter"
	"sync"
)

// evictionsPerLock keeps a large [Store.Resize] from holding up writers.
const evictionsPerLock = 1024

// Budget bounds a store. Zero means no bound of that kind; one must be set.
type Budget struct {
	Entries int
	// Bytes bounds the sum of the entries' weights.
	Bytes int64
}

// Options configure a [Store]. The functions run under the store's lock, so they may
// read the store but not change it.
type Options[V any] struct {
	Budget Budget
	// Weigh returns an entry's bytes. A budget with Bytes needs it.
	Weigh func(key string, value *V) int64
	// OnRemove, if set, is told of each value that leaves, once no new read can find it.
	OnRemove func(key string, value *V, why Removal)
}

// Removal is why a value left a store.
type Removal uint8

// The ways to leave a store.
const (
	Deleted Removal = iota
	Replaced
	Evicted
)

// Store maps keys to values. It is safe for concurrent use. It copies the keys and values
// that it is given, and returns pointers to its copies, which must not be changed.
type Store[V any] struct {
	core
	mu        sync.Mutex
	opts      Options[V]
	evictions int64
}

// core is what a read needs, and does not depend on the type of the values.
type core struct {
	table  table
	policy policy
}

func (c *core) get(key string) *node {
	n, _ := c.table.find(key)
	if n != nil {
		c.policy.touch(n)
	}
	return n
}

// New returns an empty store.
func New[V any](opts Options[V]) (*Store[V], error) {
	s := &Store[V]{opts: opts}
	if err := s.check(opts.Budget); err != nil {
		return nil, err
	}
	s.table.init()
	return s, nil
}

func (s *Store[V]) check(b Budget) error {
	switch {
	case b.Entries < 0 || b.Bytes < 0 || b == Budget{}:
		return fmt.Errorf("l1: budget %+v: one bound must be positive, and neither negative", b)
	case b.Bytes > 0 && s.opts.Weigh == nil:
		return fmt.Errorf("l1: budget %+v: Bytes needs Options.Weigh", b)
	}
	return nil
}

// Get returns the key's value, or nil.
func (s *Store[V]) Get(key string) *V { return valueOf[V](s.get(key)) }

// Peek is [Store.Get], but does not count as a use of the key.
func (s *Store[V]) Peek(key string) *V {
	n, _ := s.table.find(key)
	return valueOf[V](n)
}

// Set stores a value, and evicts others to make room. A value that outweighs the whole
// budget is evicted at once.
func (s *Store[V]) Set(key string, value V) {
	s.Update(key, func(*V) (V, Op) { return value, Set })
}

// Delete removes the key's value.
func (s *Store[V]) Delete(key string) {
	s.Update(key, func(*V) (none V, _ Op) { return none, Delete })
}

// Op is what [Store.Update] does with a key.
type Op uint8

// Only Set uses the value that comes with it.
const (
	Keep Op = iota
	Set
	Delete
)

// Update calls change with the key's value, or nil, and does as it says. No other write
// comes in between. change may read the store but not change it.
func (s *Store[V]) Update(key string, change func(old *V) (V, Op)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, hash := s.table.find(key)
	switch value, op := change(valueOf[V](old)); {
	case op == Set:
		e := &entry[V]{node{hash: hash}, value}
		e.setKey(key)
		if s.opts.Weigh != nil {
			e.bytes = max(s.opts.Weigh(e.key(), &e.value), 0)
		}
		s.put(old, &e.node)
	case op == Delete && old != nil:
		s.remove(old, Deleted)
	}
}

func (s *Store[V]) put(old, n *node) {
	// What a Resize has yet to evict is left to it.
	entries, bytes := s.policy.len(), s.policy.bytes()
	if old != nil {
		s.policy.replace(old, n)
		s.table.replace(old, n)
		s.removed(old, Replaced)
	} else {
		s.policy.add(n)
		s.table.add(n)
	}
	if limit := s.opts.Budget.Bytes; limit > 0 && n.bytes > limit {
		s.remove(n, Evicted)
	}
	s.policy.promoteIfRoom(s.opts.Budget)
	for s.overBudget(entries, bytes) {
		s.remove(s.policy.victim(), Evicted)
	}
	s.table.fit(s.policy.len())
}

// overBudget takes each bound to be at least the figure given.
func (s *Store[V]) overBudget(entries int, bytes int64) bool {
	b := s.opts.Budget
	return (b.Entries > 0 && s.policy.len() > max(b.Entries, entries)) || (b.Bytes > 0 && s.policy.bytes() > max(b.Bytes, bytes))
}

func (s *Store[V]) remove(n *node, why Removal) {
	if why == Evicted {
		s.evictions++
	}
	s.policy.remove(n, why == Evicted)
	s.table.remove(n)
	s.table.fit(s.policy.len())
	s.removed(n, why)
}

func (s *Store[V]) removed(n *node, why Removal) {
	if s.opts.OnRemove != nil {
		s.opts.OnRemove(n.key(), valueOf[V](n), why)
	}
}

// All visits the entries in no order, and takes no lock. A key that stays throughout comes
// once. One that is written meanwhile may come with an earlier value, twice, or not at all.
// A key's text keeps its value from being freed.
func (s *Store[V]) All() iter.Seq2[string, *V] {
	return func(yield func(string, *V) bool) {
		for n := range s.table.all() {
			if !yield(n.key(), valueOf[V](n)) {
				return
			}
		}
	}
}

// Resize sets a new budget, and evicts what no longer fits.
func (s *Store[V]) Resize(b Budget) error {
	if err := s.check(b); err != nil {
		return err
	}
	s.mu.Lock()
	s.opts.Budget = b
	s.mu.Unlock()
	for s.evictSome() {
	}
	return nil
}

func (s *Store[V]) evictSome() (more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for range evictionsPerLock {
		if !s.overBudget(0, 0) {
			return false
		}
		s.remove(s.policy.victim(), Evicted)
	}
	return true
}

// Usage is what a store holds, and how many entries it has ever evicted.
type Usage struct {
	Entries   int
	Bytes     int64
	Evictions int64
}

// Usage returns the store's figures.
func (s *Store[V]) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Usage{s.policy.len(), s.policy.bytes(), s.evictions}
}

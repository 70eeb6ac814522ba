// Package negcache keeps callers away from a source that has just failed.
//
// Each failure of a key starts a cooldown, geometrically longer than the last.
// Call [Cache.Check] before asking the source, [Cache.Fail] when it fails, and
// [Cache.Forget] when it succeeds or the key is invalidated.
//
// Cooldowns are local to the process on purpose: one instance's bad
// credentials must not blind the others.
package negcache

import (
	"container/heap"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// sweepBatch bounds the work that one call spends on other keys.
const sweepBatch = 16

// Entry is what a [Cache] remembers about a failing key.
type Entry struct {
	Err      error     // last failure
	Class    Class     // class of the last failure
	Count    int       // consecutive failures; those within one cooldown count once
	FailedAt time.Time // time of the last failure
	RetryAt  time.Time // end of the cooldown
}

// Cache holds the cooldowns of a bounded number of keys. It is safe for
// concurrent use, starts no goroutine and needs no closing.
type Cache struct {
	opts Options
	size atomic.Int64 // len(records), written under mu

	mu      sync.Mutex
	records map[string]*record
	queue   queue // the same records

	reporting atomic.Bool  // a goroutine is calling OnSize
	reported  atomic.Int64 // last size given to OnSize
}

// New returns an empty Cache, or an error naming the option that is out of range.
func New(opts Options) (*Cache, error) {
	if err := opts.validate(); err != nil {
		return nil, err
	}
	return &Cache{opts: opts.withDefaults(), records: map[string]*record{}}, nil
}

// Check returns a [*CooldownError] while key is cooling down, and otherwise
// nil. On an empty Cache it costs one atomic load.
func (c *Cache) Check(key string) error {
	if c.size.Load() == 0 {
		return nil
	}
	now := c.opts.Now()
	e, ok := c.lookup(key, now)
	if !ok || !now.Before(e.RetryAt) {
		return nil
	}
	if c.opts.OnHit != nil {
		c.opts.OnHit(key, e)
	}
	return &CooldownError{Class: e.Class, Count: e.Count, RetryAt: e.RetryAt, Err: e.Err}
}

// Lookup returns key's entry, which outlives its cooldown by [Options.Max].
func (c *Cache) Lookup(key string) (Entry, bool) {
	if c.size.Load() == 0 {
		return Entry{}, false
	}
	return c.lookup(key, c.opts.Now())
}

// Fail records a failure of key, starts its next cooldown and returns its
// entry. An unknown class counts as [Transient].
//
// Two kinds of failure are no news about the source, and do not lengthen the
// cooldowns. One that arrives during a cooldown comes from a call that was
// already running, and only replaces the recorded failure. One that wraps a
// [*CooldownError], as when a loader reads another cache, never reached the
// source: key cools down until that error's RetryAt, for at most [Options.Max].
func (c *Cache) Fail(key string, class Class, err error) Entry {
	now := c.opts.Now()
	e := Entry{Err: err, Class: class.orTransient(), FailedAt: now}
	upstream, relayed := errors.AsType[*CooldownError](err)

	c.mu.Lock()
	c.sweep(now)
	last, _ := c.find(key, now)
	cooling := last.Count > 0 && now.Before(last.RetryAt)
	switch {
	case cooling:
		e.Count, e.RetryAt = last.Count, last.RetryAt
	case relayed:
		e.Count = max(last.Count, 1)
		e.RetryAt = now.Add(min(max(upstream.RetryAt.Sub(now), 0), c.opts.Max))
	default:
		e.Count = last.Count + 1
		e.RetryAt = now.Add(c.opts.cooldown(e.Count))
	}
	if direct, ok := err.(*CooldownError); ok { //nolint:errorlint // A wrapper's context is worth keeping.
		e.Err = direct.Err
	}
	c.store(key, e)
	c.mu.Unlock()

	if !cooling && now.Before(e.RetryAt) && c.opts.OnEnter != nil {
		c.opts.OnEnter(key, e)
	}
	c.reportSize()
	return e
}

// Forget ends key's cooldown and forgets its count. On an empty Cache it costs
// one atomic load.
func (c *Cache) Forget(key string) {
	if c.size.Load() == 0 {
		return
	}
	c.mu.Lock()
	if r, ok := c.records[key]; ok {
		c.remove(r)
	}
	c.mu.Unlock()
	c.reportSize()
}

// Clear forgets every key.
func (c *Cache) Clear() {
	if c.size.Load() == 0 {
		return
	}
	c.mu.Lock()
	c.records, c.queue = map[string]*record{}, nil
	c.size.Store(0)
	c.mu.Unlock()
	c.reportSize()
}

// Len returns the number of keys held, whether or not they are still cooling
// down. Check, Lookup and Fail each sweep out a few that are due to be forgotten.
func (c *Cache) Len() int { return int(c.size.Load()) }

func (c *Cache) lookup(key string, now time.Time) (Entry, bool) {
	c.mu.Lock()
	c.sweep(now)
	e, ok := c.find(key, now)
	c.mu.Unlock()
	c.reportSize()
	return e, ok
}

func (c *Cache) find(key string, now time.Time) (Entry, bool) {
	r, ok := c.records[key]
	if !ok || c.forgotten(r, now) {
		return Entry{}, false
	}
	return r.Entry, true
}

func (c *Cache) forgotten(r *record, now time.Time) bool {
	return now.Sub(r.RetryAt) > c.opts.Max
}

func (c *Cache) sweep(now time.Time) {
	for range sweepBatch {
		if len(c.queue) == 0 || !c.forgotten(c.queue[0], now) {
			return
		}
		c.remove(c.queue[0])
	}
}

func (c *Cache) store(key string, e Entry) {
	if r, ok := c.records[key]; ok {
		r.Entry = e
		heap.Fix(&c.queue, r.index)
		return
	}
	if len(c.records) == c.opts.MaxEntries {
		c.remove(c.queue[0])
	}
	r := &record{Entry: e, key: key}
	c.records[key] = r
	heap.Push(&c.queue, r)
	c.size.Add(1)
}

func (c *Cache) remove(r *record) {
	heap.Remove(&c.queue, r.index)
	delete(c.records, r.key)
	c.size.Add(-1)
}

// reportSize lets one goroutine at a time call OnSize, so that a gauge cannot
// be left at an old size. A caller who finds another reporting can leave,
// because that one looks at the size again afterwards.
func (c *Cache) reportSize() {
	for c.opts.OnSize != nil && c.size.Load() != c.reported.Load() && c.reporting.CompareAndSwap(false, true) {
		func() {
			defer c.reporting.Store(false)
			if n := c.size.Load(); c.reported.Swap(n) != n {
				c.opts.OnSize(int(n))
			}
		}()
	}
}

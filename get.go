package knell

import (
	"context"
	"errors"
	"time"

	"github.com/knell/knell/internal/coherence"
	"github.com/knell/knell/internal/l1"
	"github.com/knell/knell/negcache"
)

// Get returns the key's value from L1, else from L2, else from the loader.
// Concurrent calls share one load, here and across instances. It returns
// [ErrNotFound] if the source has no such key, and a loader's other errors as
// they are. If Redis or NATS is out of reach, it loads.
//
// Unless CopyOnRead is set, callers share the value and must not change it.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (V, error) {
	if e := c.hit(key); e != nil {
		return e.Value, nil
	}
	item, err := c.fetch(ctx, key, c.source())
	return item.Value, err
}

// GetWith is [Cache.Get] with a loader for this call. If another call's load of
// the key is running, that one's result is shared.
func (c *Cache[K, V]) GetWith(ctx context.Context, key K, load func(context.Context, K) (V, error)) (V, error) {
	if e := c.hit(key); e != nil {
		return e.Value, nil
	}
	item, err := c.fetch(ctx, key, source[K, V]{one: load})
	return item.Value, err
}

// GetItem is [Cache.Get], and also says what answered, the version, and whether
// the value is stale. With [ErrNotFound], the item describes the absence.
func (c *Cache[K, V]) GetItem(ctx context.Context, key K) (Item[V], error) {
	if e := c.hit(key); e != nil {
		return c.item(e, FromL1), nil
	}
	return c.fetch(ctx, key, c.source())
}

// Peek returns what L1 or L2 holds, and never loads. It returns [ErrMiss] if
// they hold nothing or cannot be trusted just now, and [ErrNotFound] for a cached
// absence. It returns a stale value within StaleWhileRevalidate or StaleIfError.
func (c *Cache[K, V]) Peek(ctx context.Context, key K) (Item[V], error) {
	if e := c.hit(key); e != nil {
		return c.item(e, FromL1), nil
	}
	r, err := c.admit(key)
	if err != nil {
		return Item[V]{}, err
	}
	found := c.resident(ctx, r)
	if c.shared && (found == nil || found.stale) {
		if read, err := c.in.StartRead(ctx, c.query(r)).Wait(ctx); err == nil {
			found = c.take(r, &read)
		} else {
			found = c.residentNow(r)
		}
	}
	switch {
	case found != nil && (!found.stale || c.servable(r, found, c.opts.grace())):
		return c.answer(found)
	case c.in.Closed():
		return Item[V]{}, ErrClosed
	case ctx.Err() != nil:
		return Item[V]{}, ctx.Err()
	}
	c.counts.misses.Add(1)
	return Item[V]{}, ErrMiss
}

// hit returns the key's entry if serving it needs no further thought.
func (c *Cache[K, V]) hit(key K) *l1.Entry[V] {
	// Reading the clock stalls the processor, so it comes before the loads that
	// can overlap. Any reading taken during the call will do.
	now := c.clock.Now()
	view, e := coherence.Under(c.tracker, func() *l1.Entry[V] {
		switch c.kind {
		case stringKey:
			return c.store.ByText(stringOf(key))
		case integerKey:
			return c.store.ByBits(bitsOf(key))
		default:
			return c.store.ByText(c.format(key))
		}
	})
	if e == nil || e.Absent || c.copies || now >= e.Due || !c.leased(view, e, now) || !e.Untouched(c.scope) {
		return nil
	}
	c.l1Hits.add()
	return e
}

func (c *Cache[K, V]) leased(view *coherence.View, e *l1.Entry[V], now coherence.Instant) bool {
	return view.Holds(int(e.Partition), now) || (c.opts.Immutable && !e.Absent && !view.Closed())
}

// result is what a tier or a load came up with.
type result[V any] struct {
	// The entry's Fresh takes soft expiry into account.
	l1.Entry[V]
	// tags are not filled in for an L1 entry, which is checked by reading it again.
	tags  []string
	tier  Tier
	stale bool
	err   error
	// overtaken is set if Redis refused the fill.
	overtaken bool
}

func (c *Cache[K, V]) admit(key K) (ref[K], error) {
	if c.in.Closed() {
		return ref[K]{}, ErrClosed
	}
	r, err := c.refer(key)
	return r, wrap("get", err)
}

// residentNow returns the key's L1 entry if it is alive and the lease holds.
func (c *Cache[K, V]) residentNow(r ref[K]) *result[V] {
	found, _ := c.lookUp(r)
	return found
}

func (c *Cache[K, V]) lookUp(r ref[K]) (found *result[V], lapsed bool) {
	view, e := coherence.Under(c.tracker, func() *l1.Entry[V] { return c.store.Find(r.id) })
	if e == nil {
		return nil, false
	}
	now := c.clock.Now()
	fresh, alive := e.Judge(c.scope, now)
	if !alive || (now >= fresh && (e.Absent || now >= fresh.Add(c.opts.grace()))) {
		return nil, false
	}
	if !c.leased(view, e, now) {
		return nil, true
	}
	found = &result[V]{Entry: *e, tier: FromL1, stale: now >= fresh}
	found.Due, found.Fresh = min(e.Due, fresh), fresh
	return found, false
}

// resident is residentNow, after renewing the lease if that is all that is missing.
func (c *Cache[K, V]) resident(ctx context.Context, r ref[K]) *result[V] {
	found, lapsed := c.lookUp(r)
	if lapsed && c.in.Lease(ctx, r.partition) {
		found = c.residentNow(r)
	}
	return found
}

// ready reports whether a result can be returned without waiting for a load, and
// whether the key should then be refreshed.
func (c *Cache[K, V]) ready(found *result[V]) (ok, refresh bool) {
	if found == nil {
		return false, false
	}
	now := c.clock.Now()
	return !found.stale || now < found.Fresh.Add(c.opts.StaleWhileRevalidate), now >= found.Due
}

// servable reports whether a stale value may be returned at this moment, however
// long ago it was read.
func (c *Cache[K, V]) servable(r ref[K], found *result[V], window time.Duration) bool {
	now := c.clock.Now()
	if now >= min(found.Dead, found.Fresh.Add(window)) {
		return false
	}
	if found.tier == FromL1 {
		again := c.residentNow(r)
		return again != nil && again.Version == found.Version
	}
	return c.leased(c.tracker.View(), &found.Entry, now) && c.tracker.Judge(r.partition, r.name, found.tags, found.Basis) != coherence.Dead
}

func (c *Cache[K, V]) fetch(ctx context.Context, key K, src source[K, V]) (Item[V], error) {
	r, err := c.admit(key)
	if err != nil {
		return Item[V]{}, err
	}
	if src.none() {
		return c.Peek(ctx, key)
	}
	for tick := c.tracker.Tick(); ; {
		found := c.resident(ctx, r)
		ok, refresh := c.ready(found)
		if !ok {
			f, leads, err := c.join(ctx, r)
			if err != nil {
				return Item[V]{}, err
			}
			if leads {
				c.lead(ctx, f, src)
			}
			if found = c.await(ctx, f, leads, tick, c.softDeadline()); found == nil {
				continue
			}
			refresh = found.stale && f.gave(found)
		}
		if refresh {
			c.refresh(ctx, []ref[K]{r}, src)
		}
		return c.answer(found)
	}
}

// softDeadline returns when a wait that begins now turns to a stale value.
func (c *Cache[K, V]) softDeadline() time.Time {
	if c.opts.SoftTimeout == 0 {
		return time.Time{}
	}
	return time.Now().Add(c.opts.SoftTimeout)
}

// await waits for a flight. It returns nil if the caller must try again. tick is
// from when the call began.
func (c *Cache[K, V]) await(ctx context.Context, f *flight[K, V], leads bool, tick uint64, soft time.Time) *result[V] {
	var impatient <-chan time.Time
	for !f.landed() {
		if impatient == nil && !soft.IsZero() {
			impatient = time.After(time.Until(soft))
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return &result[V]{err: ctx.Err()}
		case <-impatient:
			if stale := c.fallback(ctx, f); stale != nil {
				return stale
			}
			impatient = time.After(c.opts.SoftTimeout) // L2 may yet bring one.
		}
	}
	got := f.result
	switch {
	case got.stale:
		if !c.servable(f.ref, got, c.opts.StaleWhileRevalidate) {
			return nil
		}
	case !leads && !c.mayShare(ctx, f, tick):
		return nil
	case got.err != nil && !sourceHasNone(got.err):
		if stale := c.fallback(ctx, f); stale != nil {
			return stale
		}
	}
	return got
}

// mayShare applies guard 5 for a caller that joined a flight.
func (c *Cache[K, V]) mayShare(ctx context.Context, f *flight[K, V], tick uint64) bool {
	got := f.result
	if got.tier == FromL1 {
		return false // The caller can read L1 itself.
	}
	if c.opts.Immutable && got.err == nil && !got.Absent {
		return c.tracker.Judge(f.partition, f.name, got.tags, got.Basis) == coherence.Valid || got.Basis.Tick > tick
	}
	if got.Basis.Tick <= tick {
		if got.overtaken {
			return false
		}
		c.in.Lease(ctx, f.partition) // Renewing is cheaper than loading again.
	}
	return c.tracker.MayShare(f.partition, f.name, got.tags, got.Basis, tick, c.clock.Now())
}

func sourceHasNone(err error) bool {
	class, _ := negcache.ClassOf(err)
	return class == negcache.NotFound || errors.Is(err, ErrNotFound)
}

// fallback returns a value to stand in for a load that failed or is slow.
func (c *Cache[K, V]) fallback(ctx context.Context, f *flight[K, V]) *result[V] {
	if c.opts.StaleIfError == 0 {
		return nil
	}
	for _, found := range []*result[V]{c.resident(ctx, f.ref), f.stale.Load()} {
		if found != nil && !found.Absent && c.servable(f.ref, found, c.opts.StaleIfError) {
			return found
		}
	}
	return nil
}

func (c *Cache[K, V]) item(e *l1.Entry[V], from Tier) Item[V] {
	return Item[V]{Value: e.Value, Tier: from, Version: Version{e.Version}, TTL: e.Fresh.Sub(c.clock.Now())}
}

// answer turns a result into what a caller gets, and counts it.
func (c *Cache[K, V]) answer(found *result[V]) (Item[V], error) {
	switch found.tier {
	case FromL1:
		c.l1Hits.add()
	case FromL2:
		c.counts.l2Hits.Add(1)
	default:
		c.counts.misses.Add(1)
	}
	if found.stale {
		c.counts.staleHits.Add(1)
	}
	if found.err != nil && !found.Absent {
		return Item[V]{}, found.err
	}
	item := c.item(&found.Entry, found.tier)
	item.Stale = found.stale
	switch {
	case found.err != nil:
		return item, found.err
	case found.Absent:
		return item, ErrNotFound
	}
	var err error
	if item.Value, err = c.copy(found.Value); err != nil {
		return Item[V]{}, wrap("copy value", err)
	}
	return item, nil
}

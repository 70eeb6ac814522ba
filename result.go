package knell

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/misses"
)

// result is what a tier or a load came up with.
type result[V any] struct {
	// The entry's Fresh takes soft expiry into account.
	entries.Entry[V]
	// tags are not filled in for an L1 entry, which is checked by reading it again.
	tags  []string
	tier  Tier
	stale bool
	err   error
	// cause is why it is from neither tier.
	cause misses.Cause
	// overtaken is set if Redis refused the fill, or might have.
	overtaken bool
	// batchErr is an error that came with a batch, and that may be about another key.
	batchErr error
}

// residentNow returns the key's L1 entry if it is alive and the lease holds.
func (c *Cache[K, V]) residentNow(r ref[K]) *result[V] {
	found, _ := c.lookUp(r)
	return found
}

// lookUp also returns an entry that lacks only a lease.
func (c *Cache[K, V]) lookUp(r ref[K]) (found *result[V], lapsed *entries.Entry[V]) {
	followedUntil := c.bound.Until()
	view, e := coherence.Under(c.guard, func() *entries.Entry[V] { return c.store.Find(r.id) })
	if e == nil {
		return nil, nil
	}
	now := c.clock.Now()
	leased := now < followedUntil && c.leased(view, &e.Header, now)
	fresh, alive := e.Judge(c.scope, now)
	if !alive || (now >= fresh && (e.Absent || now >= fresh.Add(c.opts.grace()))) {
		return nil, nil
	}
	if !leased {
		return nil, e
	}
	found = &result[V]{Entry: *e, tier: FromL1, stale: now >= fresh}
	found.Due, found.Fresh = min(e.Due, fresh), fresh
	return found, nil
}

// resident is residentNow, after renewing the lease if that is all that is missing.
func (c *Cache[K, V]) resident(ctx context.Context, w *instance.Patience, r ref[K]) *result[V] {
	found, lapsed := c.lookUp(r)
	if lapsed != nil && c.awaitLeases(ctx, w, r.partition, lapsed.Inputs) {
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
	return c.bound.Holds(now) && c.leased(c.guard.View(), &found.Header, now) && c.verdictOn(r, found) != coherence.Dead
}

// verdictOn applies guard 4 to a result from L2 or a load, and to its inputs.
func (c *Cache[K, V]) verdictOn(r ref[K], got *result[V]) coherence.Verdict {
	inputs, _ := got.inputs().Judge()
	return max(inputs, c.guard.Judge(r.partition, r.name, got.tags, got.Basis))
}

func (c *Cache[K, V]) item(e *entries.Entry[V], from Tier) Item[V] {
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
		c.counts.misses[found.cause].Add(1)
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

func (r *result[V]) inputs() *derived.Set { return r.Inputs }

package engine

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/instance"
)

// fromL1 returns the key's L1 entry if it is alive and the lease holds.
func (c *Cache[K, V]) fromL1(r ref[K]) *result[V] {
	found, _ := c.lookUp(r)
	return found
}

// lookUp also returns an entry that lacks only a lease.
func (c *Cache[K, V]) lookUp(r ref[K]) (found *result[V], lapsed *entries.Entry[V]) {
	followedUntil := c.bound.Until()
	view, e := coherence.ReadWithView(c.guard, func() *entries.Entry[V] { return c.store.Find(r.id) })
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

// fromL1Waiting is fromL1, after renewing the lease if that is all that is missing.
func (c *Cache[K, V]) fromL1Waiting(ctx context.Context, budget *instance.WaitBudget, r ref[K]) *result[V] {
	found, lapsed := c.lookUp(r)
	if lapsed != nil && c.awaitLeases(ctx, budget, r.partition, lapsed.Inputs) {
		found = c.fromL1(r)
	}
	return found
}

// awaitLeases waits briefly for all that serving an entry of a partition with some inputs rests on.
func (c *Cache[K, V]) awaitLeases(ctx context.Context, budget *instance.WaitBudget, partition int, inputs *derived.Set) bool {
	held := c.in.AwaitBound(ctx, budget, c.bound)
	for _, b := range inputs.Bounds() {
		held = held && c.in.AwaitBound(ctx, budget, b)
	}
	return held && c.in.AwaitLeases(ctx, budget, append(inputs.Partitions(), partition)...)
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
		again := c.fromL1(r)
		return again != nil && again.Version == found.Version
	}
	return c.bound.Holds(now) && c.leased(c.guard.View(), &found.Header, now) && c.verdictOn(r, found) != coherence.Dead
}

// verdictOn applies guard 4 to a result from L2 or a load, and to its inputs.
func (c *Cache[K, V]) verdictOn(r ref[K], got *result[V]) coherence.Verdict {
	inputs, _ := got.Inputs.Judge()
	return max(inputs, c.guard.Judge(r.partition, r.name, got.tags, got.Basis))
}

// install is the only way into L1, and applies guard 4.
func (c *Cache[K, V]) install(r ref[K], got *result[V]) bool {
	if inputs, _ := got.Inputs.Judge(); inputs == coherence.Dead || (inputs == coherence.Expired && c.opts.grace() == 0) {
		return false
	}
	return c.guard.Install(r.partition, r.name, got.tags, got.Basis, func() { c.store.Put(r.id, got.Entry, got.tags, c.clock.Now()) })
}

package knell

import (
	"context"
	"errors"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/negcache"
)

func (c *Cache[K, V]) fetch(ctx context.Context, key K, src source[K, V]) (Item[V], error) {
	r, err := c.admit(key)
	if err != nil {
		return Item[V]{}, err
	}
	if src.none() {
		return c.Peek(ctx, key)
	}
	for tick := c.guard.Tick(); ; {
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
		return c.guard.Judge(f.partition, f.name, got.tags, got.Basis) == coherence.Valid || got.Basis.Tick > tick
	}
	if got.Basis.Tick <= tick {
		if got.overtaken {
			return false
		}
		c.in.Lease(ctx, f.partition) // Renewing is cheaper than loading again.
	}
	return c.guard.MayShare(f.partition, f.name, got.tags, got.Basis, tick, c.clock.Now())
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

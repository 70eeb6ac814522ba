package engine

import (
	"context"
	"time"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/l2"
)

// Touch keeps a live entry fresh for longer.
func (c *Cache[K, V]) Touch(ctx context.Context, key K, asked time.Duration) (bool, error) {
	if c.in.Closed() {
		return false, instance.ErrClosed
	}
	r, err := c.refOf(key)
	if err == nil {
		err = CheckDuration("TTL", asked)
	}
	if err != nil {
		return false, err
	}
	ttl, grace := asked, c.opts.grace()
	if ttl == 0 {
		ttl = c.opts.TTL
	}
	until := c.clock.Now().Add(ttl)
	extend := func(found *result[V]) bool {
		to := c.deadlines(min(until, found.Inputs.Fresh()), ttl, found)
		e := c.store.Find(r.id)
		return e != nil && e.Version == found.Version && c.clock.Now() < e.Fresh && c.store.Extend(r.id, &e.Header, to)
	}
	live := func(found *result[V]) bool { return found != nil && !found.stale && !found.Absent }

	if !c.shared {
		found := c.fromL1Waiting(ctx, new(instance.WaitBudget), r)
		return live(found) && extend(found), nil
	}
	read, err := c.in.QueryForWrite(ctx, c.query(r))
	if err != nil {
		return false, err
	}
	found := c.decode(r, &read)
	if !live(found) {
		return false, nil
	}
	ttl = min(ttl, found.Inputs.Fresh().Sub(c.clock.Now()))
	if pinned, err := c.in.Pin(ctx, found.Inputs, ttl+grace); err != nil || pinned.Status != l2.Stored || pinned.Expired || ttl <= 0 {
		return false, err
	}
	touched, err := c.in.Touch(r.name, &read, ttl, grace).Wait(ctx)
	if touched {
		extend(found)
	}
	return touched, err
}

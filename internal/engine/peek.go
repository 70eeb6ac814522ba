package engine

import (
	"context"

	"github.com/knell/knell/internal/instance"
)

// Peek returns what L1 or L2 holds.
func (c *Cache[K, V]) Peek(ctx context.Context, key K) (Item[V], error) {
	if e := c.Hit(ctx, key); e != nil {
		return c.Item(e, FromL1), nil
	}
	r, err := c.refForRead(key)
	if err != nil {
		return Item[V]{}, err
	}
	input := c.beginInput(readerOf(ctx), r)
	budget := new(instance.WaitBudget)
	found := c.fromL1Waiting(ctx, budget, r)
	var seen *instance.Read
	if (found == nil || found.stale) && c.usesL2(ctx, budget) {
		if read, err := c.in.Query(ctx, budget, c.query(r)); err == nil {
			seen, found = &read, c.decodeAndInstall(r, &read)
		} else {
			found = c.fromL1(r)
		}
	}
	decoded := found != nil
	if found != nil && found.stale && !c.servable(r, found, c.opts.grace()) {
		found = nil
	}
	switch input.end(found); {
	case found != nil:
		return c.answer(found)
	case c.in.Closed():
		return Item[V]{}, instance.ErrClosed
	case ctx.Err() != nil:
		return Item[V]{}, ctx.Err()
	}
	c.counts.misses[c.explain(r, seen, decoded)].Add(1)
	return Item[V]{}, ErrMiss
}

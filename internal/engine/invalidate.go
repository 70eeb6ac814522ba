package engine

import (
	"cmp"
	"context"

	"github.com/knell/knell/coherence"
)

// Invalidate is [Client.Invalidate] for some of the cache's keys.
func (c *Cache[K, V]) Invalidate(ctx context.Context, op string, keys []K, soft bool) error {
	var names []string
	var invalid error
	for _, key := range keys {
		if r, err := c.refOf(key); err != nil {
			invalid = cmp.Or(invalid, err)
		} else {
			names = append(names, r.name)
		}
	}
	return joinInvalid(c.client.Invalidate(ctx, op, coherence.Change{Keys: names, Soft: soft}), Wrap(op, invalid))
}

// Clear invalidates the whole cache.
func (c *Cache[K, V]) Clear(ctx context.Context) error {
	return c.client.Invalidate(ctx, "clear", coherence.Change{Caches: []string{c.name}})
}

// Invalidate commits the valid part of a change. op names the call in errors.
func (c *Client) Invalidate(ctx context.Context, op string, change coherence.Change) error {
	invalid := change.Validate()
	if invalid != nil {
		change = change.ValidPart()
	}
	_, err := c.in.Invalidate(ctx, change)
	return joinInvalid(Wrap(op, err), Wrap(op, invalid))
}

// evict is the guard's [coherence.Sink].
func (c *Client) evict(partition int, change coherence.Change, order coherence.Order, now coherence.Instant) {
	caches := *c.caches.Load()
	if change.All {
		for _, m := range caches {
			// A clear comes as an event in the end. A new epoch never does.
			if order.Tick == 0 {
				m.invalidateAll(partition, order, false, now)
			} else {
				m.drop(partition, order, now)
			}
		}
		return
	}
	for _, key := range change.Keys {
		if name, id := coherence.SplitKey(key); caches[name] != nil {
			caches[name].invalidateKey(id, order, change.Soft, now)
		}
	}
	for _, name := range change.Caches {
		if m := caches[name]; m != nil {
			m.invalidateAll(partition, order, change.Soft, now)
		}
	}
	c.Cells[partition].Invalidate(change.Tags, order, change.Soft, now)
}

func (c *Cache[K, V]) invalidateKey(id string, order coherence.Order, soft bool, now coherence.Instant) {
	c.store.Invalidate(id, order, soft, now)
	c.cooldowns.Forget(id)
}

func (c *Cache[K, V]) invalidateAll(partition int, order coherence.Order, soft bool, now coherence.Instant) {
	c.store.InvalidateAll(partition, order, soft, now)
	c.cooldowns.Clear()
}

func (c *Cache[K, V]) drop(partition int, order coherence.Order, now coherence.Instant) {
	c.store.Drop(partition, order, now)
	c.cooldowns.Clear()
}

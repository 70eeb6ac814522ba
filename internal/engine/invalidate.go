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
		if r, err := c.refer(key); err != nil {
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
		change = change.Salvage()
	}
	_, err := c.in.Invalidate(ctx, change)
	return joinInvalid(Wrap(op, err), Wrap(op, invalid))
}

// evict is the guard's [coherence.Sink].
func (c *Client) evict(partition int, change coherence.Change, cause coherence.Cause, now coherence.Instant) {
	caches := *c.caches.Load()
	if change.All {
		for _, m := range caches {
			// A clear comes as an event in the end. A new epoch never does.
			if cause.Tick == 0 {
				m.strikeAll(partition, cause, false, now)
			} else {
				m.drop(partition, cause, now)
			}
		}
		return
	}
	for _, key := range change.Keys {
		if name, id := coherence.SplitKey(key); caches[name] != nil {
			caches[name].strikeKey(id, cause, change.Soft, now)
		}
	}
	for _, name := range change.Caches {
		if m := caches[name]; m != nil {
			m.strikeAll(partition, cause, change.Soft, now)
		}
	}
	c.Cells[partition].Strike(change.Tags, cause, change.Soft, now)
}

func (c *Cache[K, V]) strikeKey(id string, cause coherence.Cause, soft bool, now coherence.Instant) {
	c.store.Strike(id, cause, soft, now)
	c.cooldowns.Forget(id)
}

func (c *Cache[K, V]) strikeAll(partition int, cause coherence.Cause, soft bool, now coherence.Instant) {
	c.store.StrikeAll(partition, cause, soft, now)
	c.cooldowns.Clear()
}

func (c *Cache[K, V]) drop(partition int, cause coherence.Cause, now coherence.Instant) {
	c.store.Drop(partition, cause, now)
	c.cooldowns.Clear()
}

package knell

import (
	"context"

	"github.com/knell/knell/internal/engine"
)

// Get returns the key's value from L1, else from L2, else from the loader.
// Concurrent calls share one load, here and across instances. It returns
// [ErrNotFound] if the source has no such key, and a loader's other errors as
// they are. If Redis or NATS is out of reach, it loads.
//
// A read with a loader's context is an input of that loader's entry: see [Untracked].
//
// Unless CopyOnRead is set, callers share the value and must not change it.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (V, error) {
	if e := c.engine.Hit(ctx, key); e != nil {
		return e.Value, nil
	}
	item, err := c.engine.GetSlow(ctx, key)
	return item.Value, err
}

// GetWith is [Cache.Get] with a loader for this call. If another call's load of
// the key is running, that one's result is shared. The loader can outlive the call.
func (c *Cache[K, V]) GetWith(ctx context.Context, key K, load func(context.Context, K) (V, error)) (V, error) {
	if e := c.engine.Hit(ctx, key); e != nil {
		return e.Value, nil
	}
	item, err := c.engine.GetSlowWith(ctx, key, load)
	return item.Value, err
}

// GetItem is [Cache.Get], and also says what answered, the version, and whether
// the value is stale. With [ErrNotFound], the item describes the absence.
func (c *Cache[K, V]) GetItem(ctx context.Context, key K) (Item[V], error) {
	if e := c.engine.Hit(ctx, key); e != nil {
		return itemOf(c.engine.Item(e, engine.FromL1), nil)
	}
	return itemOf(c.engine.GetSlow(ctx, key))
}

// GetMany is [Cache.Get] for several keys. Its L2 reads are pipelined, and
// LoadMany gets all that is missing at once, but for keys that others are loading.
// Keys that the source does not have are left out of the result.
//
// If some keys fail or are invalid, it returns the values of the others with the error.
func (c *Cache[K, V]) GetMany(ctx context.Context, keys ...K) (map[K]V, error) {
	return c.engine.GetMany(ctx, keys...)
}

// Peek returns what L1 or L2 holds, and never loads. It returns [ErrMiss] if
// they hold nothing or cannot be trusted just now, and [ErrNotFound] for a cached
// absence. It returns a stale value within StaleWhileRevalidate or StaleIfError.
func (c *Cache[K, V]) Peek(ctx context.Context, key K) (Item[V], error) {
	return itemOf(c.engine.Peek(ctx, key))
}

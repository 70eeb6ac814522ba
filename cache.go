package knell

import (
	"context"
	"iter"

	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/limits"
)

// Cache holds values of one type under one name. It lives as long as its
// client, and is safe for concurrent use.
type Cache[K comparable, V any] struct{ engine *engine.Cache[K, V] }

// New makes a cache. Its keys are "<name>:<key>" in Redis, on the bus and to the
// command, so caches of the same name on other instances hold the same entries.
// A client can have one cache of each name. The name has no colon, and at most
// 128 bytes.
func New[K comparable, V any](client *Client, name string, opts Options[K, V]) (*Cache[K, V], error) {
	c, err := newCache(client, name, opts)
	if err != nil {
		return nil, engine.Wrap("new cache", err)
	}
	return c, nil
}

func newCache[K comparable, V any](client *Client, name string, opts Options[K, V]) (*Cache[K, V], error) {
	if client == nil {
		return nil, limits.Invalidf("client: it is nil")
	}
	if err := limits.CheckCache(name); err != nil {
		return nil, err
	}
	if err := opts.complete(); err != nil {
		return nil, err
	}
	c, err := engine.NewCache(client.engine, name, engine.Options[K, V](opts))
	return &Cache[K, V]{c}, err
}

// Invalidate makes every instance stop returning the keys' values, and refuses
// the loads that are running. Call it after the write to the source has committed.
//
// nil means that the invalidation is durable: committed in Redis or, while
// Redis is out of reach, queued in the stream. In Strict mode nil also means
// that no instance can return an old value any more.
//
// With any error other than [ErrClosed], a cancelled context included, it still
// holds on this instance and is retried in the background. [ErrInvalid] names a
// key that no entry can have; the others are invalidated all the same.
func (c *Cache[K, V]) Invalidate(ctx context.Context, keys ...K) error {
	return c.engine.Invalidate(ctx, "invalidate", keys, false)
}

// Expire makes the keys' values stale everywhere, as if their TTL had just run
// out. Unlike after Invalidate, they may still be served under
// StaleWhileRevalidate and StaleIfError.
func (c *Cache[K, V]) Expire(ctx context.Context, keys ...K) error {
	return c.engine.Invalidate(ctx, "expire", keys, true)
}

// Clear invalidates every entry of the cache, on every instance.
func (c *Cache[K, V]) Clear(ctx context.Context) error {
	return c.engine.Clear(ctx)
}

// Resize sets MaxEntries and maxBytes anew, and evicts what no longer fits.
func (c *Cache[K, V]) Resize(maxEntries int, maxBytes int64) error {
	return c.engine.Resize(maxEntries, maxBytes)
}

// Keys visits, in no order, the text of the keys whose values this instance
// holds in L1, stale ones included.
func (c *Cache[K, V]) Keys() iter.Seq[string] {
	return c.engine.Keys()
}

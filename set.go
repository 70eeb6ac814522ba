package knell

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/engine"
)

// SetOption adjusts one [Cache.Set] or [Cache.CompareAndSet].
type SetOption func(*setOptions)

type setOptions struct {
	tags []string
	ttl  time.Duration
}

// WithTags gives the entry tags.
func WithTags(tags ...string) SetOption {
	return func(o *setOptions) { o.tags = append(o.tags, tags...) }
}

// WithTTL gives the entry a TTL of its own. Zero means the cache's.
func WithTTL(ttl time.Duration) SetOption { return func(o *setOptions) { o.ttl = ttl } }

// Set invalidates the key on every instance, and stores a value in its place.
// Its result means what that of [Cache.Invalidate] does.
//
// If an invalidation or another Set of the key comes while it runs, or Redis is
// full or out of reach, it only invalidates. It cannot tell that the value was already
// out of date when it was called, so after a write to the source prefer
// Invalidate. A value or tag that breaks a limit is refused, and nothing changes.
// A value that the codec would change is stored on this instance alone.
func (c *Cache[K, V]) Set(ctx context.Context, key K, value V, opts ...SetOption) error {
	_, err := c.write(ctx, key, &value, nil, opts)
	return engine.Wrap("set", err)
}

// CompareAndSet is [Cache.Set] if the key still holds the given version, and
// otherwise returns [ErrConflict], as it does if the key or a tag is invalidated
// while it runs. The zero Version matches a key that holds no value. It returns
// the new version, which is zero if Redis had no room.
//
// The version from a load that was not stored always conflicts: read again.
// If that is because Redis is full, the error is [ErrUnavailable] and says so. In
// a fleet it needs Redis to be within reach, a cache that is not LocalOnly, and
// values that the codec does not change; [ErrInvalid] names what it would.
func (c *Cache[K, V]) CompareAndSet(ctx context.Context, key K, version Version, value V, opts ...SetOption) (Version, error) {
	written, err := c.write(ctx, key, &value, &version.v, opts)
	return Version{written}, engine.Wrap("compare and set", err)
}

// CompareAndDelete is [Cache.Invalidate] under the conditions of [Cache.CompareAndSet].
func (c *Cache[K, V]) CompareAndDelete(ctx context.Context, key K, version Version) error {
	_, err := c.write(ctx, key, nil, &version.v, nil)
	return engine.Wrap("compare and delete", err)
}

func (c *Cache[K, V]) write(ctx context.Context, key K, value *V, expect *coherence.Version, opts []SetOption) (coherence.Version, error) {
	var o setOptions
	for _, opt := range opts {
		opt(&o)
	}
	return c.engine.Write(ctx, key, engine.Write[V]{Value: value, Expect: expect, Tags: o.tags, TTL: o.ttl})
}

// Touch makes the key's value stay fresh for at least ttl from now, or for the
// cache's TTL if ttl is zero. It reports false if there is no fresh value: it
// never revives one. A derived value stays fresh no longer than its inputs. Other
// instances read the new deadline from L2 when their own copies run out.
func (c *Cache[K, V]) Touch(ctx context.Context, key K, ttl time.Duration) (bool, error) {
	touched, err := c.engine.Touch(ctx, key, ttl)
	return touched, engine.Wrap("touch", err)
}

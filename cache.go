package knell

import (
	"cmp"
	"context"
	"reflect"
	"sync/atomic"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/fingerprint"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/sizeof"
	"github.com/knell/knell/l1"
)

// Cache holds values of one type under one name. It lives as long as its
// client, and is safe for concurrent use.
type Cache[K comparable, V any] struct {
	// A hit uses only these.
	hitPath
	l1 *l1.Store[entries.Entry[V]]

	client *Client
	in     *instance.Instance
	store  *entries.Store[V]
	opts   Options[K, V]
	name   string
	prefix string
	format func(K) string
	// shared is set if entries go to L2.
	shared bool
	// ageless is set for values that are as good an input when they are stale.
	ageless     bool
	fingerprint uint64

	loads     *loads.Cache[*keyLoad[K, V]]
	cooldowns cooldowns
	counts    cacheCounters
	// codecBlamed is set once a value that the codec would change was logged.
	codecBlamed atomic.Bool
}

// New makes a cache. Its keys are "<name>:<key>" in Redis, on the bus and to the
// command, so caches of the same name on other instances hold the same entries.
// A client can have one cache of each name. The name has no colon, and at most
// 128 bytes.
func New[K comparable, V any](client *Client, name string, opts Options[K, V]) (*Cache[K, V], error) {
	c, err := newCache(client, name, opts)
	if err != nil {
		return nil, wrap("new cache", err)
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
	if opts.Weigher == nil {
		opts.Weigher = sizeof.For[V]()
	}
	in := client.in
	c := &Cache[K, V]{
		hitPath: hitPath{
			guard: in.Guard, clock: &in.Clock, l1Hits: newStripedCounter(), copies: opts.CopyOnRead || opts.Copy != nil, immutable: opts.Immutable,
		},
		client: client, in: in, opts: opts, name: name, prefix: name + ":", shared: in.Shared() && !opts.LocalOnly,
		fingerprint: fingerprint.Of(reflect.TypeFor[V](), opts.Codec.Name(), opts.Revision),
		loads: loads.NewCache[*keyLoad[K, V]](client.scheduler, loads.Limits{
			Loads: opts.MaxLoads, Refreshes: opts.MaxRefreshes, Timeout: opts.LoadTimeout, FleetWait: opts.FleetWait,
		}),
	}
	c.ageless = reflect.TypeFor[V]().Implements(reflect.TypeFor[derived.Ageless]())
	if err := c.cooldowns.init(opts.Cooldown); err != nil {
		return nil, limits.Invalidf("Cooldown: %v", err)
	}
	if err := c.makeStore(); err != nil {
		return nil, err
	}
	if opts.Follow != "" {
		var err error
		if c.bound, err = in.Follow(opts.Follow, cmp.Or(opts.MaxLag, follow.DefaultMaxLag)); err != nil {
			return nil, err
		}
	}
	if err := client.register(name, c); err != nil {
		return nil, err
	}
	if opts.Cooldown.OnSize != nil {
		client.spawn(func() { c.cooldowns.report(in.Context()) })
	}
	return c, nil
}

func (c *Cache[K, V]) makeStore() error {
	budget, err := budgetOf(c.opts.MaxEntries, c.opts.MaxBytes)
	if err != nil {
		return err
	}
	var keys entries.Keys
	if c.kind, keys, c.format, err = describeKeys(c.opts.Key); err != nil {
		return err
	}
	c.store, err = entries.New[V](keys, c.client.cells, budget)
	c.l1, c.scope = c.store.L1, c.store.Scope()
	return err
}

// Resize sets MaxEntries and MaxBytes anew, and evicts what no longer fits.
func (c *Cache[K, V]) Resize(maxEntries int, maxBytes int64) error {
	if c.in.Closed() {
		return ErrClosed
	}
	budget, err := budgetOf(maxEntries, maxBytes)
	if err != nil {
		return wrap("resize", err)
	}
	return wrap("resize", c.store.Resize(budget))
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
	return c.change(ctx, "invalidate", keys, false)
}

// Expire makes the keys' values stale everywhere, as if their TTL had just run
// out. Unlike after Invalidate, they may still be served under
// StaleWhileRevalidate and StaleIfError.
func (c *Cache[K, V]) Expire(ctx context.Context, keys ...K) error {
	return c.change(ctx, "expire", keys, true)
}

// Clear invalidates every entry of the cache, on every instance.
func (c *Cache[K, V]) Clear(ctx context.Context) error {
	return c.client.invalidate(ctx, "clear", coherence.Change{Caches: []string{c.name}})
}

func (c *Cache[K, V]) change(ctx context.Context, op string, keys []K, soft bool) error {
	var names []string
	var invalid error
	for _, key := range keys {
		if r, err := c.refer(key); err != nil {
			invalid = cmp.Or(invalid, err)
		} else {
			names = append(names, r.name)
		}
	}
	return joinInvalid(c.client.invalidate(ctx, op, coherence.Change{Keys: names, Soft: soft}), wrap(op, invalid))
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

func (c *Cache[K, V]) sweep() { c.store.Sweep(c.clock.Now()) }

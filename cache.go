package knell

import (
	"context"
	"iter"
	"reflect"
	"sync"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/fingerprint"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/sizeof"
	"github.com/knell/knell/l1"
)

// Cache holds values of one type under one name. It lives as long as its
// client, and is safe for concurrent use.
type Cache[K comparable, V any] struct {
	// A hit uses only these. Plain keys index L1 directly, and others by their text.
	tracker *coherence.Tracker
	clock   *instance.Clock
	direct  *l1.Store[K, V]
	named   *l1.Store[string, V]
	scope   l1.Scope
	copies  bool
	l1Hits  stripedCounter

	client *Client
	in     *instance.Instance
	opts   Options[K, V]
	name   string
	prefix string
	format func(K) string
	store  store[V]
	// shared is set if entries go to L2.
	shared      bool
	fingerprint uint64

	flights   coherence.Flights[*flight[K, V]]
	cooldowns cooldowns
	// loads and refreshes are semaphores. loads is nil without a cap.
	loads, refreshes chan struct{}
	counts           cacheCounters
	resizing         sync.Mutex
}

// store is an [l1.Store], whatever its key type.
type store[V any] interface {
	Find(id string) *l1.Entry[V]
	Put(id string, e l1.Entry[V], tags []string, now coherence.Instant)
	Strike(id string, cause coherence.Cause, soft bool, now coherence.Instant)
	Extend(id string, e *l1.Entry[V], to l1.Deadlines) bool
	Remove(id string)
	All() iter.Seq2[string, *l1.Entry[V]]
	Scope() l1.Scope
	Sweep(now coherence.Instant)
	Resize(l1.Budget)
	Usage() l1.Usage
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
		return nil, coherence.Invalidf("client: it is nil")
	}
	if err := coherence.CheckCache(name); err != nil {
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
		tracker: in.Tracker, clock: &in.Clock, copies: opts.CopyOnRead || opts.Copy != nil, l1Hits: newStripedCounter(),
		client: client, in: in, opts: opts, name: name, prefix: name + ":", shared: in.Shared() && !opts.LocalOnly,
		fingerprint: fingerprint.Of(reflect.TypeFor[V](), opts.Codec.Name()),
		refreshes:   make(chan struct{}, opts.MaxRefreshes),
	}
	if opts.MaxLoads > 0 {
		c.loads = make(chan struct{}, opts.MaxLoads)
	}
	if err := c.cooldowns.init(opts.Cooldown); err != nil {
		return nil, coherence.Invalidf("Cooldown: %v", err)
	}
	if err := c.makeStore(); err != nil {
		return nil, err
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
	switch keys, plain := plainKeys[K](); {
	case c.opts.Key != nil:
		text, _ := plainKeys[string]()
		c.named, err = l1.New[string, V](text, c.client.cells, budget)
		c.store, c.format = c.named, c.opts.Key
	case plain:
		c.direct, err = l1.New[K, V](keys, c.client.cells, budget)
		c.store, c.format = c.direct, keys.Format
	default:
		return coherence.Invalidf("Key: keys of type %v need a function that gives their text", reflect.TypeFor[K]())
	}
	if err == nil {
		c.scope = c.store.Scope()
	}
	return err
}

// Resize sets MaxEntries and MaxBytes anew, and evicts what no longer fits. It
// takes time in proportion to the entries held.
func (c *Cache[K, V]) Resize(maxEntries int, maxBytes int64) error {
	if c.in.Closed() {
		return ErrClosed
	}
	budget, err := budgetOf(maxEntries, maxBytes)
	if err != nil {
		return wrap("resize", err)
	}
	c.resizing.Lock()
	defer c.resizing.Unlock()
	c.store.Resize(budget)
	return nil
}

// Invalidate makes every instance stop returning the keys' values, and refuses
// the loads that are running. Call it after the write to the source has committed.
//
// nil means that the invalidation is durable: committed in Redis or, while
// Redis is out of reach, queued in the stream. In Strict mode nil also means
// that no instance can return an old value any more.
//
// With any error other than [ErrInvalid] and [ErrClosed], a cancelled context
// included, it still holds on this instance and is retried in the background.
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
	names := make([]string, len(keys))
	for i, key := range keys {
		r, err := c.refer(key)
		if err != nil {
			return wrap(op, err)
		}
		names[i] = r.name
	}
	return c.client.invalidate(ctx, op, coherence.Change{Keys: names, Soft: soft})
}

func (c *Cache[K, V]) strikeKey(id string, cause coherence.Cause, soft bool, now coherence.Instant) {
	c.store.Strike(id, cause, soft, now)
	c.cooldowns.Clear(id)
}

func (c *Cache[K, V]) strikeAll(partition int, cause coherence.Cause, soft bool, now coherence.Instant) {
	c.scope[partition].Strike(cause, soft, now)
	c.cooldowns.ClearAll()
}

func (c *Cache[K, V]) sweep() { c.store.Sweep(c.clock.Now()) }

package engine

import (
	"cmp"
	"reflect"
	"sync/atomic"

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

// Cache does the work of a knell.Cache.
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

	loads      *loads.Cache[*fetchData[K, V]]
	missStreak missStreak
	cooldowns  cooldowns
	counts     cacheCounters
	// codecWarned is set once a value that the codec would change was logged.
	codecWarned atomic.Bool
}

// NewCache adds a cache to a client.
func NewCache[K comparable, V any](client *Client, name string, opts Options[K, V]) (*Cache[K, V], error) {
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
		loads: loads.NewCache[*fetchData[K, V]](client.scheduler, loads.Limits{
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
	c.store, err = entries.New[V](keys, c.client.Cells, budget)
	c.l1, c.scope = c.store.L1, c.store.Scope()
	return err
}

// Resize sets the budget of L1.
func (c *Cache[K, V]) Resize(maxEntries int, maxBytes int64) error {
	if c.in.Closed() {
		return instance.ErrClosed
	}
	budget, err := budgetOf(maxEntries, maxBytes)
	if err != nil {
		return Wrap("resize", err)
	}
	return Wrap("resize", c.store.Resize(budget))
}

// Sweep frees the dead entries of L1.
func (c *Cache[K, V]) Sweep() { c.store.Sweep(c.clock.Now()) }

// Entries returns the cache's L1.
func (c *Cache[K, V]) Entries() *entries.Store[V] { return c.store }

package scenarios

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// Test fleets have a long lease and never renew it unasked, so that nothing
// happens behind a test's back. node.pause runs the lease out.
const (
	testNamespace = "shop"
	testStaleness = time.Hour
	testPrefix    = "knell:{" + testNamespace + ":0}:"
)

// fleet is a Redis, a NATS and a source, to which a test adds instances.
type fleet struct {
	t     *testing.T
	ctx   context.Context
	redis *testenv.RedisServer
	nats  *testenv.NATSServer
	// rdb and nc belong to the test, and go through no link.
	rdb *redis.Client
	nc  *nats.Conn
	db  *table
}

func newFleet(t *testing.T, redisArgs ...string) *fleet {
	t.Helper()
	f := &fleet{t: t, ctx: testenv.Context(t), redis: testenv.Redis(t, redisArgs...), nats: testenv.NATS(t), db: newTable()}
	f.rdb, f.nc = f.redis.Client(t), f.nats.Conn(t)
	return f
}

// node is one instance, with a cache named "product" over the fleet's source.
type node struct {
	*knell.Cache[int, string]
	t                   *testing.T
	ctx                 context.Context
	client              *knell.Client
	in                  *instance.Instance
	redisLink, natsLink *link.Link
	nc                  *nats.Conn
	redis               *redisTap
}

// plan is what an instance opens with.
type plan struct {
	config  knell.Config
	tuning  instance.Tuning
	options knell.Options[int, string]
}

// setup adjusts an instance before it opens.
type setup func(*plan)

func withConfig(change func(*knell.Config)) setup { return func(p *plan) { change(&p.config) } }

func withTuning(change func(*instance.Tuning)) setup { return func(p *plan) { change(&p.tuning) } }

func withOptions(change func(*knell.Options[int, string])) setup {
	return func(p *plan) { change(&p.options) }
}

var (
	withoutNATS = withConfig(func(cfg *knell.Config) { cfg.NATS = nil })
	withoutLock = withOptions(func(o *knell.Options[int, string]) { o.FleetWait = -1 })
)

// ticking gives an instance a real lease, renewed in the background.
func ticking(maxStaleness time.Duration) setup {
	return func(p *plan) { p.config.MaxStaleness, p.tuning.Tick = maxStaleness, 0 }
}

var neverTicking = instance.Tuning{Tick: 1000 * time.Hour}

func (f *fleet) config() knell.Config {
	return knell.Config{Redis: f.rdb, NATS: f.nc, Namespace: testNamespace, MaxStaleness: testStaleness, Timeout: 10 * time.Second}
}

// open returns a client without caches.
func (f *fleet) open(cfg knell.Config) (*knell.Client, error) {
	return knell.Open(instance.WithTuning(f.ctx, neverTicking), cfg)
}

func (f *fleet) join(setups ...setup) *node {
	f.t.Helper()
	n := &node{t: f.t, ctx: f.ctx, redis: &redisTap{}}
	rdb, redisLink := f.redis.Linked(f.t, func(o *redis.Options) { o.DialerRetries, o.MaxRetries = 1, -1 })
	rdb.AddHook(n.redis)
	p := plan{f.config(), neverTicking, knell.Options[int, string]{Load: f.db.load, TTL: 100 * time.Hour}}
	n.redisLink = redisLink
	n.nc, n.natsLink = f.nats.Linked(f.t)
	p.config.Redis, p.config.NATS = rdb, n.nc
	n.open(p, setups...)
	return n
}

// lone returns an instance without servers.
func lone(t *testing.T, db *table, setups ...setup) *node {
	t.Helper()
	n := &node{t: t, ctx: testenv.Context(t)}
	n.open(plan{options: knell.Options[int, string]{Load: db.load, TTL: 100 * time.Hour}}, setups...)
	return n
}

func (n *node) open(p plan, setups ...setup) {
	n.t.Helper()
	for _, s := range setups {
		s(&p)
	}
	var err error
	n.client, err = knell.Open(instance.WithTuning(n.ctx, p.tuning), p.config)
	must(n.t, err)
	n.t.Cleanup(func() { _ = n.client.Close() })
	n.in = instance.Of(n.client)
	n.Cache, err = knell.New(n.client, "product", p.options)
	must(n.t, err)
}

// engineOf and clientEngine reach behind the facade, for the few tests that must evict, sweep or count there.
func engineOf[K comparable, V any](c *knell.Cache[K, V]) *engine.Cache[K, V] {
	return (*engine.Cache[K, V])(reflect.ValueOf(c).Elem().FieldByName("engine").UnsafePointer())
}

func clientEngine(c *knell.Client) *engine.Client {
	return (*engine.Client)(reflect.ValueOf(c).Elem().FieldByName("engine").UnsafePointer())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// expect reads a key, and checks the value and, if given, what answered.
func (n *node) expect(key int, value string, from ...knell.Tier) knell.Item[string] {
	n.t.Helper()
	item, err := n.GetItem(n.ctx, key)
	must(n.t, err)
	equal(n.t, fmt.Sprintf("key %d, from %v", key, item.Tier), item.Value, value)
	for _, source := range from {
		equal(n.t, fmt.Sprintf("source of key %d", key), item.Tier, source)
	}
	// The slow path has checks of its own.
	if item.Tier == knell.FromL1 && !item.Stale {
		slow, err := engineOf(n.Cache).GetSlow(n.ctx, key)
		must(n.t, err)
		equal(n.t, fmt.Sprintf("key %d, by the slow path", key), slow.Value, value)
	}
	return item
}

func (n *node) get(key int) string {
	n.t.Helper()
	value, err := n.Get(n.ctx, key)
	must(n.t, err)
	return value
}

func (n *node) sync() {
	n.t.Helper()
	must(n.t, n.client.Sync(n.ctx))
}

// pause is what a frozen process wakes up to: its lease has run out.
func (n *node) pause() { n.in.Clock.Skip(n.in.Settings().MaxStaleness) }

func (n *node) until(what string, cond func(knell.Stats) bool) {
	n.t.Helper()
	testenv.Eventually(n.t, what, func() bool { return cond(n.client.Stats()) })
}

// cutNATS cuts the instance from NATS, and returns once its connection knows.
func (n *node) cutNATS() {
	n.t.Helper()
	n.natsLink.Cut(link.Both)
	testenv.Eventually(n.t, "the NATS connection to drop", func() bool { return !n.nc.IsConnected() })
}

func (n *node) healNATS() {
	n.t.Helper()
	n.natsLink.Heal()
	testenv.Eventually(n.t, "NATS to reconnect", n.nc.IsConnected)
}

// cutRedis cuts the instance from Redis, and returns once its breaker is open.
func (n *node) cutRedis() {
	n.t.Helper()
	n.redisLink.Cut(link.Both)
	n.syncStream()
	n.syncStream() // Takes the check that the breaker asked for.
}

// syncStream catches up with the stream, on an instance that cannot use Redis.
func (n *node) syncStream() {
	n.t.Helper()
	wantErr(n.t, n.client.Sync(n.ctx), knell.ErrUnavailable)
}

func (n *node) healRedis() {
	n.t.Helper()
	n.redisLink.Heal()
	testenv.EventuallyNoError(n.t, "Redis to answer", func() error { return n.client.Sync(n.ctx) })
}

// pending is a call that runs in the background.
type pending struct {
	t    *testing.T
	done chan struct{}
	item knell.Item[string]
	err  error
}

func (n *node) start(key int) *pending { return n.startWith(n.ctx, key) }

func (n *node) startWith(ctx context.Context, key int) *pending {
	p := &pending{t: n.t, done: make(chan struct{})}
	go func() {
		defer close(p.done)
		p.item, p.err = n.GetItem(ctx, key)
	}()
	return p
}

// joinFetch starts a read, and returns once it waits for a fetch.
func (n *node) joinFetch(key int) *pending {
	n.t.Helper()
	ctx := &watchedContext{Context: n.ctx, waiting: make(chan struct{})}
	p := n.startWith(ctx, key)
	select {
	case <-ctx.waiting:
	case <-p.done:
		n.t.Fatalf("the read did not wait: %v, %v", p.item, p.err)
	}
	return p
}

// watchedContext tells when a call first waits on it.
type watchedContext struct {
	context.Context
	once    sync.Once
	waiting chan struct{}
}

func (c *watchedContext) Done() <-chan struct{} {
	c.once.Do(func() { close(c.waiting) })
	return c.Context.Done()
}

func (p *pending) wait() (knell.Item[string], error) {
	<-p.done
	return p.item, p.err
}

func (p *pending) expect(value string) {
	p.t.Helper()
	item, err := p.wait()
	must(p.t, err)
	equal(p.t, "value of the background read", item.Value, value)
}

func (f *fleet) publisher() *bus.Publisher {
	f.t.Helper()
	p, err := bus.NewPublisher(f.nc, testNamespace)
	must(f.t, err)
	return p
}

func (f *fleet) jetStream() jetstream.JetStream {
	f.t.Helper()
	js, err := jetstream.New(f.nc)
	must(f.t, err)
	return js
}

func (f *fleet) stream() jetstream.Stream {
	f.t.Helper()
	stream, err := natsio.FindStream(f.ctx, f.jetStream(), testNamespace)
	must(f.t, err)
	return stream
}

// evict removes keys of partition 0, as Redis may at any time.
func (f *fleet) evict(names ...string) {
	f.t.Helper()
	for _, name := range names {
		equal(f.t, "keys named "+name, f.rdb.Del(f.ctx, testPrefix+name).Val(), 1)
	}
}

// age lets time pass for the entries in Redis, and for the given instances.
func (f *fleet) age(d time.Duration, nodes ...*node) {
	f.t.Helper()
	const freshAt, deadAt, width = 54, 66, 12
	for _, key := range f.rdb.Keys(f.ctx, testPrefix+"e:*").Val() {
		raw := f.rdb.Get(f.ctx, key).Val()
		for _, at := range []int{freshAt, deadAt} {
			deadline, err := strconv.ParseInt(raw[at:at+width], 16, 64)
			must(f.t, err)
			must(f.t, f.rdb.SetRange(f.ctx, key, int64(at), fmt.Sprintf("%012x", deadline-d.Milliseconds())).Err())
		}
	}
	for _, n := range nodes {
		n.in.Clock.Skip(d)
		n.sync()
	}
}

// idle waits until the instance has no load or refresh of a key running.
func (n *node) idle() {
	n.t.Helper()
	testenv.Eventually(n.t, "refreshes to end", func() bool { return engineOf(n.Cache).Refreshing() == 0 })
}

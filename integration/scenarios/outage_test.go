package scenarios

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestNATSDown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old")
	f.db.put(2, "kept")
	b.expect(1, "old")
	b.expect(2, "kept")
	a.cutNATS()
	b.cutNATS()

	f.db.put(1, "new")
	must(t, a.Invalidate(f.ctx, 1))
	b.pause()
	b.expect(1, "new", knell.FromLoader)
	b.expect(2, "kept", knell.FromL1)
	equal(t, "state", b.client.Stats().State, knell.NATSDown)

	a.sync()
	a.healNATS()
	a.sync()
	f.awaitStored(1)
	equal(t, "state", a.client.Stats().State, knell.Healthy)
}

func TestRedisDown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old", "brand:7")
	f.db.put(2, "kept")
	b.expect(1, "old")
	b.expect(2, "kept")
	a.cutRedis()
	b.cutRedis()
	equal(t, "state", b.client.Stats().State, knell.RedisDown)

	f.db.put(1, "new", "brand:7")
	must(t, a.client.InvalidateTags(f.ctx, "brand:7"))
	equal(t, "queued", a.client.Stats().Queued, 1)
	b.pause()
	b.expect(2, "kept", knell.FromL1)
	b.expect(1, "new", knell.FromLoader)
	b.expect(1, "new", knell.FromL1)

	// Redis still holds the old value, and a new instance must not believe it.
	f.join().expect(1, "new", knell.FromLoader)
	b.healRedis()
	b.expect(2, "kept", knell.FromL1)
	equal(t, "pending", b.client.Stats().Pending, 0)
}

func TestMarkerLeaseReadsWhatTheFeedLost(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old")
	f.db.put(2, "kept")
	b.expect(1, "old")
	b.expect(2, "kept")
	b.cutRedis()
	b.cutNATS()
	f.db.put(1, "new")
	must(t, a.Invalidate(f.ctx, 1))
	a.sync()

	b.healNATS()
	b.pause()
	b.syncStream()
	b.expect(1, "new", knell.FromLoader)
	b.expect(2, "kept", knell.FromL1)
}

func TestMarkerLeaseDropsL1WhenEventsAreMissing(t *testing.T) {
	t.Parallel()
	losses := map[string]func(f *fleet, a, b *node){
		"purged from the stream": func(f *fleet, a, b *node) {
			b.cutNATS()
			must(f.t, a.Invalidate(f.ctx, 1))
			f.awaitStored(1)
			must(f.t, f.stream().Purge(f.ctx))
			b.healNATS()
		},
		"committed while NATS was down for all": func(f *fleet, _, b *node) {
			b.cutNATS()
			b.syncStream()
			must(f.t, f.join(withoutNATS).Invalidate(f.ctx, 1))
			b.healNATS()
		},
		"never published": func(f *fleet, a, b *node) {
			must(f.t, f.join(withoutNATS).Invalidate(f.ctx, 1))
			must(f.t, a.Invalidate(f.ctx, 99))
			b.until("the later event", func(s knell.Stats) bool { return s.Events == 1 })
			b.syncStream() // Notices the gap.
		},
	}
	for name, lose := range losses {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(), f.join()
			f.db.put(1, "old")
			b.expect(1, "old")
			b.cutRedis()
			f.db.put(1, "new")
			lose(f, a, b)

			b.pause()
			b.syncStream()
			b.expect(1, "new", knell.FromLoader)
			b.expect(1, "new", knell.FromL1)
		})
	}
}

func TestOneInstanceSendsTheMarkersUntilItCloses(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := []*node{f.join(), f.join(), f.join()}
	for _, n := range nodes {
		n.cutRedis()
	}
	var requests int64
	senders := func() map[string]bool {
		stream, names := f.stream(), make(map[string]bool)
		// All pause first: a marker heard before an hour's pause names no sender after it.
		for _, n := range nodes {
			n.pause()
		}
		for _, n := range nodes {
			// A request shows that the markers before it have arrived.
			must(t, f.publisher().InvalidateKeys(f.ctx, "other:1"))
			requests++
			n.until("the request", func(s knell.Stats) bool { return s.Requests == requests })
			n.syncStream()
			equal(t, "leased", n.client.Stats().Leased, true)
		}
		for seq := stream.CachedInfo().State.LastSeq + 1; seq <= f.stream().CachedInfo().State.LastSeq; seq++ {
			msg, err := stream.GetMsg(f.ctx, seq)
			must(t, err)
			if msg.Subject != bus.Subjects(testNamespace).Events() {
				continue
			}
			e, err := bus.ParseEvent(msg.Data)
			must(t, err)
			names[e.Marker] = true
		}
		return names
	}
	equal(t, "senders", fmt.Sprint(senders()), fmt.Sprint(map[string]bool{nodes[0].in.ID(): true}))
	must(t, nodes[0].client.Close())
	nodes = nodes[1:]
	equal(t, "senders", fmt.Sprint(senders()), fmt.Sprint(map[string]bool{nodes[0].in.ID(): true}))
}

func TestStreamIsMadeAgainWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	a.cutRedis()
	must(t, f.jetStream().DeleteStream(f.ctx, f.stream().CachedInfo().Config.Name))
	a.syncStream()
	must(t, a.Invalidate(f.ctx, 1))
	equal(t, "state", a.client.Stats().State, knell.RedisDown)
}

func TestBothDown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	b.expect(1, "old")
	a.cutNATS()
	a.cutRedis()
	equal(t, "state", a.client.Stats().State, knell.Isolated)

	f.db.put(1, "new")
	wantErr(t, a.Invalidate(f.ctx, 1), knell.ErrUnavailable)
	a.expect(1, "new", knell.FromLoader)
	a.pause()
	a.expect(1, "new", knell.FromLoader)

	// The invalidation was kept, and goes out by whichever server comes back.
	a.healNATS()
	a.syncStream()
	b.until("the request to arrive", func(s knell.Stats) bool { return s.Requests > 0 })
	b.expect(1, "new")
}

func TestKeptInvalidationIsCommittedBeforeL2IsTrusted(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withoutNATS)
	f.db.put(1, "old")
	a.expect(1, "old")
	a.cutRedis()
	f.db.put(1, "new")
	wantErr(t, a.Invalidate(f.ctx, 1), knell.ErrUnavailable)

	g := a.redis.holdRequest(t, f.script("invalidate"))
	a.redisLink.Heal()
	go func() { _ = a.client.Sync(f.ctx) }()
	g.await()
	read := a.joinFetch(1)
	g.open()
	read.expect("new")
}

func TestCloseReportsInvalidationsThatReachedNobody(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withoutNATS)
	a.cutRedis()
	wantErr(t, a.Invalidate(f.ctx, 1), knell.ErrUnavailable)
	wantErr(t, a.client.Close(), knell.ErrUnavailable)
}

func TestInvalidationWithACancelledContextStillHolds(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	b.expect(1, "old")
	f.db.put(1, "new")
	ctx, cancel := context.WithCancel(f.ctx)
	cancel()
	wantErr(t, a.Invalidate(ctx, 1), context.Canceled)
	a.expect(1, "new")
	testenv.Eventually(t, "the retry to arrive", func() bool { return b.get(1) == "new" })
}

// The Redis client here has no timeouts and ignores contexts, and the server
// never answers. A call that hung would end the test binary.
func TestNoCallOutlivesItsContextOrTheTimeout(t *testing.T) {
	calls := map[string]func(context.Context, *node) error{
		"Get":        func(ctx context.Context, n *node) error { _, err := n.Get(ctx, 1); return err },
		"GetMany":    func(ctx context.Context, n *node) error { _, err := n.GetMany(ctx, 1); return err },
		"Peek":       func(ctx context.Context, n *node) error { _, err := n.Peek(ctx, 1); return err },
		"Set":        func(ctx context.Context, n *node) error { return n.Set(ctx, 1, "x") },
		"CAS":        func(ctx context.Context, n *node) error { return n.CompareAndDelete(ctx, 1, knell.Version{}) },
		"Touch":      func(ctx context.Context, n *node) error { _, err := n.Touch(ctx, 1, 0); return err },
		"Invalidate": func(ctx context.Context, n *node) error { return n.Invalidate(ctx, 1) },
		"Sync":       func(ctx context.Context, n *node) error { return n.client.Sync(ctx) },
		"CountTag":   func(ctx context.Context, n *node) error { _, err := n.client.CountTag(ctx, "t"); return err },
	}
	afterTimeout := map[string]error{"Get": nil, "GetMany": nil, "Peek": knell.ErrMiss}
	f := newFleet(t)
	f.db.put(1, "loaded")
	for name, call := range calls {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rdb, l := f.redis.Linked(t, func(o *redis.Options) { o.ReadTimeout, o.WriteTimeout = -1, -1 })
			n := &node{t: t, ctx: f.ctx}
			cfg := f.config()
			cfg.Redis, cfg.NATS, cfg.Namespace, cfg.Timeout = rdb, nil, name, time.Second
			n.open(plan{cfg, neverTicking, knell.Options[int, string]{Load: f.db.load}})
			l.Drop(link.Both)

			ctx, cancel := context.WithCancel(context.Background())
			go func() {
				defer cancel()
				for l.Held(link.ToServer) == 0 && f.ctx.Err() == nil {
					time.Sleep(time.Millisecond)
				}
			}()
			wantErr(t, call(ctx, n), context.Canceled)

			want, special := afterTimeout[name]
			if !special {
				want = knell.ErrUnavailable
			}
			if err := call(context.Background(), n); !errors.Is(err, want) {
				t.Fatalf("without a deadline: got %v, want %v", err, want)
			}
			l.Cut(link.Both)
		})
	}
}

func TestOpenBreakerKeepsCallersFromRedis(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withoutNATS)
	a.cutRedis()
	before := a.redis.trips.Load()
	for key := range 20 {
		f.db.put(key, "loaded")
		a.expect(key, "loaded", knell.FromLoader)
	}
	equal(t, "calls to Redis", a.redis.trips.Load(), before)
}

func TestOpenWhileAServerIsDown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.db.put(1, "old")
	a.expect(1, "old")

	rdb, l := f.redis.Linked(t, func(o *redis.Options) { o.DialerRetries, o.MaxRetries = 1, -1 })
	l.Cut(link.Both)
	cfg := f.config()
	cfg.Redis = rdb
	_, err := f.open(cfg)
	wantErr(t, err, knell.ErrUnavailable)

	cfg.StartDegraded = true
	b := &node{t: t, ctx: f.ctx, redisLink: l}
	b.open(plan{cfg, neverTicking, knell.Options[int, string]{Load: f.db.load}})
	b.expect(1, "old", knell.FromLoader)
	b.expect(1, "old", knell.FromL1)
	f.db.put(1, "new")
	must(t, a.Invalidate(f.ctx, 1))
	b.until("the event to arrive", func(s knell.Stats) bool { return s.Events == 1 })
	b.expect(1, "new", knell.FromLoader)
	b.healRedis()
	equal(t, "state", b.client.Stats().State, knell.Healthy)
}

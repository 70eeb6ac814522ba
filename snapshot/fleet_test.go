package snapshot_test

import (
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

// fleet is a Redis, a NATS and a source, to which a test adds instances.
type fleet struct {
	t     *testing.T
	redis *testenv.RedisServer
	nats  *testenv.NATSServer
	cfg   knell.Config
	db    *table
}

type member struct {
	*node
	redis, nats *link.Link
}

// newFleet with an hour's lease makes sure that only the bus brings news.
func newFleet(t *testing.T, maxStaleness time.Duration) *fleet {
	cfg := knell.Config{Namespace: "shop", MaxStaleness: maxStaleness, Timeout: 10 * time.Second}
	return &fleet{t, testenv.Redis(t), testenv.NATS(t), cfg, newTable("a=1 retained=1")}
}

// join adds an instance whose view is "a=1 retained=1", with the last unlisted.
func (f *fleet) join() member {
	var m member
	cfg := f.cfg
	cfg.Redis, m.redis = f.redis.Linked(f.t)
	cfg.NATS, m.nats = f.nats.Linked(f.t)
	m.node = open(f.t, cfg, over(f.db))
	f.db.set("a=1 retained=1")
	m.refresh()
	f.db.set("a=1")
	m.refresh()
	m.holds("a=1 retained=1")
	return m
}

func (m member) comesTo(want string) {
	m.t.Helper()
	testenv.Eventually(m.t, "the view "+want, func() bool {
		got, err := m.text()
		must(m.t, err)
		return got == want
	})
}

func (m member) until(what string, cond func(knell.Stats) bool) {
	m.t.Helper()
	testenv.Eventually(m.t, what, func() bool { return cond(m.client.Stats()) })
}

func TestTagReachesEveryInstance(t *testing.T) {
	f := newFleet(t, time.Hour)
	a, b := f.join(), f.join()
	equal(t, "entries in Redis", len(f.redis.Client(t).Keys(t.Context(), "*flags*").Val()), 0)

	f.db.set("a=2")
	a.expire()
	a.comesTo("a=2 retained=1")
	b.comesTo("a=2 retained=1")

	f.db.set("a=3")
	a.invalidate()
	a.holds("a=3")
	b.comesTo("a=3")

	publisher, err := bus.NewPublisher(f.nats.Conn(t), "shop")
	must(t, err)
	f.db.set("b=4")
	must(t, publisher.InvalidateTags(t.Context(), a.Tag()))
	a.comesTo("b=4")
	b.comesTo("b=4")
}

func TestStrictInvalidationHoldsAtOnce(t *testing.T) {
	f := newFleet(t, time.Second)
	f.cfg.Strict = true
	a, b := f.join(), f.join()
	b.nats.Drop(link.Both)
	f.db.set("a=2")
	a.invalidate()
	b.holds("a=2")
	b.nats.Heal()
}

func TestRefreshOvertakenFromAnotherInstance(t *testing.T) {
	f := newFleet(t, time.Hour)
	a, b := f.join(), f.join()
	g, done := f.db.hold(), make(chan error)
	go func() { done <- b.Refresh(b.ctx) }()
	<-g.reached
	f.db.set("b=2")
	a.invalidate()
	must(t, b.client.Sync(b.ctx))
	close(g.open)
	must(t, <-done)
	b.holds("b=2")
}

// A refresh that begins between a later event and a missed invalidation has a
// position past both. It must not carry the retained records there.
func TestLateInvalidationKillsWhatARefreshRetained(t *testing.T) {
	f := newFleet(t, time.Hour)
	b := f.join()
	// Without NATS, the sender's event reaches nobody until they read the log.
	cfg := f.cfg
	cfg.Redis = f.redis.Client(t)
	open(t, cfg, over(f.db)).invalidate()

	f.db.set("a=2")
	b.expire()
	b.comesTo("a=2 retained=1")
	must(t, b.client.Sync(b.ctx))
	b.holds("a=2")
}

func TestViewSurvivesTheLossOfRedis(t *testing.T) {
	f := newFleet(t, time.Hour)
	a, b := f.join(), f.join()
	for _, m := range []member{a, b} {
		m.redis.Cut(link.Both)
		wantErr(t, m.client.Sync(m.ctx), knell.ErrUnavailable)
	}
	f.db.set("a=2")
	b.refresh()
	b.holds("a=2 retained=1")
	a.invalidate()
	b.comesTo("a=2")
}

func TestIsolatedInstanceReadsTheSources(t *testing.T) {
	for name, after := range map[string]string{"quiet": "a=3 retained=1", "invalidated": "a=3"} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, time.Second)
			a, b := f.join(), f.join()
			b.redis.Cut(link.Both)
			b.nats.Cut(link.Both)
			b.until("the lease to lapse", func(s knell.Stats) bool { return s.State == knell.Isolated && !s.Leased })

			f.db.set("a=2")
			b.holds("a=2")
			b.getFails("retained", knell.ErrNotFound)
			f.db.fail(errDown)
			b.getFails("a", errDown)
			f.db.fail(nil)
			f.db.set("a=3")
			if name == "invalidated" {
				a.invalidate()
			}

			b.redis.Heal()
			b.until("the lease to return", func(s knell.Stats) bool { return s.State == knell.NATSDown && s.Leased })
			b.refresh()
			b.holds(after)
		})
	}
}

func TestFlushOfRedisKillsTheView(t *testing.T) {
	f := newFleet(t, time.Hour)
	b := f.join()
	must(t, f.redis.Client(t).FlushAll(t.Context()).Err())
	must(t, b.client.Sync(b.ctx))
	b.holds("a=1")
}

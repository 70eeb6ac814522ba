package scenarios

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alicebob/miniredis/v2"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/testkit/testenv"
)

var errSource = errors.New("the source is down")

var (
	revalidating = withOptions(func(o *knell.Options[int, string]) { o.TTL, o.StaleWhileRevalidate = time.Minute, time.Minute })
	forgiving    = withOptions(func(o *knell.Options[int, string]) { o.TTL, o.StaleIfError = time.Minute, time.Minute })
)

func (n *node) expectStale(key int, value string, from ...knell.Tier) {
	n.t.Helper()
	equal(n.t, "stale", n.expect(key, value, from...).Stale, true)
}

func TestStaleWhileRevalidate(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(revalidating, patient), f.join(revalidating, patient)
	f.db.put(1, "old")
	a.expect(1, "old")
	f.db.put(1, "new")
	f.age(time.Minute, a, b)

	g := f.db.hold(t, 1)
	a.expectStale(1, "old", knell.FromL1)
	g.await()
	b.expectStale(1, "old", knell.FromL2)
	g.open()
	a.idle()
	b.idle()
	a.expect(1, "new", knell.FromL1)
	b.expect(1, "new", knell.FromL1)
	equal(t, "loads", f.db.loads.Load(), 2)

	f.db.put(1, "newer")
	f.age(2*time.Minute, a, b)
	b.expect(1, "newer", knell.FromLoader)
}

func TestTagInvalidatedDuringARefresh(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(revalidating, withoutNATS), f.join(revalidating)
	f.db.put(1, "oldest")
	a.expect(1, "oldest")
	f.age(time.Minute, a, b)

	f.db.put(1, "old", "brand:7")
	g := f.db.hold(t, 1)
	a.expectStale(1, "oldest")
	g.await()
	f.db.put(1, "new", "brand:7")
	must(t, b.client.InvalidateTags(f.ctx, "brand:7"))
	g.open()
	a.idle()
	equal(t, "refused fills", a.Stats().RefusedFills, 1)
	a.expectStale(1, "oldest")
	a.idle()
	a.expect(1, "new", knell.FromL1)
}

func TestStaleIfError(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(forgiving), f.join(forgiving)
	f.db.put(1, "old")
	f.db.put(2, "deleted")
	a.expect(1, "old")
	a.expect(2, "deleted")
	f.age(time.Minute, a, b)
	f.db.remove(2)
	wantErr(t, second(a.Get(f.ctx, 2)), knell.ErrNotFound)

	f.db.fail(errSource)
	a.expectStale(1, "old")
	b.expectStale(1, "old")
	f.age(time.Minute, a, b)
	wantErr(t, second(a.Get(f.ctx, 1)), errSource)
}

func TestInvalidatedValueIsNeverServedStale(t *testing.T) {
	t.Parallel()
	ways := map[string]func(*node) error{
		"key": func(n *node) error { return n.Invalidate(n.ctx, 1) },
		"tag": func(n *node) error { return n.client.InvalidateTags(n.ctx, "brand:7") },
	}
	for name, invalidate := range ways {
		prepare := func(t *testing.T, mode setup) (f *fleet, a, b *node) {
			f = newFleet(t)
			a, b = f.join(mode, withoutNATS), f.join(mode)
			f.db.put(1, "old", "brand:7")
			b.expect(1, "old")
			f.age(time.Minute, a, b)
			f.db.fail(errSource)
			return f, a, b
		}
		t.Run(name+" before the load", func(t *testing.T) {
			for _, mode := range []setup{revalidating, forgiving} {
				f, a, b := prepare(t, mode)
				must(t, invalidate(b))
				for _, n := range []*node{a, b} {
					wantErr(t, second(n.Get(f.ctx, 1)), errSource)
					wantErr(t, second(n.Peek(f.ctx, 1)), knell.ErrMiss)
				}
			}
		})
		t.Run(name+" during the load", func(t *testing.T) {
			f, a, b := prepare(t, forgiving)
			g := f.db.hold(t, 1)
			read := a.start(1)
			g.await()
			must(t, invalidate(b))
			a.sync()
			g.open()
			wantErr(t, second(read.wait()), errSource)
		})
	}
}

func TestStaleValueNeedsTheLease(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withoutNATS, withOptions(func(o *knell.Options[int, string]) { o.TTL, o.StaleIfError = time.Minute, 100*time.Hour }))
	f.db.put(1, "old")
	a.expect(1, "old")
	f.age(time.Minute, a)
	f.db.fail(errSource)
	g := f.db.hold(t, 1)
	read := a.start(1)
	g.await()
	a.cutRedis()
	a.pause()
	g.open()
	wantErr(t, second(read.wait()), errSource)
}

func TestSoftTimeout(t *testing.T) {
	t.Parallel()
	bubble(t, func(t *testing.T, db *table, a *node) {
		db.put(1, "old")
		a.expect(1, "old")
		time.Sleep(time.Minute)
		db.put(1, "new")
		g := db.hold(t, 1)
		began := time.Now()
		a.expectStale(1, "old")
		equal(t, "wait", time.Since(began), time.Second)
		g.open()
		synctest.Wait()
		a.expect(1, "new", knell.FromL1)

		// With nothing to stand in, the caller waits for the load.
		db.put(2, "slow")
		time.AfterFunc(5500*time.Millisecond, db.hold(t, 2).open)
		a.expect(2, "slow", knell.FromLoader)
	}, forgiving, withOptions(func(o *knell.Options[int, string]) { o.SoftTimeout = time.Second }))
}

func TestRefreshAhead(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	ahead := withOptions(func(o *knell.Options[int, string]) { o.TTL, o.RefreshAhead = 10*time.Minute, 5*time.Minute })
	a, b := f.join(ahead), f.join(ahead)
	f.db.put(1, "old")
	a.expect(1, "old")
	b.expect(1, "old")
	f.db.put(1, "new")
	f.age(6*time.Minute, a, b)
	for _, n := range []*node{a, b} {
		equal(t, "value while refreshing", n.get(1), "old")
		n.idle()
		n.expect(1, "new", knell.FromL1)
	}
	equal(t, "loads", f.db.loads.Load(), 2)
}

func TestJitterOnlyShortens(t *testing.T) {
	t.Parallel()
	bubble(t, func(t *testing.T, db *table, a *node) {
		ttls := make(map[time.Duration]bool)
		for key := range 100 {
			db.put(key, "value")
			ttl := a.expect(key, "value").TTL
			if ttls[ttl] = true; ttl > 100*time.Second || ttl < 80*time.Second {
				t.Fatalf("TTL %v is out of range", ttl)
			}
		}
		equal(t, "most TTLs differ", len(ttls) > 90, true)
	}, withOptions(func(o *knell.Options[int, string]) { o.TTL, o.Jitter = 100*time.Second, 0.2 }))
}

func TestExpire(t *testing.T) {
	t.Parallel()
	ways := map[string]func(*fleet, *node) error{
		"key": func(f *fleet, n *node) error { return n.Expire(f.ctx, 1) },
		"tag": func(f *fleet, n *node) error { return n.client.ExpireTags(f.ctx, "brand:7") },
		"request": func(f *fleet, _ *node) error {
			return f.publisher().Publish(f.ctx, bus.Request{Tags: []string{"brand:7"}, Soft: true})
		},
	}
	for name, expire := range ways {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, warm, cold, plain := f.join(revalidating), f.join(forgiving), f.join(forgiving), f.join()
			f.db.put(1, "old", "brand:7")
			for _, n := range []*node{a, warm, plain} {
				n.expect(1, "old")
			}
			must(t, expire(f, a))
			for _, n := range []*node{a, warm, cold, plain} {
				n.sync()
			}
			f.db.fail(errSource)
			warm.expectStale(1, "old")
			cold.expectStale(1, "old")
			wantErr(t, second(plain.Get(f.ctx, 1)), errSource)

			f.db.fail(nil)
			f.db.put(1, "new", "brand:7")
			a.expectStale(1, "old", knell.FromL1)
			a.idle()
			a.expect(1, "new", knell.FromL1)
			warm.expect(1, "new", knell.FromL2)
		})
	}
}

func TestExpireRevivesNothing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(revalidating)
	f.db.put(1, "old", "brand:7")
	a.expect(1, "old")
	f.db.put(1, "new", "brand:7")
	must(t, a.client.InvalidateTags(f.ctx, "brand:7"))
	must(t, a.client.ExpireTags(f.ctx, "brand:7"))
	must(t, a.Expire(f.ctx, 1, 2))
	equal(t, "stamps and entries made", f.rdb.Exists(f.ctx, testPrefix+"t:brand:7", testPrefix+"e:product:2").Val(), 0)
	a.expect(1, "new", knell.FromLoader)
}

func TestTouch(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(forgiving), f.join(forgiving)
	touch := func(key int, want bool) {
		t.Helper()
		got, err := a.Touch(f.ctx, key, 10*time.Minute)
		must(t, err)
		equal(t, "touched", got, want)
	}
	for key := range 4 {
		f.db.put(key, "value", "brand:7")
		a.expect(key, "value")
	}
	version := b.expect(0, "value").Version
	must(t, a.Expire(f.ctx, 1))
	must(t, a.Invalidate(f.ctx, 2))
	touch(0, true)
	touch(1, false)
	touch(2, false)
	touch(99, false)
	if ttl := f.rdb.PTTL(f.ctx, testPrefix+"t:brand:7").Val(); ttl < 10*time.Minute {
		t.Fatalf("the stamp lasts %v, less than its entry", ttl)
	}

	f.age(5*time.Minute, a, b)
	touch(3, false)
	a.expect(0, "value", knell.FromL1)
	equal(t, "version", b.expect(0, "value", knell.FromL2).Version, version)
}

func TestTouchWithoutL2(t *testing.T) {
	t.Parallel()
	bubble(t, func(t *testing.T, db *table, a *node) {
		db.put(1, "value")
		a.expect(1, "value")
		for _, ttl := range []time.Duration{time.Hour, time.Second} {
			touched, err := a.Touch(a.ctx, 1, ttl)
			must(t, err)
			equal(t, "touched", touched, true)
			equal(t, "TTL", a.expect(1, "value").TTL, time.Hour)
		}
	}, forgiving)
}

// Only miniredis can be given a wall clock other than this host's.
func TestSkewedWallClockKeepsLifetimes(t *testing.T) {
	t.Parallel()
	for _, skew := range []time.Duration{-15 * time.Minute, 15 * time.Minute} {
		server := miniredis.RunT(t)
		server.SetTime(time.Now().Add(skew))
		f := &fleet{t: t, rdb: testenv.RedisClient(t, server.Addr())}
		onIt := withConfig(func(cfg *knell.Config) { *cfg = f.config() })
		writer, reader := lone(t, newTable(), onIt), lone(t, newTable(), onIt)
		must(t, writer.Set(writer.ctx, 1, "value", knell.WithTTL(10*time.Minute)))
		if ttl := reader.expect(1, "value", knell.FromL2).TTL; ttl > 10*time.Minute+time.Millisecond || ttl < 9*time.Minute {
			t.Errorf("with a skew of %v the TTL is %v, want ten minutes", skew, ttl)
		}
	}
}

// Deadlines are on Redis's clock, which each instance maps to its own.
func TestSkewedClockKeepsLifetimes(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(forgiving), f.join(forgiving)
	b.in.Clock.Skip(15 * time.Minute)
	b.sync()
	for key, writer := range []*node{a, b} {
		must(t, writer.Set(f.ctx, key, "value", knell.WithTTL(10*time.Minute)))
		for _, reader := range []*node{a, b} {
			if ttl := reader.expect(key, "value").TTL; ttl > 10*time.Minute || ttl < 9*time.Minute {
				t.Fatalf("TTL is %v, want just under ten minutes", ttl)
			}
		}
	}
}

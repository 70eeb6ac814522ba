package scenarios

import (
	"errors"
	"io"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/testkit/testenv"
)

// eachKind runs a test on a fleet of two, and on a process without servers,
// where both nodes are the same one.
func eachKind(t *testing.T, test func(t *testing.T, db *table, a, b *node), setups ...setup) {
	t.Run("fleet", func(t *testing.T) {
		f := newFleet(t)
		test(t, f.db, f.join(setups...), f.join(setups...))
	})
	t.Run("lone", func(t *testing.T) {
		db := newTable()
		n := lone(t, db, setups...)
		test(t, db, n, n)
	})
}

func TestSetReplacesEverywhere(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, db *table, a, b *node) {
		db.put(1, "loaded")
		b.expect(1, "loaded")
		must(t, a.Set(a.ctx, 1, "first", knell.WithTags("brand:7"), knell.WithTTL(time.Minute)))
		if ttl := a.expect(1, "first", knell.FromL1).TTL; ttl > time.Minute || ttl < time.Minute/2 {
			t.Fatalf("TTL is %v, want about a minute", ttl)
		}
		// b may not have heard of the first yet, which is no conflict.
		must(t, b.Set(b.ctx, 1, "second", knell.WithTags("brand:7")))
		a.sync()
		a.expect(1, "second")

		must(t, a.client.InvalidateTags(a.ctx, "brand:7"))
		a.expect(1, "loaded", knell.FromLoader)
	})
}

func TestSlowLoadDoesNotReplaceASet(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, db *table, a, b *node) {
		db.put(1, "old")
		g := db.hold(t, 1)
		slow := a.start(1)
		g.await()
		must(t, b.Set(b.ctx, 1, "set"))
		g.open()
		slow.expect("old")
		a.expect(1, "set")
	})
}

func TestSlowLoadDoesNotReplaceALaterOne(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	impatient := withOptions(func(o *knell.Options[int, string]) { o.FleetWait = time.Millisecond })
	a, b := f.join(), f.join(impatient)
	f.db.put(1, "earlier")
	g := f.db.hold(t, 1)
	slow := a.start(1)
	g.await()
	f.db.put(1, "later")
	b.expect(1, "later", knell.FromLoader)
	g.open()
	slow.expect("earlier")
	a.expect(1, "later", knell.FromL2)
}

func TestDelayedSetDoesNotUndoAnInvalidation(t *testing.T) {
	t.Parallel()
	ways := map[string]func(*node) error{
		"key": func(n *node) error { return n.Invalidate(n.ctx, 1) },
		"tag": func(n *node) error { return n.client.InvalidateTags(n.ctx, "brand:7") },
	}
	for name, invalidate := range ways {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(withoutNATS), f.join()
			g := a.redis.holdRequest(t, f.script("set"))
			done := make(chan error, 1)
			go func() { done <- a.Set(f.ctx, 1, "old", knell.WithTags("brand:7")) }()
			g.await()
			f.db.put(1, "new")
			must(t, invalidate(b))
			g.open()
			must(t, <-done)
			a.expect(1, "new", knell.FromLoader)
		})
	}
}

// twice runs a script, lets between happen, and runs it again, as go-redis does
// when a reply is lost.
func (n *node) twice(f *fleet, script string, between func()) {
	n.redis.on(f.script(script), func(send func() error) error {
		if err := send(); err != nil {
			return err
		}
		between()
		return send()
	})
}

func TestScriptsRunTwice(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join(withoutNATS)
	invalidate := func(key int) func() {
		return func() {
			f.db.put(key, "new")
			if err := b.Invalidate(f.ctx, key); err != nil {
				t.Error(err)
			}
		}
	}
	check := func(key int, want string, from knell.Tier) {
		t.Helper()
		a.sync()
		a.expect(key, want, from)
	}

	f.db.put(1, "old")
	a.twice(f, "lock", func() {})
	a.twice(f, "fill", func() {})
	a.expect(1, "old", knell.FromLoader)
	check(1, "old", knell.FromL1)

	f.db.put(2, "old")
	a.twice(f, "fill", invalidate(2))
	a.expect(2, "old")
	check(2, "new", knell.FromLoader)

	a.twice(f, "set", func() {})
	must(t, a.Set(f.ctx, 3, "set"))
	check(3, "set", knell.FromL1)

	a.twice(f, "set", invalidate(4))
	must(t, a.Set(f.ctx, 4, "set"))
	check(4, "new", knell.FromLoader)

	a.twice(f, "invalidate", func() {})
	f.db.put(1, "new")
	must(t, a.Invalidate(f.ctx, 1))
	check(1, "new", knell.FromLoader)

	a.twice(f, "touch", invalidate(3))
	touched, err := a.Touch(f.ctx, 3, 0)
	must(t, err)
	equal(t, "touched", touched, false)
	check(3, "new", knell.FromLoader)

	// A compare-and-set knows its own first run, even when it has been replaced.
	a.twice(f, "set", func() {
		// Without the first run's event, a slow round trip would make this Set count as a race.
		if err := errors.Join(b.client.Sync(f.ctx), b.Set(f.ctx, 5, "later")); err != nil {
			t.Error(err)
		}
	})
	_, err = a.CompareAndSet(f.ctx, 5, knell.Version{}, "first")
	must(t, err)
	check(5, "later", knell.FromL2)
}

func TestRenewalThatRunsTwiceNeverReusesAnEpoch(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withoutNATS)
	must(t, f.rdb.FlushAll(f.ctx).Err())
	var first string
	a.twice(f, "renew", func() {
		first = f.rdb.Get(f.ctx, testPrefix+"head").Val()
		f.rdb.FlushAll(f.ctx)
	})
	a.sync()
	if second := f.rdb.Get(f.ctx, testPrefix+"head").Val(); first[:18] == second[:18] {
		t.Fatalf("both runs made the head %q", first)
	}
}

func TestSetWithUnknownOutcomeOnlyInvalidates(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "source")
	a.redis.on(f.script("set"), func(send func() error) error { return errors.Join(send(), io.ErrUnexpectedEOF) })
	must(t, a.Set(f.ctx, 1, "set"))
	a.sync()
	b.sync()
	b.expect(1, "source", knell.FromLoader)
}

func TestCompareAndSet(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, db *table, a, b *node) {
		v1, err := a.CompareAndSet(a.ctx, 1, knell.Version{}, "one", knell.WithTags("brand:7"))
		must(t, err)
		equal(t, "version", b.expect(1, "one").Version, v1)
		_, err = b.CompareAndSet(b.ctx, 1, knell.Version{}, "lost")
		wantErr(t, err, knell.ErrConflict)

		v2, err := b.CompareAndSet(b.ctx, 1, v1, "two", knell.WithTags("brand:7"))
		must(t, err)
		_, err = a.CompareAndSet(a.ctx, 1, v1, "lost")
		wantErr(t, err, knell.ErrConflict)
		wantErr(t, a.CompareAndDelete(a.ctx, 1, v1), knell.ErrConflict)
		equal(t, "version after the conflicts", a.expect(1, "two").Version, v2)

		// The entry is still in Redis, but dead.
		must(t, a.client.InvalidateTags(a.ctx, "brand:7"))
		_, err = b.CompareAndSet(b.ctx, 1, v2, "lost")
		wantErr(t, err, knell.ErrConflict)

		v3, err := a.CompareAndSet(a.ctx, 1, knell.Version{}, "three")
		must(t, err)
		must(t, b.CompareAndDelete(b.ctx, 1, v3))
		a.sync()
		_, err = a.Peek(a.ctx, 1)
		wantErr(t, err, knell.ErrMiss)
		equal(t, "loads", db.loads.Load(), 0)
	})
}

func TestVersionOfARefusedLoadConflicts(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, db *table, a, b *node) {
		db.put(1, "old")
		g := db.hold(t, 1)
		slow := a.start(1)
		g.await()
		must(t, b.Invalidate(b.ctx, 1))
		g.open()
		item, err := slow.wait()
		must(t, err)
		_, err = a.CompareAndSet(a.ctx, 1, item.Version, "built on old")
		wantErr(t, err, knell.ErrConflict)
	})
}

func TestCompareAndSetLosesNoUpdate(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, _ *table, a, b *node) {
		const workers, each = 4, 25
		must(t, a.Set(a.ctx, 1, "0"))
		var wg sync.WaitGroup
		for w := range workers {
			n := []*node{a, b}[w%2]
			wg.Go(func() {
				for done := 0; done < each && n.ctx.Err() == nil; {
					item, err := n.Peek(n.ctx, 1)
					if err == nil {
						count, _ := strconv.Atoi(item.Value)
						_, err = n.CompareAndSet(n.ctx, 1, item.Version, strconv.Itoa(count+1))
					}
					if err == nil {
						done++
					} else if !errors.Is(err, knell.ErrConflict) && !errors.Is(err, knell.ErrMiss) {
						t.Error(err)
						return
					}
				}
			})
		}
		wg.Wait()
		a.sync()
		a.expect(1, strconv.Itoa(workers*each))
	})
}

func TestClear(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, db *table, a, b *node) {
		brands, err := knell.New(b.client, "brand", knell.Options[string, int]{})
		must(t, err)
		must(t, brands.Set(b.ctx, "acme", 7))
		db.put(1, "old")
		b.expect(1, "old")

		db.put(1, "new")
		must(t, a.Clear(a.ctx))
		b.sync()
		b.expect(1, "new", knell.FromLoader)
		brand, err := brands.Peek(b.ctx, "acme")
		must(t, err)
		equal(t, "the other cache's value", brand.Value, 7)

		db.put(1, "newer")
		must(t, a.client.Clear(a.ctx))
		b.sync()
		b.expect(1, "newer", knell.FromLoader)
		b.expect(1, "newer", knell.FromL1)
		_, err = brands.Get(b.ctx, "acme")
		wantErr(t, err, knell.ErrMiss)
	})
}

func TestInvalidationWorksWithRedisFull(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "--maxmemory-policy", "noeviction")
	a, b := f.join(), f.join()
	f.db.put(1, "old", "brand:7")
	f.db.put(2, "old")
	a.expect(1, "old")
	a.expect(2, "old")
	must(t, f.rdb.ConfigSet(f.ctx, "maxmemory", "1").Err())

	f.db.put(1, "new", "brand:7")
	f.db.put(2, "new")
	must(t, b.client.InvalidateTags(f.ctx, "brand:7"))
	must(t, b.Set(f.ctx, 2, "new"))
	a.sync()
	for _, key := range []int{1, 2} {
		a.expect(key, "new", knell.FromLoader)
		a.expect(key, "new", knell.FromL1)
	}
	equal(t, "entries stored over the limit", f.rdb.Exists(f.ctx, testPrefix+"e:product:2").Val(), 0)
	for _, n := range []*node{a, b} {
		equal(t, "breaker trips", n.client.Stats().RedisFailures, 0)
	}
}

func TestEveryRedisKeyIsBoundedOrExpires(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withTuning(func(t *instance.Tuning) { t.Tombstones, t.LogBytes = 16, 4096 }))
	for key := range 200 {
		f.db.put(key, "value", "tag:"+strconv.Itoa(key%7))
		a.expect(key, "value")
		must(t, a.Invalidate(f.ctx, key+1000))
	}
	g := f.db.hold(t, 500)
	a.start(500)
	g.await()

	bounded := map[string]int64{
		"head":       0,
		"tombstones": f.rdb.ZCard(f.ctx, testPrefix+"tombstones").Val() - 17,
		"log":        f.rdb.XLen(f.ctx, testPrefix+"log").Val() - 4096/64,
	}
	for _, key := range f.rdb.Keys(f.ctx, "*").Val() {
		excess, listed := bounded[key[len(testPrefix):]]
		if ttl := f.rdb.PTTL(f.ctx, key).Val(); excess > 0 || (!listed && ttl <= 0) {
			t.Errorf("%s has no TTL, and is %d over any bound", key, excess)
		}
	}
	g.open()
	testenv.Eventually(t, "the lock to go", func() bool { return f.rdb.Exists(f.ctx, testPrefix+"l:product:500").Val() == 0 })
}

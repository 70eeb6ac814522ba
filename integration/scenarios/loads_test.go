package scenarios

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/negcache"
)

var patient = withOptions(func(o *knell.Options[int, string]) { o.FleetWait = time.Hour })

func TestColdFleetLoadsOnce(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := make([]*node, 8)
	for i := range nodes {
		nodes[i] = f.join(patient)
	}
	stampede := func(want string) {
		f.db.put(1, want, "brand:7")
		g := f.db.hold(t, 1)
		waited := func() (n int64) {
			for _, node := range nodes {
				n += node.Stats().LockWaits
			}
			return n
		}
		before := waited()
		var reads []*pending
		for i := range 8 * 50 {
			reads = append(reads, nodes[i%8].start(1))
		}
		g.await()
		testenv.Eventually(t, "seven instances to wait", func() bool { return waited() == before+7 })
		g.open()
		for _, read := range reads {
			read.expect(want)
		}
	}
	stampede("first")
	equal(t, "loads", f.db.loads.Load(), 1)

	// The same when a request makes every instance drop the key at once.
	must(t, f.publisher().InvalidateTags(f.ctx, "brand:7"))
	for _, n := range nodes {
		n.until("the request to arrive", func(s knell.Stats) bool { return s.Requests == 1 })
	}
	stampede("second")
	equal(t, "loads", f.db.loads.Load(), 2)
}

func TestWaiterTakesOverTheFillLock(t *testing.T) {
	t.Parallel()
	failure := errors.New("the source is down")
	endings := map[string]func(f *fleet, holder *node, g *gate){
		"key invalidated": func(f *fleet, holder *node, _ *gate) { must(f.t, holder.Invalidate(f.ctx, 1)) },
		"load failed":     func(_ *fleet, _ *node, g *gate) { g.open() },
		"fill refused": func(f *fleet, holder *node, g *gate) {
			must(f.t, holder.client.InvalidateTags(f.ctx, "brand:7"))
			g.open()
		},
		"holder dead": func(_ *fleet, holder *node, _ *gate) { holder.cutRedis() },
	}
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			holder, waiter := f.join(patient), f.join(patient)
			f.db.put(1, "old", "brand:7")
			if name == "load failed" {
				f.db.fail(failure)
			}
			g := f.db.hold(t, 1)
			holder.start(1)
			g.await()
			read := waiter.start(1)
			testenv.Eventually(t, "the waiter to wait", func() bool { return waiter.Stats().LockWaits == 1 })
			if name != "holder dead" {
				// Expiry must not be what frees it.
				must(t, f.rdb.Persist(f.ctx, testPrefix+"l:product:1").Err())
			}
			f.db.fail(nil)
			f.db.put(1, "new", "brand:7")
			end(f, holder, g)
			read.expect("new")
			g.open()
		})
	}
}

func TestFirstCallerCancels(t *testing.T) {
	t.Parallel()
	type key struct{}
	eachKind(t, func(t *testing.T, _ *table, a, _ *node) {
		g := newGate(t)
		c, err := knell.New(a.client, "c", knell.Options[int, string]{Load: func(ctx context.Context, _ int) (string, error) {
			g.pass()
			value, _ := ctx.Value(key{}).(string)
			return value, ctx.Err()
		}})
		must(t, err)
		n := &node{Cache: c, t: t, ctx: a.ctx}
		ctx, cancel := context.WithCancel(context.WithValue(a.ctx, key{}, "from the first caller"))
		first := n.startWith(ctx, 1)
		g.await()
		stays := n.joinFetch(1)
		leaving, leave := context.WithCancel(a.ctx)
		leaves := n.startWith(leaving, 1)

		cancel()
		leave()
		wantErr(t, second(first.wait()), context.Canceled)
		wantErr(t, second(leaves.wait()), context.Canceled)
		g.open()
		stays.expect("from the first caller")
		n.expect(1, "from the first caller", knell.FromL1)
	})
}

func TestFirstCallerCancelsDuringTheL2Read(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	must(t, f.join().Set(f.ctx, 1, "in L2"))
	a.sync()
	g := a.redis.holdReply(t, command("mget"))
	ctx, cancel := context.WithCancel(f.ctx)
	first := a.startWith(ctx, 1)
	g.await()
	stays := a.joinFetch(1)
	cancel()
	wantErr(t, second(first.wait()), context.Canceled)
	stays.expect("in L2")
}

func TestLoaderPanicsOrExits(t *testing.T) {
	t.Parallel()
	for name, die := range map[string]func(){"boom": func() { panic("boom") }, "Goexit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) {
			eachKind(t, func(t *testing.T, db *table, a, _ *node) {
				g := newGate(t)
				first := make(chan error, 1)
				go func() {
					first <- second(a.GetWith(a.ctx, 1, func(context.Context, int) (string, error) {
						g.pass()
						die()
						return "", nil
					}))
				}()
				g.await()
				joiner := a.joinFetch(1)
				g.open()
				for _, err := range []error{<-first, second(joiner.wait())} {
					if !errors.As(err, new(*knell.PanicError)) {
						t.Fatalf("got %v, want a PanicError", err)
					}
					wantText(t, err, name, "loads_test.go")
				}
				db.put(1, "works")
				a.expect(1, "works", knell.FromLoader)
			}, patient)
		})
	}
}

// bubble runs a test on a fake clock, with an instance that has no servers.
func bubble(t *testing.T, test func(t *testing.T, db *table, a *node), setups ...setup) {
	synctest.Test(t, func(t *testing.T) {
		db := newTable()
		a := lone(t, db, setups...)
		a.ctx = t.Context()
		test(t, db, a)
	})
}

func TestLoadTimeoutFreesTheKeyOfADeafLoader(t *testing.T) {
	t.Parallel()
	bubble(t, func(t *testing.T, db *table, a *node) {
		db.put(1, "late")
		g := db.hold(t, 1)
		began := time.Now()
		_, err := a.Get(a.ctx, 1)
		wantErr(t, err, context.DeadlineExceeded)
		equal(t, "wait", time.Since(began), 30*time.Second)

		db.put(1, "prompt")
		a.expect(1, "prompt", knell.FromLoader)
		g.open()
		synctest.Wait()
		a.expect(1, "prompt", knell.FromL1)
	})
}

func TestLoaderAsksForItsOwnKey(t *testing.T) {
	t.Parallel()
	bubble(t, func(t *testing.T, db *table, a *node) {
		db.put(3, "leaf")
		var ask func(context.Context, int) (string, error)
		ask = func(ctx context.Context, key int) (string, error) { return a.GetWith(ctx, 1-key, ask) }
		wantErr(t, second(a.GetWith(a.ctx, 0, ask)), knell.ErrRecursiveLoad)

		// Another key is fine, even with no room left under MaxLoads.
		got, err := a.GetWith(a.ctx, 2, func(ctx context.Context, _ int) (string, error) { return a.Get(ctx, 3) })
		must(t, err)
		equal(t, "nested value", got, "leaf")
	}, withOptions(func(o *knell.Options[int, string]) { o.MaxLoads = 1 }))
}

func TestLoadsAndRefreshesAreCapped(t *testing.T) {
	t.Parallel()
	var running, most atomic.Int64
	slow := withOptions(func(o *knell.Options[int, string]) {
		o.MaxLoads, o.MaxRefreshes, o.TTL, o.StaleWhileRevalidate = 3, 2, time.Minute, time.Hour
		o.Load = func(context.Context, int) (string, error) {
			n := running.Add(1)
			defer running.Add(-1)
			for old := most.Load(); n > old && !most.CompareAndSwap(old, n); old = most.Load() {
				runtime.Gosched()
			}
			time.Sleep(time.Second)
			return "value", nil
		}
	})
	bubble(t, func(t *testing.T, _ *table, a *node) {
		var reads errgroup.Group
		for key := range 10 {
			reads.Go(func() error { return second(a.Get(a.ctx, key)) })
		}
		must(t, reads.Wait())
		equal(t, "most loads at once", most.Swap(0), 3)

		time.Sleep(2 * time.Minute)
		for key := range 10 {
			equal(t, "stale", a.expect(key, "value").Stale, true)
		}
		time.Sleep(time.Minute)
		equal(t, "most refreshes at once", most.Swap(0), 2)

		time.Sleep(2 * time.Minute)
		must(t, second(a.GetMany(a.ctx, 0, 1, 2, 3, 4, 5)))
		time.Sleep(time.Minute)
		equal(t, "most refreshes at once from a batch", most.Load(), 2)
	}, slow)
}

func TestLoaderSetsTTLOrStoresNothing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(patient), f.join(patient)
	load := func(key int, say func(context.Context)) {
		got, err := a.GetWith(f.ctx, key, func(ctx context.Context, _ int) (string, error) {
			say(ctx)
			return "loaded", nil
		})
		must(t, err)
		equal(t, "value", got, "loaded")
	}
	load(1, func(ctx context.Context) { knell.SetTTL(ctx, time.Minute) })
	load(2, knell.NoStore)
	load(3, func(ctx context.Context) { knell.SetTTL(ctx, -time.Second) })
	for _, n := range []*node{a, b} {
		n.expect(1, "loaded")
		wantErr(t, second(n.Peek(f.ctx, 2)), knell.ErrMiss)
		wantErr(t, second(n.Peek(f.ctx, 3)), knell.ErrMiss)
	}
	f.age(time.Minute, a, b)
	wantErr(t, second(a.Peek(f.ctx, 1)), knell.ErrMiss)
	wantErr(t, second(b.Peek(f.ctx, 1)), knell.ErrMiss)
}

// batched gives an instance a LoadMany over the table, and records its calls.
type batched struct {
	mu    sync.Mutex
	calls []string
	gate  atomic.Pointer[gate]
}

func (b *batched) over(db *table) setup {
	return withOptions(func(o *knell.Options[int, string]) {
		o.FleetWait = time.Hour
		o.LoadMany = func(ctx context.Context, keys []int) (map[int]string, error) {
			b.mu.Lock()
			b.calls = append(b.calls, fmt.Sprint(slices.Sorted(slices.Values(keys))))
			b.mu.Unlock()
			db.mu.Lock()
			rows := maps.Clone(db.rows)
			db.mu.Unlock()
			b.gate.Swap(nil).pass()

			values := make(map[int]string)
			for _, key := range keys {
				knell.TagKey(ctx, key, fmt.Sprint("row:", key))
				if r, ok := rows[key]; ok {
					values[key] = r.value
				}
			}
			return values, nil
		}
	})
}

func (b *batched) want(t *testing.T, calls string) {
	t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	equal(t, "calls of LoadMany", fmt.Sprint(b.calls), calls)
	b.calls = nil
}

func (n *node) expectMany(want string, keys ...int) {
	n.t.Helper()
	got, err := n.GetMany(n.ctx, keys...)
	must(n.t, err)
	equal(n.t, "values", fmt.Sprint(got), want)
}

func TestGetMany(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var source batched
	a, b := f.join(source.over(f.db), partitioned), f.join(source.over(f.db), partitioned)
	for key, value := range []string{"a", "b", "c", "d"} {
		f.db.put(key, value)
	}
	a.expect(0, "a")
	b.expect(1, "b")
	a.expectMany("map[0:a 1:b 2:c 3:d]", 0, 1, 2, 3, 3, 4)
	source.want(t, "[[2 3 4]]")
	b.expectMany("map[2:c 3:d]", 2, 3, 4)
	source.want(t, "[]")

	f.db.put(3, "D")
	f.db.put(4, "E")
	must(t, a.client.InvalidateTags(f.ctx, "row:3", "row:4"))
	a.expectMany("map[2:c 3:D 4:E]", 2, 3, 4)
	source.want(t, "[[3 4]]")
}

func TestGetManyPipelinesItsReads(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join(withoutNATS)
	keys := make([]int, 100)
	for key := range keys {
		keys[key] = key
		f.db.put(key, "value")
	}
	_, err := a.GetMany(f.ctx, keys...)
	must(t, err)
	before := b.redis.trips.Load()
	got, err := b.GetMany(f.ctx, keys...)
	must(t, err)
	equal(t, "values", len(got), 100)
	equal(t, "round trips", b.redis.trips.Load()-before, 1)
}

func TestGetManySharesFetchesAndGuardsEachKey(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var source batched
	a := f.join(source.over(f.db))
	f.db.put(1, "one")
	f.db.put(2, "old")
	g := newGate(t)
	source.gate.Store(g)
	many := make(chan error, 1)
	go func() { many <- second(a.GetMany(f.ctx, 1, 2)) }()
	g.await()

	single := a.joinFetch(1)
	f.db.put(2, "new")
	must(t, a.client.InvalidateTags(f.ctx, "row:2"))
	g.open()
	must(t, <-many)
	single.expect("one")
	equal(t, "single loads", f.db.loads.Load(), 0)
	a.expect(1, "one", knell.FromL1)
	a.expect(2, "new", knell.FromLoader)
}

func TestGetManyReturnsWhatItCan(t *testing.T) {
	t.Parallel()
	bubble(t, func(t *testing.T, db *table, a *node) {
		failure := errors.New("the source is down")
		db.put(1, "cached")
		a.expect(1, "cached")
		db.fail(failure)
		got, err := a.GetMany(a.ctx, 1, 2, 3)
		wantErr(t, err, failure)
		equal(t, "error", err.Error(), failure.Error())
		equal(t, "values", fmt.Sprint(got), "map[1:cached]")
	})
}

func TestAbsenceIsCached(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	absent := func(n *node, key int, from knell.Tier) knell.Item[string] {
		t.Helper()
		item, err := n.GetItem(f.ctx, key)
		wantErr(t, err, knell.ErrNotFound)
		equal(t, "source", item.Tier, from)
		wantErr(t, second(n.Get(f.ctx, key)), knell.ErrNotFound)
		return item
	}
	for key := 1; key <= 3; key++ {
		equal(t, "version", absent(a, key, knell.FromLoader).Version, absent(b, key, knell.FromL2).Version)
		absent(b, key, knell.FromL1)
		f.db.put(key, "there")
	}
	must(t, a.Set(f.ctx, 1, "set"))
	must(t, a.Invalidate(f.ctx, 2))
	b.sync()
	b.expect(1, "set", knell.FromL2)
	b.expect(2, "there", knell.FromLoader)

	f.age(30*time.Second, a, b)
	b.expect(3, "there", knell.FromLoader)
	b.expect(2, "there", knell.FromL1)

	forgetful := f.join(withOptions(func(o *knell.Options[int, string]) { o.NotFoundTTL = -1 }))
	absent(forgetful, 4, knell.FromLoader)
	absent(forgetful, 4, knell.FromLoader)
}

func TestSetTTLShortensButNeverStretchesAnAbsence(t *testing.T) {
	t.Parallel()
	for asked, want := range map[time.Duration]time.Duration{24 * time.Hour: 30 * time.Second, time.Second: time.Second} {
		bubble(t, func(t *testing.T, _ *table, a *node) {
			a.expectMany("map[1:one]", 1, 2)
			equal(t, "TTL of the value", a.expect(1, "one").TTL, asked)
			absence, err := a.Peek(a.ctx, 2)
			wantErr(t, err, knell.ErrNotFound)
			equal(t, "TTL of the absence", absence.TTL, want)
		}, withOptions(func(o *knell.Options[int, string]) {
			o.LoadMany = func(ctx context.Context, _ []int) (map[int]string, error) {
				knell.SetTTL(ctx, asked)
				return map[int]string{1: "one"}, nil
			}
		}))
	}
}

func TestCooldownCallbacksMayUseTheClient(t *testing.T) {
	t.Parallel()
	var a *node
	entered, sizes := make(chan string, 1), make(chan int, 2)
	db := newTable()
	db.fail(negcache.Classify(negcache.Transient, errSource))
	a = lone(t, db, withOptions(func(o *knell.Options[int, string]) {
		o.Cooldown.OnEnter = func(key string, _ negcache.Entry) { _ = a.Invalidate(a.ctx, 2); entered <- key }
		o.Cooldown.OnSize = func(n int) { a.client.Stats(); sizes <- n }
	}))
	wantErr(t, second(a.Get(a.ctx, 1)), errSource)
	equal(t, "key that entered", <-entered, "1")
	equal(t, "size", <-sizes, 1)
	must(t, a.Invalidate(a.ctx, 1))
	equal(t, "size", <-sizes, 0)
}

func TestCooldown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var skipped atomic.Int64
	epoch := time.Now()
	a := f.join(withOptions(func(o *knell.Options[int, string]) {
		o.Cooldown.Now = func() time.Time { return epoch.Add(time.Duration(skipped.Load())) }
	}))
	b := f.join(patient)
	denied := errors.New("bad credentials")
	f.db.put(1, "value")
	cooling := func(want time.Duration) {
		t.Helper()
		loads := f.db.loads.Load()
		wantErr(t, second(a.Get(f.ctx, 1)), denied)
		var cooldown *negcache.CooldownError
		if err := second(a.Get(f.ctx, 1)); !errors.As(err, &cooldown) {
			t.Fatalf("got %v, want a CooldownError", err)
		}
		equal(t, "loads", f.db.loads.Load(), loads+1)
		equal(t, "class", cooldown.Class, negcache.Auth)
		equal(t, "cooldown", cooldown.RetryAt.Sub(epoch)-time.Duration(skipped.Load()), want)
	}

	f.db.fail(denied)
	wantErr(t, second(a.Get(f.ctx, 1)), denied)
	f.db.fail(negcache.Classify(negcache.Auth, denied))
	cooling(10 * time.Second)
	skipped.Add(int64(10 * time.Second))
	cooling(30 * time.Second)

	must(t, b.Invalidate(f.ctx, 1))
	a.sync()
	cooling(10 * time.Second)

	// A success starts the ladder anew.
	skipped.Add(int64(10 * time.Second))
	must(t, second(a.GetWith(f.ctx, 1, func(ctx context.Context, _ int) (string, error) { knell.NoStore(ctx); return "", nil })))
	cooling(10 * time.Second)

	// The failure is this instance's alone, and does not keep it from L2.
	f.db.fail(nil)
	b.expect(1, "value", knell.FromLoader)
	a.expect(1, "value", knell.FromL2)
}

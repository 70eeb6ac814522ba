package scenarios

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/testkit/testenv"
)

// waysToChange each end product 1 as it was, whose row has become "new".
var waysToChange = map[string]func(*fleet, *node) error{
	"key":   func(f *fleet, n *node) error { return n.Invalidate(f.ctx, 1) },
	"tag":   func(f *fleet, n *node) error { return n.client.InvalidateTags(f.ctx, "brand") },
	"set":   func(f *fleet, n *node) error { return n.Set(f.ctx, 1, "new", knell.WithTags("brand")) },
	"clear": func(f *fleet, n *node) error { return n.Clear(f.ctx) },
	"request": func(f *fleet, _ *node) error {
		return f.publisher().Publish(f.ctx, bus.Request{Keys: []string{"product:1"}})
	},
}

func serveStale(o *knell.Options[int, string]) { o.StaleWhileRevalidate = 10 * time.Hour }

func TestPageDiesWithItsProductInBothTiers(t *testing.T) {
	t.Parallel()
	inputs := map[string]struct {
		setups  []setup
		prepare func(*fleet, *site)
	}{
		"loaded":     {nil, func(*fleet, *site) {}},
		"local only": {[]setup{localOnly}, func(*fleet, *site) {}},
		"hit in L1, and gone from L2": {nil, func(f *fleet, s *site) {
			s.get(1)
			must(f.t, f.rdb.Del(f.ctx, f.rdb.Keys(f.ctx, "*:e:product:1").Val()...).Err())
		}},
		"section from L2": {nil, func(f *fleet, s *site) {
			s.over(s.sections).get(1)
			engineOf(s.sections).Entries().Remove("1")
		}},
	}
	eachPartitionCount(t, []int{1, 16}, func(t *testing.T, partitions setup) {
		for name, input := range inputs {
			t.Run(name, func(t *testing.T) {
				f, setups := newFleet(t), append([]setup{partitions}, input.setups...)
				a, b, writer := siteOn(f.join(setups...)), siteOn(f.join(setups...)), siteOn(f.join(setups...))
				for way, change := range waysToChange {
					t.Log(way)
					f.db.put(1, "old", "brand")
					f.db.put(2, "other", "other brand")
					must(t, writer.client.Clear(f.ctx))
					a.sync()
					b.sync()
					input.prepare(f, a)
					a.shows(1, "old", knell.FromLoader)
					a.shows(2, "other", knell.FromLoader)
					a.shows(1, "old", knell.FromL1)
					b.shows(1, "old", knell.FromL2)
					b.shows(1, "old", knell.FromL1)

					f.db.put(1, "new", "brand")
					must(t, change(f, writer.node))
					for _, s := range []*site{writer, a, b} {
						s.sync()
						s.lacks(1)
					}
					b.shows(1, "new", knell.FromLoader)
					a.shows(1, "new", knell.FromL2)
					if way != "clear" {
						a.shows(2, "other", knell.FromL1)
						b.shows(2, "other", knell.FromL2)
					}
				}
			})
		}
	})
}

func TestPageDiesWithItsProductWithoutServers(t *testing.T) {
	t.Parallel()
	db := newTable()
	s := siteOn(lone(t, db))
	db.put(1, "old", "brand")
	s.shows(1, "old", knell.FromLoader)
	s.shows(1, "old", knell.FromL1)
	db.put(1, "new", "brand")
	must(t, s.client.InvalidateTags(s.ctx, "brand"))
	s.shows(1, "new", knell.FromLoader)
}

func TestStrictInvalidationOfAnInputHoldsEverywhere(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := f.joinStrict(2)
	writer, reader := nodes[0], siteOn(nodes[1])
	for i := range 20 {
		f.db.put(1, fmt.Sprint(i))
		must(t, writer.Invalidate(f.ctx, 1))
		reader.shows(1, fmt.Sprint(i), knell.FromLoader)
		reader.shows(1, fmt.Sprint(i), knell.FromL1)
	}
}

func TestPageDiesWithAnAbsenceAMissOrAFailure(t *testing.T) {
	t.Parallel()
	reads := map[string]func(*fleet, *node, context.Context) error{
		"absence": func(_ *fleet, n *node, ctx context.Context) error { _, err := n.Get(ctx, 1); return err },
		"miss":    func(_ *fleet, n *node, ctx context.Context) error { _, err := n.Peek(ctx, 1); return err },
		"failure": func(f *fleet, n *node, ctx context.Context) error {
			f.db.fail(errors.New("down"))
			_, err := n.Get(ctx, 1)
			return err
		},
	}
	for name, read := range reads {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			n := f.join()
			pages := n.over(n.cache("page", func(ctx context.Context, _ int) (string, error) { return fmt.Sprint(read(f, n, ctx) != nil), nil }))
			pages.expect(7, "true", knell.FromLoader)
			pages.expect(7, "true", knell.FromL1)
			must(t, n.Invalidate(f.ctx, 1))
			_, err := pages.Peek(f.ctx, 7)
			wantErr(t, err, knell.ErrMiss)
		})
	}
}

func TestBatchesAreInputsAndHaveInputs(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var lists [2]*node
	for i := range lists {
		n := f.join(withPartitions(16))
		lists[i] = n.over(n.cache("list", nil, func(o *knell.Options[int, string]) {
			o.LoadMany = func(ctx context.Context, keys []int) (map[int]string, error) {
				products, err := n.GetMany(ctx, 1, 2, 3)
				return map[int]string{8: fmt.Sprint(products), 9: fmt.Sprint(len(products))}, err
			}
		}))
	}
	a, b := lists[0], lists[1]
	f.db.put(1, "a")
	f.db.put(2, "b")
	_, err := a.GetMany(f.ctx, 8, 9)
	must(t, err)
	b.expect(8, "map[1:a 2:b]", knell.FromL2)

	f.db.put(3, "c")
	must(t, a.client.InvalidateKeys(f.ctx, "product:3"))
	b.sync()
	b.expect(8, "map[1:a 2:b 3:c]", knell.FromLoader)
	a.expect(9, "3", knell.FromLoader)
}

func TestInputInvalidatedWhileThePageLoads(t *testing.T) {
	t.Parallel()
	for way, change := range waysToChange {
		t.Run(way, func(t *testing.T) {
			f := newFleet(t)
			a, b := siteOn(f.join(withPartitions(4))), siteOn(f.join(withPartitions(4)))
			f.db.put(1, "old", "brand")
			read, g := a.startPage(1)
			f.db.put(1, "new", "brand")
			must(t, change(f, b.node))
			a.sync()
			// A later caller does not take the running load.
			a.shows(1, "new", knell.FromLoader)
			g.open()
			read.expect("[(old)]")
			a.shows(1, "new", knell.FromL1)
			b.shows(1, "new", knell.FromL2)
		})
	}
}

// The page's own load begins after the invalidation, so its own position proves nothing.
func TestPageFromACopyThatIsDeadElsewhereIsNotShared(t *testing.T) {
	t.Parallel()
	eachPartitionCount(t, []int{1, 16}, func(t *testing.T, partitions setup) {
		f := newFleet(t)
		deaf, b := siteOn(f.join(partitions, withoutNATS)), siteOn(f.join(partitions))
		f.db.put(1, "old")
		deaf.over(deaf.sections).get(1)
		f.db.put(1, "new")
		must(t, b.Invalidate(f.ctx, 1))

		deaf.shows(1, "old", knell.FromLoader)
		equal(t, "refused fills", deaf.pages.Stats().RefusedFills, 1)
		b.shows(1, "new", knell.FromLoader)
		deaf.sync()
		deaf.shows(1, "new", knell.FromL2)
	})
}

func TestOldInputIsGoodThoughTheTombstonesAreShort(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	short := withTuning(func(t *instance.Tuning) { t.Tombstones = 8 })
	a, b := siteOn(f.join(short)), siteOn(f.join(short))
	f.db.put(1, "old", "brand")
	a.get(1)
	unrelated := func() {
		keys := make([]string, 20_000)
		for i := range keys {
			keys[i] = fmt.Sprint("other:", i)
		}
		must(t, a.client.InvalidateKeys(f.ctx, keys...))
	}
	unrelated()
	read, g := a.startPage(1)
	unrelated()
	g.open()
	read.expect("[(old)]")
	unrelated()
	a.shows(1, "old", knell.FromL1)
	b.sync()
	b.shows(1, "old", knell.FromL2)
}

func TestPageNeedsTheLeaseOfItsInputs(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	deaf, b := siteOn(f.join(withPartitions(16), withoutNATS)), f.join(withPartitions(16))
	key := deaf.apart()
	f.db.put(key, "old")
	deaf.shows(key, "old", knell.FromLoader)
	f.db.put(key, "new")
	must(t, b.Invalidate(f.ctx, key))

	head := fmt.Sprintf("knell:{%s:%d}:head", testNamespace, deaf.in.PartitionOf(fmt.Sprint("product:", key)))
	renewal := f.script("renew")
	g := deaf.redis.holdRequest(t, func(cmd redis.Cmder) bool { return renewal(cmd) && cmd.Args()[3] == head })
	deaf.pause()
	read := deaf.over(deaf.pages).start(key)
	g.await()
	own := deaf.in.PartitionOf(fmt.Sprint("page:", key))
	testenv.Eventually(t, "the page's own lease", func() bool { return deaf.in.Guard.View().TrustsL1(own, deaf.in.Clock.Now()) })
	if engineOf(deaf.pages).Hit(f.ctx, key) != nil {
		t.Fatal("the page is served without the lease of its product")
	}
	g.open()
	read.expect("[(new)]")
}

func TestPageInL2IsDeadOnceAnInputsStampOrHeadIsLost(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"k:product:N", "t:brand", "c:product", "stamped", "head"} {
		t.Run(lost, func(t *testing.T) {
			f := newFleet(t)
			a, b := siteOn(f.join(withPartitions(16))), siteOn(f.join(withPartitions(16)))
			key := a.apart()
			f.db.put(key, "old", "brand")
			a.shows(key, "old", knell.FromLoader)
			name := strings.Replace(lost, "N", fmt.Sprint(key), 1)
			name = fmt.Sprintf("knell:{%s:%d}:%s", testNamespace, a.in.PartitionOf(fmt.Sprint("product:", key)), name)
			equal(t, "keys named "+name, f.rdb.Del(f.ctx, name).Val(), 1)
			b.lacks(key)
		})
	}
}

func TestPageInL2WaitsForAQueuedRequest(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := siteOn(f.join()), siteOn(f.join())
	f.db.put(1, "old")
	a.shows(1, "old", knell.FromLoader)
	must(t, a.client.Close())
	g := b.redis.holdRequest(t, f.script("invalidate"))
	must(t, waysToChange["request"](f, nil))
	g.await()
	b.lacks(1)
}

func TestPageExpiresWithItsProduct(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := siteOn(f.join(withPartitions(4)), serveStale), siteOn(f.join(withPartitions(4)), serveStale)
	f.db.put(1, "old", "brand")
	for _, expire := range []func() error{
		func() error { return a.Expire(f.ctx, 1) },
		func() error { return a.client.ExpireTags(f.ctx, "brand") },
	} {
		must(t, a.client.Clear(f.ctx))
		a.shows(1, "old", knell.FromLoader)
		must(t, expire())
		b.sync()
		for _, s := range []*site{a, b} {
			item, err := s.pages.Peek(f.ctx, 1)
			must(t, err)
			equal(t, "stale", item.Stale, true)
		}
	}
	f.db.put(1, "new", "brand")
	equal(t, "stale", a.shows(1, "old").Stale, true)
	a.over(a.pages).idle()
	equal(t, "stale", a.shows(1, "new", knell.FromL1).Stale, false)
	siteOn(f.join(withPartitions(4))).shows(1, "new", knell.FromL2)
}

func TestPageWhoseInputExpiresWhileItLoadsIsStoredAsStale(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := siteOn(f.join(withoutNATS), serveStale), siteOn(f.join(), serveStale)
	f.db.put(1, "old")
	read, g := a.startPage(1)
	must(t, b.Expire(f.ctx, 1))
	g.open()
	read.expect("[(old)]")
	for _, s := range []*site{a, b} {
		item, err := s.pages.Peek(f.ctx, 1)
		must(t, err)
		equal(t, "stale", item.Stale, true)
	}
}

func TestPageIsFreshNoLongerThanItsInputs(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	brief := withOptions(func(o *knell.Options[int, string]) { o.TTL = 10 * time.Minute })
	a, b := siteOn(f.join(brief)), siteOn(f.join(brief))
	f.db.put(1, "old")
	atMost(t, "TTL", int64(a.shows(1, "old", knell.FromLoader).TTL), int64(10*time.Minute))
	touched, err := a.pages.Touch(f.ctx, 1, 0)
	must(t, err)
	equal(t, "touched", touched, true)
	atMost(t, "TTL after Touch", int64(a.shows(1, "old", knell.FromL1).TTL), int64(10*time.Minute))
	atMost(t, "TTL elsewhere", int64(b.shows(1, "old", knell.FromL2).TTL), int64(10*time.Minute))
}

func TestImmutableInputDoesNotBoundThePagesTTL(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	s := siteOn(f.join(withOptions(func(o *knell.Options[int, string]) { o.TTL, o.Immutable = 10*time.Minute, true })))
	f.db.put(1, "old")
	if ttl := s.shows(1, "old", knell.FromLoader).TTL; ttl < 100*time.Hour {
		t.Fatalf("the TTL is %v", ttl)
	}
	must(t, s.Invalidate(f.ctx, 1))
	s.lacks(1)
}

func TestPageFromAStaleOrUnstoredInputIsNotStored(t *testing.T) {
	t.Parallel()
	t.Run("stale", func(t *testing.T) {
		f := newFleet(t)
		s := siteOn(f.join(withOptions(serveStale)), serveStale)
		f.db.put(1, "old")
		s.get(1)
		must(t, s.Expire(f.ctx, 1))
		f.db.hold(t, 1)
		s.shows(1, "old", knell.FromLoader)
		s.lacks(1)
	})
	for _, immutable := range []bool{false, true} {
		t.Run(fmt.Sprint("NoStore, immutable ", immutable), func(t *testing.T) {
			s := siteOn(newFleet(t).join(withOptions(func(o *knell.Options[int, string]) {
				o.Immutable, o.Load = immutable, func(ctx context.Context, _ int) (string, error) { knell.NoStore(ctx); return "secret", nil }
			})), serveStale)
			s.shows(1, "secret", knell.FromLoader)
			s.lacks(1)
		})
	}
}

func TestUntrackedReadIsNoInput(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	s := siteOn(f.join())
	f.db.put(1, "old")
	frames := s.over(s.cache("frame", func(ctx context.Context, key int) (string, error) {
		ctx = knell.Untracked(ctx)
		knell.Tag(ctx, "frames")
		return s.pages.Get(ctx, key)
	}))
	frames.expect(1, "[(old)]", knell.FromLoader)
	f.db.put(1, "new")
	must(t, s.Invalidate(f.ctx, 1))
	frames.expect(1, "[(old)]", knell.FromL1)
	// The loads that it caused track their own reads.
	s.shows(1, "new", knell.FromLoader)
	must(t, s.client.InvalidateTags(f.ctx, "frames"))
	frames.expect(1, "[(new)]", knell.FromLoader)
}

func TestLoaderMayPeekAtTheValueThatItReplaces(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n := f.join()
	var c *knell.Cache[int, string]
	c = n.cache("log", func(ctx context.Context, key int) (string, error) {
		old, _ := c.Peek(ctx, key)
		return old.Value + "x", nil
	}, func(o *knell.Options[int, string]) { o.StaleIfError = time.Hour })
	n.over(c).expect(1, "x", knell.FromLoader)
	must(t, c.Expire(f.ctx, 1))
	n.over(c).expect(1, "xx", knell.FromLoader)
	n.over(c).expect(1, "xx", knell.FromL1)
}

func TestInputOfAnotherNamespaceHoldsInL1Alone(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	shop, blog := f.join(), f.join(withConfig(func(cfg *knell.Config) { cfg.Namespace = "blog" }))
	posts := blog.over(blog.cache("post", shop.Get))
	f.db.put(1, "old", "brand")
	atMost(t, "TTL", int64(posts.expect(1, "old", knell.FromLoader).TTL), int64(100*time.Hour))
	posts.expect(1, "old", knell.FromL1)
	equal(t, "unshared", posts.Stats().Unshared, 1)
	f.db.put(1, "new", "brand")
	must(t, shop.client.InvalidateTags(f.ctx, "brand"))
	posts.expect(1, "new", knell.FromLoader)
	must(t, shop.client.Close())
	_, err := posts.Peek(f.ctx, 1)
	wantErr(t, err, knell.ErrMiss)
}

func TestManyInputsNeverFailALoad(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n := f.join(withPartitions(4), localOnly)
	lists := n.over(n.cache("list", func(ctx context.Context, count int) (string, error) {
		for key := range count {
			if _, err := n.GetWith(ctx, key, func(context.Context, int) (string, error) { return "", nil }); err != nil {
				return "", err
			}
		}
		return "list", nil
	}))
	// The product cache is a name too, in each partition.
	shared, unshared, uncached := limits.MaxSharedInputs-4, limits.MaxSharedInputs, limits.MaxInputs
	for _, count := range []int{shared, unshared, uncached} {
		lists.expect(count, "list", knell.FromLoader)
	}
	engineOf(lists.Cache).Entries().Remove(fmt.Sprint(shared))
	lists.expect(shared, "list", knell.FromL2)
	lists.expect(unshared, "list", knell.FromL1)
	stats := lists.Stats()
	equal(t, "unshared and oversized", [2]int64{stats.Unshared, stats.Oversized}, [2]int64{1, 1})

	must(t, n.Invalidate(f.ctx, shared-1))
	for _, count := range []int{shared, unshared, uncached} {
		_, err := lists.Peek(f.ctx, count)
		wantErr(t, err, knell.ErrMiss)
	}
}

func TestTagMembersLeaveOutPagesWhoseInputDied(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n := f.join(withPartitions(4))
	pages := n.over(n.cache("page", func(ctx context.Context, key int) (string, error) {
		knell.Tag(ctx, "pages")
		return n.Get(ctx, key)
	}))
	for key := range 3 {
		f.db.put(key, "old")
		pages.get(key)
	}
	must(t, n.Invalidate(f.ctx, 1))
	count, err := n.client.CountTag(f.ctx, "pages")
	must(t, err)
	equal(t, "live pages", count, 2)
}

func TestCellsGoWithTheEntriesThatNeedThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := newTable()
		s := siteOn(lone(t, db))
		db.put(1, "old", "brand")
		s.shows(1, "old", knell.FromLoader)
		runtime.GC()
		// Two keys, their caches, the tag and the partition.
		equal(t, "cells", s.in.Inputs.Sweep(), 6)
		must(t, s.Invalidate(s.ctx, 1))
		engineOf(s.sections).Sweep()
		engineOf(s.pages).Sweep()
		// The runtime may keep a load's stopped timer, and so its cells, until LoadTimeout.
		time.Sleep(time.Minute)
		testenv.Eventually(t, "the cells to go", func() bool {
			runtime.GC()
			return s.in.Inputs.Sweep() == 0
		})
	})
}

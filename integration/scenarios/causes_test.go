package scenarios

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/internal/presence"
)

// missesFor checks that some reads add n misses, all of one cause.
func (n *node) missesFor(what string, cause misses.Cause, count int64, read func()) {
	n.t.Helper()
	want := n.Stats()
	field := reflect.ValueOf(&want.MissCauses).Elem().Field(int(cause))
	field.SetInt(field.Int() + count)
	read()
	got := n.Stats()
	if got.MissCauses != want.MissCauses || got.Misses != want.Misses+count {
		n.t.Fatalf("%s: want %d more for %v, so %+v\ngot %+v of %d", what, count, cause, want.MissCauses, got.MissCauses, got.Misses)
	}
}

// peekMisses leaves both tiers as they are.
func (n *node) peekMisses(what string, key int, cause misses.Cause) {
	n.t.Helper()
	n.missesFor(what, cause, 1, func() { wantErr(n.t, second(n.Peek(n.ctx, key)), knell.ErrMiss) })
}

func (n *node) getMisses(what string, key int, cause misses.Cause) {
	n.t.Helper()
	n.missesFor(what, cause, 1, func() { _, _ = n.Get(n.ctx, key) })
}

func TestCauseOnTheHolderAndOnAnInstanceThatSharesL2(t *testing.T) {
	t.Parallel()
	const ttl = 100 * time.Hour
	type causes struct{ holder, other misses.Cause }
	for name, c := range map[string]struct {
		setups []setup
		lose   func(f *fleet, a, b *node) error
		causes
	}{
		"key":       {nil, func(f *fleet, a, _ *node) error { return a.Invalidate(f.ctx, 1) }, causes{misses.Invalidated, misses.Invalidated}},
		"tag":       {nil, func(f *fleet, _, b *node) error { return b.client.InvalidateTags(f.ctx, "brand") }, causes{misses.Invalidated, misses.Invalidated}},
		"cache":     {nil, func(f *fleet, a, _ *node) error { return a.Clear(f.ctx) }, causes{misses.Invalidated, misses.Invalidated}},
		"namespace": {nil, func(f *fleet, a, _ *node) error { return a.client.Clear(f.ctx) }, causes{misses.Invalidated, misses.Invalidated}},
		"request": {nil, func(f *fleet, _, _ *node) error { return f.publisher().InvalidateKeys(f.ctx, "product:1") },
			causes{misses.Invalidated, misses.Invalidated}},
		"tag, and gone from Redis": {nil, func(f *fleet, a, _ *node) error {
			defer f.evict("e:product:1")
			return a.client.InvalidateTags(f.ctx, "brand")
		}, causes{misses.Invalidated, misses.NeverLoaded}},
		"tag, local only": {[]setup{localOnly}, func(f *fleet, _, b *node) error { return b.client.InvalidateTags(f.ctx, "brand") },
			causes{misses.Invalidated, misses.NeverLoaded}},
		"namespace, local only": {[]setup{localOnly}, func(f *fleet, _, _ *node) error { return f.publisher().Publish(f.ctx, bus.Request{All: true}) },
			causes{misses.Invalidated, misses.NeverLoaded}},
		"Expire":     {nil, func(f *fleet, a, _ *node) error { return a.Expire(f.ctx, 1) }, causes{misses.Expired, misses.Expired}},
		"ExpireTags": {nil, func(f *fleet, a, _ *node) error { return a.client.ExpireTags(f.ctx, "brand") }, causes{misses.Expired, misses.Expired}},
		"TTL":        {nil, func(f *fleet, a, b *node) error { f.age(2*ttl, a, b); return nil }, causes{misses.Expired, misses.Expired}},
		"TTL, and gone from Redis": {nil, func(f *fleet, a, b *node) error { f.age(2*ttl, a, b); f.evict("e:product:1"); return nil },
			causes{misses.Expired, misses.NeverLoaded}},
		"head evicted": {nil, func(f *fleet, _, _ *node) error { f.evict("head"); return nil }, causes{misses.Evicted, misses.Evicted}},
		"flush":        {nil, func(f *fleet, _, _ *node) error { return f.rdb.FlushAll(f.ctx).Err() }, causes{misses.Evicted, misses.NeverLoaded}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(c.setups...), f.join(c.setups...)
			f.db.put(1, "value", "brand")
			a.getMisses("first read", 1, misses.NeverLoaded)
			must(t, c.lose(f, a, b))
			a.sync()
			b.sync()
			b.peekMisses("other", 1, c.other)
			a.peekMisses("holder", 1, c.holder)
			engineOf(a.Cache).Sweep()
			a.peekMisses("holder, after a sweep", 1, c.holder)
			a.getMisses("holder's load", 1, c.holder)
			a.missesFor("hit", misses.NeverLoaded, 0, func() { a.expect(1, "value", knell.FromL1) })
			b.getMisses("unrelated key", 2, misses.NeverLoaded)
		})
	}
}

func TestCauseOfAPageIsItsInput(t *testing.T) {
	t.Parallel()
	eachPartitionCount(t, []int{1, 16}, func(t *testing.T, partitions setup) {
		f := newFleet(t)
		a, b := siteOn(f.join(partitions)), siteOn(f.join(partitions))
		holder, other := a.over(a.pages), b.over(b.pages)
		f.db.put(1, "old", "brand")
		holder.getMisses("first read", 1, misses.NeverLoaded)
		for way, change := range waysToChange {
			must(t, change(f, b.node))
			a.sync()
			b.sync()
			other.peekMisses(way, 1, misses.InputDied)
			holder.getMisses(way, 1, misses.InputDied)
		}
		must(t, a.Invalidate(f.ctx, 1))
		engineOf(a.pages).Sweep()
		must(t, f.rdb.Del(f.ctx, f.rdb.Keys(f.ctx, "*:e:page:1").Val()...).Err())
		holder.getMisses("gone from both tiers", 1, misses.InputDied)
		must(t, a.pages.Invalidate(f.ctx, 1))
		holder.getMisses("by its own key", 1, misses.Invalidated)
	})
}

func TestCauseIsEvictionUntilTheValueWouldHaveExpired(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withOptions(func(o *knell.Options[int, string]) { o.MaxEntries = 4 })), f.join()
	f.warm(a, 20)
	equal(t, "evictions", a.Stats().Evictions, 16)
	var gone []int
	for key := range 20 {
		if engineOf(a.Cache).Entries().Find(fmt.Sprint(key)) == nil {
			gone = append(gone, key)
			f.evict(fmt.Sprint("e:product:", key))
		}
	}
	b.peekMisses("Redis keeps no trace", gone[0], misses.NeverLoaded)
	a.getMisses("evicted from both tiers", gone[0], misses.Evicted)
	must(t, b.Invalidate(f.ctx, gone[1]))
	a.sync()
	a.getMisses("then invalidated", gone[1], misses.Invalidated)
	f.age(200*time.Hour, a)
	a.getMisses("then past its TTL", gone[2], misses.Expired)
}

func TestCauseWithoutServers(t *testing.T) {
	t.Parallel()
	db := newTable()
	a := lone(t, db)
	db.put(1, "value")
	a.getMisses("first read", 1, misses.NeverLoaded)
	must(t, a.client.Clear(a.ctx))
	a.getMisses("cleared", 1, misses.Invalidated)
	a.in.Clock.Skip(200 * time.Hour)
	a.getMisses("past its TTL", 1, misses.Expired)
}

func TestCauseIsNoLeaseInAnOutage(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join()
	f.warm(a, 1)
	a.cutRedis()
	a.pause()
	a.getMisses("L1 has it, without a lease", 0, misses.NoLease)
	b.cutRedis()
	b.getMisses("L2 has it, out of reach", 0, misses.NoLease)
	must(t, b.Invalidate(f.ctx, 0))
	b.getMisses("invalidated during the outage", 0, misses.Invalidated)
}

func TestCauseIsTheRefusedFill(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "value")
	g := f.db.hold(t, 1)
	slow := a.start(1)
	g.await()
	must(t, b.Invalidate(f.ctx, 1))
	g.open()
	slow.expect("value")
	a.sync()
	b.peekMisses("other", 1, misses.Invalidated)
	a.getMisses("holder", 1, misses.RefusedFill)
	must(t, a.Invalidate(f.ctx, 1))
	a.getMisses("after a fill that was stored", 1, misses.Invalidated)
}

func TestRefusedFillBehindANewerValueIsNoCause(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.db.put(1, "value")
	g := f.db.hold(t, 1)
	slow := a.start(1)
	g.await()
	must(t, a.Set(f.ctx, 1, "newer"))
	g.open()
	slow.expect("value")
	f.age(200*time.Hour, a)
	a.getMisses("the newer value", 1, misses.Expired)
}

func TestCauseIsAnotherTypeOrRevision(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join(withOptions(func(o *knell.Options[int, string]) { o.Revision = "2" }))
	f.warm(a, 2)
	b.peekMisses("revision", 0, misses.OtherType)
	b.getMisses("revision", 0, misses.OtherType)
	must(t, f.rdb.Set(f.ctx, testPrefix+"e:product:1", "damaged", 0).Err())
	b.getMisses("damaged", 1, misses.OtherType)
}

func TestCauseIsALoadThatLeftNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		load func(context.Context, int) (string, error)
		want misses.Cause
	}{
		"NoStore":   {func(ctx context.Context, _ int) (string, error) { knell.NoStore(ctx); return "", nil }, misses.NotStored},
		"oversized": {func(context.Context, int) (string, error) { return strings.Repeat("x", 2000), nil }, misses.NotStored},
		"absence":   {func(context.Context, int) (string, error) { return "", knell.ErrNotFound }, misses.NotStored},
		"error":     {func(context.Context, int) (string, error) { return "", errors.New("down") }, misses.LoadFailed},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			limited := func(p *plan) {
				p.config.MaxValueBytes, p.options.NotFoundTTL, p.options.Load = 1024, -1, c.load
			}
			a, b := f.join(limited), f.join(limited)
			a.getMisses("first read", 1, misses.NeverLoaded)
			b.peekMisses("other", 1, misses.NeverLoaded)
			a.getMisses("second read", 1, c.want)
			must(t, a.Invalidate(f.ctx, 1))
			a.getMisses("after an invalidation that removed nothing", 1, c.want)
		})
	}
}

func TestEveryCallerOfALoadCountsItsCause(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.warm(a, 3)
	must(t, a.Invalidate(f.ctx, 0, 1, 2))
	a.missesFor("a leader, a joiner and one that gives up", misses.Invalidated, 3, func() {
		g := f.db.hold(t, 0)
		leader := a.start(0)
		g.await()
		joiner := a.joinFetch(0)
		impatient := *a
		ctx, cancel := context.WithCancel(f.ctx)
		impatient.ctx = ctx
		leaver := impatient.joinFetch(0)
		cancel()
		wantErr(t, second(leaver.wait()), context.Canceled)
		a.in.Clock.Skip(time.Second)
		g.open()
		leader.expect("old")
		joiner.expect("old")
	})
	a.missesFor("GetMany", misses.Invalidated, 2, func() { a.expectAll(3, "old") })
	if got := a.Stats().LoadTime; got < time.Second {
		t.Errorf("load time is %v, though a load took a second", got)
	}
}

func TestCausesInMetrics(t *testing.T) {
	t.Parallel()
	reader := sdkmetric.NewManualReader()
	a := lone(t, newTable(), withConfig(func(cfg *knell.Config) { cfg.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)) }))
	for range 3 {
		wantErr(t, second(a.Get(a.ctx, 424242)), knell.ErrNotFound)
		must(t, a.Invalidate(a.ctx, 424242))
	}
	got := collect(t, reader)
	for cause, want := range map[string]int64{"never-loaded": 1, "invalidated": 2} {
		equal(t, cause, got["knell.cache.miss.causes knell.cache=product,knell.cause="+cause+",knell.namespace=local"], want)
	}
	equal(t, "a key is in a label", strings.Contains(fmt.Sprint(got), "product:"), false)
}

func TestPresenceTellsOfEveryCacheOnceWithinItsLimit(t *testing.T) {
	t.Parallel()
	a := lone(t, newTable())
	const caches = 60
	busy := a.cache("busy", func(context.Context, int) (string, error) { return "", nil })
	for i := range caches {
		c := a.cache(fmt.Sprint(strings.Repeat("<", 120), i), func(context.Context, int) (string, error) { return "", nil })
		a.over(c).get(1)
		a.over(c).get(1)
	}
	told := make(map[string]string)
	for range caches {
		a.over(busy).get(1)
		p := presence.Report{Name: strings.Repeat("<", 256)}
		clientEngine(a.client).Describe(&p)
		p.Instance = a.in.ID()
		atMost(t, "bytes in a report", len(p.Encode()), 4096) // The first release's limit.
		var heard presence.Report
		must(t, json.Unmarshal(p.Encode(), &heard))
		for _, c := range heard.Caches {
			told[c.Name] += fmt.Sprint(c.L1Hits, c.Misses, c.Loads)
		}
	}
	delete(told, "busy")
	equal(t, "caches", len(told), caches)
	for name, got := range told {
		equal(t, name, got, "1 map[never-loaded:1] 1")
	}
}

package scenarios

import (
	"errors"
	"testing"
	"time"

	"github.com/knell/knell"
)

// Guards 2 and 3 are with the other races of a load, in scenarios_test.go, and
// guard 8 is tested in the coherence package.

func TestGuard1MissingStampOrHeadKillsEntries(t *testing.T) {
	t.Parallel()
	losses := map[string]func(*fleet, *node){
		"tag invalidated":     func(f *fleet, a *node) { must(f.t, a.client.InvalidateTags(f.ctx, "brand:7")) },
		"tag stamp evicted":   func(f *fleet, _ *node) { f.evict("t:brand:7") },
		"cache stamp evicted": func(f *fleet, _ *node) { f.evict("c:product") },
		"head evicted":        func(f *fleet, _ *node) { f.evict("head") },
		"head damaged":        func(f *fleet, _ *node) { must(f.t, f.rdb.Set(f.ctx, testPrefix+"head", "?", 0).Err()) },
	}
	for name, lose := range losses {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(), f.join()
			f.db.put(1, "old", "brand:7")
			a.expect(1, "old", knell.FromLoader)
			f.db.put(1, "new", "brand:7")
			lose(f, a)
			equal(t, "entries left in Redis", f.rdb.Exists(f.ctx, testPrefix+"e:product:1").Val(), 1)
			b.expect(1, "new", knell.FromLoader)
		})
	}
}

func TestGuard4LateReplyIsNotInstalled(t *testing.T) {
	t.Parallel()
	ways := map[string]func(*fleet, *node) error{
		"key":     func(f *fleet, n *node) error { return n.Invalidate(f.ctx, 1) },
		"tag":     func(f *fleet, n *node) error { return n.client.InvalidateTags(f.ctx, "brand:7") },
		"request": func(f *fleet, _ *node) error { return f.publisher().InvalidateTags(f.ctx, "brand:7") },
	}
	for name, invalidate := range ways {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(), f.join()
			f.db.put(1, "old", "brand:7")
			a.expect(1, "old")

			// The second MGET, for the tag's stamp, is the last that the read makes.
			b.redis.on(command("mget"), func(send func() error) error { return send() })
			g := b.redis.holdReply(t, command("mget"))
			late := b.start(1)
			g.await()
			f.db.put(1, "new", "brand:7")
			must(t, invalidate(f, a))
			b.sync()
			g.open()
			late.expect("old")
			b.expect(1, "new", knell.FromLoader)
		})
	}
}

func TestLateFillReplyIsNotInstalled(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old", "brand:7")
	g := a.redis.holdReply(t, f.script("fill"))
	late := a.start(1)
	g.await()
	f.db.put(1, "new", "brand:7")
	must(t, b.client.InvalidateTags(f.ctx, "brand:7"))
	a.sync()
	g.open()
	late.expect("old")
	a.expect(1, "new", knell.FromLoader)
}

func TestGuard5JoinerDoesNotTakeAnOlderLoad(t *testing.T) {
	t.Parallel()
	failure := errors.New("the source is down")
	results := map[string]func(*table){
		"value":     func(*table) {},
		"not found": func(db *table) { db.fail(knell.ErrNotFound) },
		"error":     func(db *table) { db.fail(failure) },
	}
	for name, prepare := range results {
		t.Run(name, func(t *testing.T) {
			// Without Redis to refuse the fill, and with a tag that the loader has
			// yet to declare, only guard 5 can tell that the load is too old.
			db := newTable()
			a := lone(t, db)
			prepare(db)
			db.put(1, "old", "brand:7")
			g := db.hold(t, 1)
			first := a.start(1)
			g.await()

			db.fail(nil)
			db.put(1, "new", "brand:7")
			must(t, a.client.InvalidateTags(a.ctx, "brand:7"))
			second := a.joinFetch(1)
			g.open()
			second.expect("new")
			if item, err := first.wait(); item.Value == "new" {
				t.Fatalf("the first caller did not get its own load's result: %v, %v", item, err)
			}
		})
	}
}

func TestJoinerWithoutALeaseLoadsAgain(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join()
	a.cutRedis()
	f.db.put(1, "old")
	g := f.db.hold(t, 1)
	first := a.start(1)
	g.await()

	f.db.put(1, "new")
	must(t, b.Invalidate(f.ctx, 1))
	a.pause()
	second := a.joinFetch(1)
	g.open()
	first.expect("old")
	second.expect("new")
}

func TestGetAfterInvalidationDoesNotWaitForAnOlderLoad(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join(withOptions(func(o *knell.Options[int, string]) { o.FleetWait = time.Hour }))
	g := f.db.hold(t, 1)
	first := b.start(1)
	g.await()

	f.db.put(1, "new")
	must(t, a.Invalidate(f.ctx, 1))
	b.sync()
	b.expect(1, "new", knell.FromLoader)
	g.open()
	_, err := first.wait()
	wantErr(t, err, knell.ErrNotFound)
	b.expect(1, "new", knell.FromL1)
	a.expect(1, "new", knell.FromL2)
}

func TestGuard6LapsedLeaseIsNotServed(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join()
	f.db.put(1, "old")
	f.db.put(2, "kept")
	a.expect(1, "old")
	a.expect(2, "kept")
	f.db.put(1, "new")
	must(t, b.Invalidate(f.ctx, 1))

	a.pause()
	equal(t, "value after the pause", a.get(1), "new")
	a.expect(2, "kept", knell.FromL1)
}

func TestGuard7LeaseRunsFromBeforeTheHeadWasRequested(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join()
	f.db.put(1, "old")
	a.expect(1, "old")

	// The head is read before the invalidation, and arrives more than half a
	// lease after it. Then the rest of the lease passes.
	g := a.redis.holdReply(t, f.script("renew"))
	synced := make(chan error, 1)
	go func() { synced <- a.client.Sync(f.ctx) }()
	g.await()
	f.db.put(1, "new")
	must(t, b.Invalidate(f.ctx, 1))
	a.in.Clock.Skip(testStaleness * 2 / 3)
	g.open()
	must(t, <-synced)
	a.in.Clock.Skip(testStaleness / 3)

	equal(t, "value a lease after the invalidation", a.get(1), "new")
}

func TestLeaseStartsOnlyAfterCatchingUp(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	f.db.put(1, "new")
	must(t, b.Invalidate(f.ctx, 1))

	a.pause()
	g := a.redis.holdReply(t, command("xrange"))
	read := a.start(1)
	g.await()
	equal(t, "leased while replaying the log", a.client.Stats().Leased, false)
	g.open()
	read.expect("new")
}

func TestLateReplyFromAnotherEpochIsNotInstalled(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	g := b.redis.holdReply(t, command("mget"))
	late := b.start(1)
	g.await()

	f.db.put(1, "new")
	must(t, f.rdb.FlushAll(f.ctx).Err())
	b.sync()
	g.open()
	late.expect("old")
	b.expect(1, "new", knell.FromLoader)
}

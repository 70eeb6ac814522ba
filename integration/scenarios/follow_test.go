package scenarios

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

// A fifth of it passes between two questions for a proof, while the bound holds.
const testMaxLag = 20 * time.Minute

var following = withOptions(func(o *knell.Options[int, string]) { o.Follow, o.MaxLag = "main", testMaxLag })

// follower gives proofs for the source "main", which has no log: tests invalidate for it.
type follower struct {
	*node
	stop func()
}

func (n *node) follow() *follower {
	ctx, cancel := context.WithCancel(n.ctx)
	var running sync.WaitGroup
	in := n.in
	wanted := in.ProofWanted("main")
	in.Prove("main", time.Now())
	running.Go(func() {
		beat := time.NewTicker(50 * time.Millisecond)
		defer beat.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-wanted:
			case <-beat.C:
			}
			in.Prove("main", time.Now())
		}
	})
	f := &follower{n, func() { cancel(); running.Wait() }}
	n.t.Cleanup(f.stop)
	return f
}

func (n *node) syncSource() {
	n.t.Helper()
	must(n.t, n.client.SyncSource(n.ctx, "main"))
}

// die closes the follower, and lets MaxLag pass for some readers and for its last proof.
func (f *fleet) die(fo *follower, readers ...*node) {
	f.t.Helper()
	fo.stop()
	must(f.t, fo.client.Close())
	f.evict("source:main")
	for _, n := range readers {
		n.in.Clock.Skip(testMaxLag)
		n.sync()
	}
}

// impatient keeps a read's one wait for a proof short.
var impatient = withConfig(func(cfg *knell.Config) { cfg.Timeout = 2 * time.Second })

func TestCachesLoadWhileTheFollowerIsDeadAndRecover(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	fo := f.join(withPartitions(4)).follow()
	a, plain := siteOn(f.join(withPartitions(4), following, impatient)), siteOn(f.join(withPartitions(4), impatient))
	f.db.put(1, "old")
	a.syncSource()
	a.shows(1, "old", knell.FromLoader)
	a.expect(1, "old", knell.FromL1)
	a.shows(1, "old", knell.FromL1)
	// This instance has no cache that follows, but the page says what it rests on.
	plain.syncSource()
	plain.shows(1, "old", knell.FromL2)
	plain.shows(1, "old", knell.FromL1)

	f.die(fo, a.node, plain.node)
	f.db.put(1, "new")
	for range 2 {
		a.expect(1, "new", knell.FromLoader)
		a.shows(1, "new", knell.FromLoader)
	}
	plain.lacks(1)
	plain.expect(1, "old", knell.FromL2)

	fo = f.join(withPartitions(4)).follow()
	must(t, fo.Clear(f.ctx))
	a.syncSource()
	a.shows(1, "new", knell.FromLoader)
	a.shows(1, "new", knell.FromL1)
	a.expect(1, "new", knell.FromL1)
}

func TestStaleValueIsNotServedBeyondMaxLag(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	fo, n := f.join().follow(), f.join(following, impatient, withOptions(func(o *knell.Options[int, string]) { o.StaleIfError = 10 * time.Hour }))
	f.db.put(1, "old")
	n.syncSource()
	n.get(1)
	must(t, n.Expire(f.ctx, 1))
	f.die(fo, n)
	f.db.fail(context.DeadlineExceeded)
	_, err := n.Get(f.ctx, 1)
	wantErr(t, err, context.DeadlineExceeded)
}

func TestSyncSourceWorksWithEitherServerDown(t *testing.T) {
	t.Parallel()
	for name, cut := range map[string]func(*node){"neither": func(*node) {}, "Redis": (*node).cutRedis, "NATS": (*node).cutNATS} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			fo, n := f.join(withPartitions(4)).follow(), f.join(withPartitions(4), following)
			f.db.put(1, "old")
			f.db.put(2, "other")
			n.syncSource()
			n.get(1)
			n.get(2)
			cut(fo.node)
			cut(n)
			for _, value := range []string{"new", "newer"} {
				f.db.put(1, value)
				must(t, fo.Invalidate(f.ctx, 1))
				n.syncSource()
				n.expect(1, value, knell.FromLoader)
				n.expect(1, value, knell.FromL1)
				n.expect(2, "other", knell.FromL1)
			}
		})
	}
}

func TestFollowerInAProcessWithoutServers(t *testing.T) {
	t.Parallel()
	db := newTable()
	n := lone(t, db, following)
	db.put(1, "old")
	n.expect(1, "old", knell.FromLoader)
	n.expect(1, "old", knell.FromLoader)
	fo := n.follow()
	n.syncSource()
	n.expect(1, "old", knell.FromL1)

	fo.stop()
	waited := make(chan error)
	go func() { waited <- n.client.SyncSource(n.ctx, "other") }()
	must(t, n.client.Close())
	wantErr(t, <-waited, knell.ErrClosed)
}

func TestFollowedHitDoesNotAllocate(t *testing.T) {
	db := newTable()
	n := lone(t, db, following)
	db.put(1, "old")
	n.in.Prove("main", time.Now())
	n.get(1)
	equal(t, "allocations", testing.AllocsPerRun(100, func() { _, _ = n.Get(n.ctx, 1) }), 0)
}

func TestFollowOptionsAreChecked(t *testing.T) {
	t.Parallel()
	n := lone(t, newTable())
	for _, opts := range []knell.Options[int, string]{
		{MaxLag: time.Second}, {Follow: "main", MaxLag: time.Millisecond}, {Follow: "a.b"}, {Follow: "main", Immutable: true},
	} {
		_, err := knell.New(n.client, "other", opts)
		wantErr(t, err, knell.ErrInvalid)
	}
	wantErr(t, n.client.SyncSource(testenv.Context(t), ""), knell.ErrInvalid)
}

func TestJoinerDoesNotTakeAnL2ReadFromBeforeTheBoundLapsed(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	maxLag := withOptions(func(o *knell.Options[int, string]) { o.Follow, o.MaxLag = "main", 2*testStaleness })
	fo, n := f.join(withoutNATS).follow(), f.join(withoutNATS, maxLag)
	f.db.put(1, "old")
	fo.expect(1, "old")
	n.syncSource()
	fo.stop()
	f.evict("source:main")
	f.db.put(1, "new")

	// The first read finds the bound holding, and waits for a lease. The bound lapses meanwhile.
	n.in.Clock.Skip(testStaleness * 7 / 4)
	g := n.redis.holdReply(t, f.script("renew"))
	first := n.start(1)
	g.await()
	n.in.Clock.Skip(testStaleness / 2)
	joiner := n.joinFetch(1)
	g.open()
	joiner.expect("new")
	_, err := first.wait()
	must(t, err)
}

package scenarios

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

var strict = withConfig(func(cfg *knell.Config) { cfg.Strict = true })

// joinStrict returns instances whose registry is older than a lease. Since their
// lease is an hour, an Invalidate that returns has not waited one out.
func (f *fleet) joinStrict(n int) (nodes []*node) {
	for range n {
		nodes = append(nodes, f.join(strict))
	}
	nodes[0].pause()
	for _, n := range nodes {
		n.sync()
	}
	return nodes
}

// stillWaiting checks that an Invalidate commits and then does not return.
func stillWaiting(t *testing.T, f *fleet, n *node, meanwhile func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	done := make(chan error, 1)
	before := n.in.Guard.Begin(0).Position
	go func() { done <- n.Invalidate(ctx, 1) }()
	testenv.Eventually(t, "the commit", func() bool { return n.in.Guard.Begin(0).Position != before })
	meanwhile()
	cancel()
	wantErr(t, <-done, context.Canceled)
}

func TestStrictReturnsOnceEveryInstanceHasApplied(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := f.joinStrict(4)
	for i := range 50 {
		value, sender := fmt.Sprint("v", i), nodes[i%len(nodes)]
		f.db.put(1, value, "brand:7")
		switch i % 3 {
		case 0:
			must(t, sender.Invalidate(f.ctx, 1))
		case 1:
			must(t, sender.client.InvalidateTags(f.ctx, "brand:7"))
		default:
			must(t, sender.Set(f.ctx, 1, value, knell.WithTags("brand:7")))
		}
		for _, n := range nodes {
			equal(t, "value", n.get(1), value)
			n.expect(1, value, knell.FromL1)
		}
	}
}

func TestStrictWaitsForAnInstanceThatHasNotHeard(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := f.joinStrict(3)
	nodes[2].cutNATS()
	stillWaiting(t, f, nodes[0], func() {
		nodes[1].until("the event to arrive", func(s knell.Stats) bool { return s.Events == 1 })
		nodes[0].sync()
	})
}

func TestStrictWaitsALeaseForALostRegistry(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := f.joinStrict(2)
	f.evict("leases")
	stillWaiting(t, f, nodes[0], nodes[0].sync)
	// The registry is back, and too young to be complete.
	stillWaiting(t, f, nodes[0], nodes[0].sync)
}

func TestStrictDoesNotWaitForAClosedInstance(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := f.joinStrict(3)
	must(t, nodes[1].client.Close())
	must(t, nodes[0].Invalidate(f.ctx, 1))

	// This one closes after the sender has found it registered.
	g := nodes[0].redis.holdReply(t, f.script("invalidate"))
	done := make(chan error, 1)
	go func() { done <- nodes[0].Invalidate(f.ctx, 1) }()
	g.await()
	must(t, nodes[2].client.Close())
	g.open()
	must(t, <-done)
}

func TestStrictOutwaitsAndPrunesADeadInstance(t *testing.T) {
	f := newFleet(t)
	a, dead := f.join(strict, ticking(300*time.Millisecond)), f.join(strict, ticking(300*time.Millisecond))
	f.db.put(1, "old")
	dead.expect(1, "old")
	dead.cutNATS()
	dead.cutRedis()

	f.db.put(1, "new")
	must(t, a.Invalidate(f.ctx, 1))
	dead.expect(1, "new", knell.FromLoader)
	testenv.Eventually(t, "the registration to be pruned", func() bool {
		return !f.rdb.HExists(f.ctx, testPrefix+"leases", dead.in.ID()).Val()
	})
}

func TestStrictWithRedisDown(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	nodes := f.joinStrict(2)
	a, b := nodes[0], nodes[1]
	f.db.put(1, "old")
	a.expect(1, "old")
	a.cutRedis()
	a.pause()
	a.expect(1, "old", knell.FromLoader)
	a.expect(1, "old", knell.FromLoader)

	f.db.put(1, "new")
	wantErr(t, a.Invalidate(f.ctx, 1), knell.ErrUnavailable)
	b.sync()
	b.expect(1, "new", knell.FromLoader)
}

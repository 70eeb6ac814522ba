package scenarios

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

// overruns watches the three ways in which an instance says that it is over capacity.
type overruns struct {
	log    logBuffer
	reader *sdkmetric.ManualReader
}

func (o *overruns) attach(p *plan) {
	cfg := &p.config
	o.log.attach(cfg)
	o.reader = sdkmetric.NewManualReader()
	cfg.Namespace, cfg.MeterProvider = testNamespace, sdkmetric.NewMeterProvider(sdkmetric.WithReader(o.reader))
}

func (o *overruns) want(n *node, consequence string) {
	n.t.Helper()
	count := n.client.Stats().Overruns
	equal(n.t, "overruns were counted", count > 0, true)
	equal(n.t, "the metric", collect(n.t, o.reader)["knell.overruns knell.namespace=shop"], count)
	o.log.want(n.t, "over capacity: "+consequence)
}

// slowLoad has something happen while key 1 loads.
func (n *node) slowLoad(db *table, meanwhile func()) {
	n.t.Helper()
	db.put(1, "slow")
	g := db.hold(n.t, 1)
	read := n.start(1)
	g.await()
	meanwhile()
	g.open()
	read.expect("slow")
}

func keysIn(d time.Duration) burst {
	return burst{names: limits.NamesIn(d), invalidate: (*knell.Client).InvalidateKeys}
}

// On fake time, so that a short LoadTimeout does not end the load.
func TestLoadIsKeptUpToCapacityAndSaysSoBeyond(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const loadTimeout = 2 * time.Second
		db, seen := newTable(), &overruns{}
		n := lone(t, db, seen.attach, withOptions(func(o *knell.Options[int, string]) { o.LoadTimeout = loadTimeout }))
		n.slowLoad(db, func() { keysIn(loadTimeout).send(n) })
		n.expect(1, "slow", knell.FromL1)
		equal(t, "overruns within capacity", n.client.Stats().Overruns, 0)

		must(t, n.Invalidate(n.ctx, 1))
		n.slowLoad(db, func() {
			keysIn(loadTimeout).send(n)
			db.put(2, "half as slow")
			g := db.hold(t, 2)
			later := n.start(2)
			g.await()
			keysIn(loadTimeout).send(n)
			g.open()
			later.expect("half as slow")
		})
		seen.want(n, "a slow load may go uncached")
		// It costs only the load that spanned more names than the bound.
		n.expect(2, "half as slow", knell.FromL1)
		n.expect(1, "slow", knell.FromLoader)
		n.expect(1, "slow", knell.FromL1)
	})
}

func TestEventsBeyondCapacityAreReported(t *testing.T) {
	t.Parallel()
	f, seen := newFleet(t), &overruns{}
	a := f.join(seen.attach)
	f.warm(f.join(), 1)
	// It stands for a load with a short LoadTimeout, which no real one would outlast here.
	defer a.in.Guard.Hold(0, time.Millisecond).Release()
	keysIn(time.Second).send(f.join())
	a.sync()
	seen.want(a, "a slow load may go uncached")
	a.expect(0, "old", knell.FromL2)
}

func TestLoadOlderThanTheTombstonesIsReported(t *testing.T) {
	t.Parallel()
	f, seen := newFleet(t), &overruns{}
	few := withTuning(func(t *instance.Tuning) { t.Tombstones = 100 })
	a, sender := f.join(few, withoutNATS, seen.attach), f.join(few)
	a.slowLoad(f.db, func() { keysIn(10 * time.Millisecond).send(sender) })
	seen.want(a, "a load went uncached")
	a.expect(1, "slow", knell.FromLoader)
	a.expect(1, "slow", knell.FromL1)
}

func TestTooManyInvalidationsWaitingForRedisAreReported(t *testing.T) {
	t.Parallel()
	f, seen := newFleet(t), &overruns{}
	a := f.join(withoutNATS, seen.attach)
	f.warm(a, 2)
	a.cutRedis()
	f.db.put(1, "new")
	unsent := keysIn(3 * time.Second)
	unsent.invalidate = func(c *knell.Client, ctx context.Context, keys ...string) error {
		wantErr(t, c.InvalidateKeys(ctx, keys...), knell.ErrUnavailable)
		return nil
	}
	unsent.send(a, "product:1")
	seen.want(a, "a partition will be cleared")

	a.healRedis()
	f.join().expect(1, "new", knell.FromLoader)
}

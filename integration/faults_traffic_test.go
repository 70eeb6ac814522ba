//go:build unix

package integration

import (
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/verify"
)

const (
	redisTrip, natsTrip = 50 * time.Millisecond, 20 * time.Millisecond

	// trafficBound leaves the witness room for those round trips on a busy machine.
	trafficBound = 2 * time.Second

	// judgedSlowLoads is how many a run waits for, for each instance.
	judgedSlowLoads = 4
	judgedWithin    = 15 * time.Second
	// behindOneIn is the share of the unrelated names that may fall behind, as
	// while the backlog of a stall drains.
	behindOneIn = 10
)

// traffic is a storm of unrelated invalidations from one of two processes, on
// distant servers.
type traffic struct {
	partitions int
	// names is the rate in each mode, and batch the number in each call.
	names float64
	batch int
	// slowLoad is how long a slow load runs while those names go by.
	slowLoad time.Duration
	// quietReads is how many a run waits to have judged, for each instance.
	quietReads int64
	// mustKeepUp fails a run on a machine that is too slow for it.
	mustKeepUp bool
}

// TestTraffic is not parallel: it needs the cores, or the witness excuses everything.
// Each of its calls reaches every partition, and a slow load sees 8,000 names.
func TestTraffic(t *testing.T) {
	traffic{partitions: 16, names: 2000, batch: 200, slowLoad: 4 * time.Second, quietReads: 100}.test(t, bounded)
}

// test gives each run a fleet of its own, so that one's backlog cannot fail the next.
func (tr traffic) test(t *testing.T, m mode) {
	for _, fault := range tr.faults(m) {
		t.Run(fault.name, func(t *testing.T) {
			f := startFleet(t, singleServers(t), tr.plan(m))
			f.inject(fault)
			f.leave()
		})
	}
}

func (tr traffic) plan(m mode) plan {
	// A Clear would void the slow loads that a run waits for.
	load := Load{Workload: verify.Workload{Reads: 300, Writes: 2, SlowLoad: tr.slowLoad, NoClear: true}}
	return plan{processes: 2, partitions: tr.partitions, bound: trafficBound, modes: []mode{m}, load: load}
}

func (tr traffic) faults(m mode) []fault {
	faults := []fault{
		{"healthy", func(f *fleet) { tr.run(f, knell.Healthy) }},
		{"nats-down", func(f *fleet) { tr.run(f, knell.NATSDown, natsServer) }},
	}
	if m == bounded { // Strict promises no hit without Redis.
		faults = append(faults, fault{"redis-down", func(f *fleet) { tr.run(f, knell.RedisDown, redisServer) }})
	}
	return faults
}

func (tr traffic) run(f *fleet, state knell.State, down ...Server) {
	a, b := f.procs[0], f.procs[1]
	for _, p := range f.procs {
		p.redis.Delay(link.Both, redisTrip/2)
		p.nats.Delay(link.Both, natsTrip/2)
		for _, s := range down {
			p.linkTo(s).Cut(link.Both)
		}
	}
	f.untilState(state, f.procs...)
	before, storm := f.counts(), f.load
	storm.Unrelated, storm.UnrelatedBatch = tr.names, tr.batch
	f.work(storm, a)
	f.work(f.load, b) // So that no slow load that is judged began before the storm.
	f.stage(invalidation(b, succeeds, succeeds))

	c, enough := tr.untilJudged(f, before)
	f.readReserved() // By now the staged write is due.
	switch all := c.Unrelated + c.UnrelatedBehind; {
	case c.Unrelated == 0, tr.mustKeepUp && c.UnrelatedBehind > all/behindOneIn:
		f.t.Errorf("%d of %d unrelated names failed or fell behind", c.UnrelatedBehind, all)
	case !enough && tr.mustKeepUp:
		f.t.Errorf("the machine was too slow for most of the time: %+v", c)
	case !enough:
		f.t.Logf("the machine was so slow that few misses could be judged: %+v", c)
	}
	for _, p := range f.procs {
		p.heal(false)
	}
}

// untilJudged returns the counts since before, once the witness has let enough
// reads and slow loads be judged, or has had plenty of time for that.
func (tr traffic) untilJudged(f *fleet, before verify.Counts) (c verify.Counts, enough bool) {
	instances := int64(len(f.procs))
	for giveUp := time.Now().Add(tr.slowLoad + judgedWithin); !enough && time.Now().Before(giveUp); time.Sleep(100 * time.Millisecond) {
		c = f.counts().Since(before)
		enough = c.QuietReads >= instances*tr.quietReads && c.SlowLoads >= instances*judgedSlowLoads
	}
	return c, enough
}

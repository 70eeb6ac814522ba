//go:build unix

package integration

import (
	"flag"
	"maps"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/verify"
)

var (
	soakFaults = flag.Int("faults", 500, "faults that TestSoakFaults must inject")
	soakReads  = flag.Int64("reads", 100e6, "reads that TestSoakFaults must check")
	soakLimit  = flag.Duration("limit", 40*time.Minute, "time after which TestSoakFaults gives up")
)

func soak(t *testing.T) {
	if os.Getenv("KNELL_SOAK") != "1" {
		t.Skip("it takes minutes; ./task soak runs it")
	}
	t.Logf("-seed %d", *seed)
}

// tally is what the fleets of a soak have done together.
type tally struct {
	mu       sync.Mutex
	faults   map[string]int
	injected int
	counts   verify.Counts
}

// inject counts a fault and its reads, also if it fails.
func (s *tally) inject(f *fleet, suite string, fault fault) {
	before := f.counts()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.faults[suite+"/"+fault.name]++
		s.injected++
		s.counts = s.counts.Plus(f.counts().Since(before))
	}()
	if f.inject(fault); f.t.Failed() {
		f.t.FailNow() // The next fault would replace the timeline.
	}
}

func (s *tally) enough() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.injected >= *soakFaults && s.counts.Reads >= *soakReads
}

// TestSoakFaults runs the fault suite over and over on fleets that stay up, so
// that each fault meets whatever the earlier ones left.
func TestSoakFaults(t *testing.T) {
	soak(t)
	single := suite{name: "single", servers: singleServers}
	for _, s := range singleSuites {
		single.faults = append(single.faults, s.faults...)
	}
	fleets := slices.Concat(clusteredSuites, []suite{noINFOSuite}, slices.Repeat([]suite{single}, 5))
	total, began := &tally{faults: make(map[string]int)}, time.Now()
	done := func() bool { return total.enough() || time.Since(began) > *soakLimit }
	var running sync.WaitGroup
	for i, s := range fleets {
		run := func(t *testing.T) {
			p := plan{bound: s.bound, load: Load{Workload: verify.Workload{Reads: 6000, Writes: 2, SlowLoad: slowLoad}}}
			if i == len(fleets)-1 {
				p.partitions = 3 // So that the faults of single servers also meet half-done tags.
			}
			f := startFleet(t, s.servers(t), p)
			for {
				for _, n := range f.rng.Perm(len(s.faults)) {
					if done() {
						f.leave()
						return
					}
					total.inject(f, s.name, s.faults[n])
				}
			}
		}
		// Not t.Parallel, whose limit would keep some fleets from ever starting.
		// A fleet that fails has failed the soak; the next only looks for more.
		running.Go(func() {
			for n := 0; n < 5 && !done(); n++ {
				t.Run(s.name, run)
			}
		})
	}
	running.Wait()

	for _, name := range slices.Sorted(maps.Keys(total.faults)) {
		t.Logf("%4d %s", total.faults[name], name)
	}
	t.Logf("%d faults on %d fleets in %v: %+v", total.injected, len(fleets), time.Since(began).Round(time.Second), total.counts)
	if !total.enough() {
		t.Errorf("want %d faults and %d reads", *soakFaults, *soakReads)
	}
}

// TestSoakTraffic adds to [TestTraffic] what is too much for the race detector. It
// is apart from TestSoakFaults, whose fleets leave no core for it.
func TestSoakTraffic(t *testing.T) {
	soak(t)
	for _, run := range []struct {
		name string
		traffic
	}{
		{"many-calls", traffic{partitions: 16, names: 2500, batch: 25, slowLoad: 4 * time.Second, quietReads: 100}},
		{"most-names", traffic{partitions: 16, names: 20_000, batch: 200, slowLoad: 10 * time.Second, quietReads: 250}},
		// One log takes every event, and a replay has to keep up with it.
		{"many-events", traffic{partitions: 1, names: 6000, batch: 1, slowLoad: 4 * time.Second, quietReads: 250}},
	} {
		run.mustKeepUp = true
		for _, m := range []mode{bounded, strict} {
			t.Run(run.name+"/"+m.String(), func(t *testing.T) { run.test(t, m) })
		}
	}
}

// TestSoakHitRate compares the share of reads that L1 answers in an outage with
// that of a healthy fleet. Each time counts from the cut, before anyone knows of it.
func TestSoakHitRate(t *testing.T) {
	soak(t)
	const period, tolerance = 20 * time.Second, 5
	f := startFleet(t, singleServers(t), plan{keys: 1000, load: Load{Workload: verify.Workload{Reads: 5000, Writes: 20}}})
	measure := func(name string) (percent [2]float64) {
		lookups := func() (hits, all [2]int64) {
			for _, p := range f.procs {
				for m, s := range p.status() {
					for _, c := range s.Caches {
						hits[m], all[m] = hits[m]+c.L1Hits, all[m]+c.L1Hits+c.L2Hits+c.Misses
					}
				}
			}
			return hits, all
		}
		hitsBefore, allBefore := lookups()
		time.Sleep(period)
		hits, all := lookups()
		for _, m := range f.modes {
			reads := all[m] - allBefore[m]
			percent[m] = 100 * float64(hits[m]-hitsBefore[m]) / float64(reads)
			t.Logf("%-11s %-7v %.1f%% of %d reads from L1", name, m, percent[m], reads)
		}
		return percent
	}
	f.converge()
	f.work(f.load, f.procs...)
	time.Sleep(period / 4) // It starts with every key in L1, which would flatter it.
	healthy := measure("healthy")

	for down, state := range map[Server]knell.State{redisServer: knell.RedisDown, natsServer: knell.NATSDown} {
		for _, p := range f.procs {
			p.linkTo(down).Cut(link.Both)
		}
		rate := measure(string(down) + " down")
		f.untilState(state, f.procs...)
		for _, m := range f.modes {
			// Strict turns L1 off without Redis, by design.
			if kept := m == bounded || down == natsServer; kept && !(rate[m] >= healthy[m]-tolerance) {
				t.Errorf("%s down, %v: more than %d points below healthy", down, m, tolerance)
			}
		}
		f.mend(f.procs...)
		f.converge()
		f.work(f.load, f.procs...)
	}
	f.leave()
}

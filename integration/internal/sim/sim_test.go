package sim

import (
	"flag"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// ciSeeds take about a minute on two cores.
const ciSeeds = 300

var (
	seeds    = flag.Uint64("seeds", ciSeeds, "how many seeds to run")
	first    = flag.Uint64("seed", 1, "the first seed")
	traced   = flag.Bool("trace-steps", false, "print every input and effect")
	failures = flag.Int("failures", 1, "stop after this many seeds have failed")
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(800) // A run's heap is small, and nearly all garbage.
	os.Exit(m.Run())
}

func TestFleetsKeepThePromises(t *testing.T) {
	if sum, ran := runSeeds(t, Draw, *seeds); ran >= ciSeeds &&
		(sum.Hits < sum.Reads/2 || sum.Calm < sum.Reads/4 || sum.Derived < sum.Reads/20 || sum.Excused > sum.Reads/1000) {
		t.Error("the judges had too little to judge, or excused too much")
	}
}

// A third as many worlds are run again with a followed database. Many of them split
// the network on purpose, which excuses more reads from promise 3, and none from promise 8.
func TestFollowedFleetsKeepThePromises(t *testing.T) {
	if sum, ran := runSeeds(t, DrawFollowed, (*seeds+2)/3); ran >= ciSeeds/3 &&
		(sum.Followed < sum.Reads/4 || sum.Bounded < 50*ran || sum.Excused > sum.Reads/200) {
		t.Error("the judges had too little to judge, or excused too much")
	}
}

func runSeeds(t *testing.T, draw func(uint64) World, seeds uint64) (sum Tally, ran int) {
	var trace io.Writer
	if *traced {
		trace = os.Stdout
	}
	var (
		next      atomic.Uint64
		mu        sync.Mutex
		simulated time.Duration
		failed    int
		workers   sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for more := true; more; {
				n := next.Add(1) - 1
				if n >= seeds {
					return
				}
				r := Run(draw(*first+n), trace)
				mu.Lock()
				if r.Violation != nil {
					failed++
					t.Errorf("%v\n\nto replay: ./task sim -- -seed %d -seeds 1 -trace-steps", r.Violation, *first+n)
				}
				sum.add(r.Tally)
				ran, simulated, more = ran+1, simulated+r.Simulated, failed < *failures
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	t.Logf("%d seeds, %v simulated: %+v", ran, simulated.Round(time.Second), sum)
	return sum, ran
}

// In these worlds leases lapse one after another under a read. A change to the draw needs new seeds.
func TestReadWaitsOnceForAllItsLeases(t *testing.T) {
	for _, seed := range []uint64{352, 1044, 1093, 1606, 1791, 1832, 2331} {
		if r := Run(Draw(seed), nil); r.Violation != nil {
			t.Error(r.Violation)
		}
	}
}

// In this world an instance gets a request though every question about the stream fails, and no other reaches Redis.
func TestRequestHoldsBeforeTheStreamIsKnown(t *testing.T) {
	if r := Run(DrawFollowed(341), nil); r.Violation != nil {
		t.Error(r.Violation)
	}
}

// In this world a reader without NATS stays on one shard's old primary, while another shard has the proofs.
func TestProofsDoNotCoverAnOldPrimary(t *testing.T) {
	if r := Run(DrawFollowed(596), nil); r.Violation != nil {
		t.Error(r.Violation)
	}
}

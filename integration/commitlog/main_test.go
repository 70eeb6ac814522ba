//go:build unix

package commitlog

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

var (
	seed     = flag.Uint64("seed", rand.Uint64N(1e9), "seed of the workloads, and of the faults' timing")
	mutate   = flag.Bool("mutate", false, "build the package with each mutation, and expect violations")
	soakTime = flag.Duration("soak-time", 3*time.Minute, "time after which the soak starts no further round")
)

func TestMain(m *testing.M) {
	logging.Disable() // go-redis would print each failed dial.
	if config := os.Getenv(followerEnv); config != "" {
		fmt.Fprintln(os.Stderr, serveFollower(config))
		os.Exit(1)
	}
	// A fleet takes a quarter of a core. The command line still overrides this.
	if err := flag.Set("test.parallel", "3"); err != nil {
		panic(err)
	}
	testenv.Main(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (s scenario) run(t *testing.T, seed uint64) verify.Counts {
	f := newFleet(t, s.setup, seed)
	for _, fault := range s.faults {
		if f.check(fault); t.Failed() {
			return f.source.Counts()
		}
	}
	c := f.source.Counts()
	if f.judge("in all", c); c.Syncs == 0 {
		t.Error("SyncSource never succeeded")
	}
	return c
}

func TestCommitLog(t *testing.T) {
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			s.run(t, *seed)
		})
	}
}

func needSoak(t *testing.T) {
	if os.Getenv("KNELL_SOAK") != "1" {
		t.Skip("takes minutes; run ./task soak PART=CommitLog")
	}
}

// Rounds differ in the kind of slot and in the mode.
func TestSoakCommitLog(t *testing.T) {
	needSoak(t)
	var mu sync.Mutex
	var total verify.Counts
	began, faults := time.Now(), 0
	for round := uint64(0); time.Since(began) < *soakTime && !t.Failed(); round++ {
		t.Run(fmt.Sprint("round ", round), func(t *testing.T) {
			for _, s := range scenarios {
				s.permanentSlot, s.strict = s.permanentSlot != (round%2 == 1), round%4 >= 2
				t.Run(s.name, func(t *testing.T) {
					t.Parallel()
					c := s.run(t, *seed+round)
					mu.Lock()
					defer mu.Unlock()
					total, faults = total.Plus(c), faults+len(s.faults)
				})
			}
		})
	}
	t.Logf("%d faults in %v: %s", faults, time.Since(began).Round(time.Second), summary(total))
}

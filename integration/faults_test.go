//go:build unix

package integration

import (
	"slices"
	"testing"
	"time"
)

// fault breaks something, shows that the fleet felt it, and mends it. It leaves
// the servers as it found them, so that the soak can run it again.
type fault struct {
	name   string
	inject func(*fleet)
}

// suite is a set of faults and the servers that they need.
type suite struct {
	name    string
	servers func(*testing.T) *servers
	bound   time.Duration
	faults  []fault
}

// stragglerBound leaves a busy machine time to announce a retired epoch. Until
// that arrives, an instance on the old primary is promised nothing.
const stragglerBound = 2 * time.Second

var (
	clusteredSuites = []suite{
		{"sentinel", sentinelServers, stragglerBound, sentinelFaults},
		{"cluster", clusterServers, 0, clusterFaults},
		{"nats-cluster", natsClusterServers, 0, []fault{{"leader-loss", loseStreamLeaders}}},
	}
	noINFOSuite  = suite{"no-info", serversWithoutINFO, 0, noINFOFaults}
	singleSuites = []suite{
		{"processes", singleServers, 0, processFaults},
		{"nats", singleServers, 0, natsFaults},
		{"redis", singleServers, 0, redisFaults},
		{"black-holes", singleServers, 0, dropFaults()},
		{"delays", singleServers, 0, delayFaults()},
	}
)

// TestFaults gives each suite one fleet, since starting one costs more than a fault does.
func TestFaults(t *testing.T) {
	t.Parallel()
	for _, s := range slices.Concat(clusteredSuites, singleSuites, []suite{noINFOSuite}) {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			f := startFleet(t, s.servers(t), plan{bound: s.bound})
			for _, fault := range s.faults {
				f.run(fault)
			}
			f.leave()
		})
	}
}

// run injects a fault as a subtest. If that fails, so does the fleet's test.
func (f *fleet) run(fault fault) {
	owner := f.t
	passed := owner.Run(fault.name, func(t *testing.T) {
		f.t, f.rng = t, seeded(t)
		f.inject(fault)
	})
	if f.t = owner; !passed {
		owner.FailNow()
	}
}

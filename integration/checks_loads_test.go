//go:build unix

package integration

import (
	"github.com/knell/knell/internal/verify"
)

// excuseLoads says that the present fault rightly costs loads, in a way that the
// instances' witness cannot see. It holds until the fleet has converged, and so
// is warm again.
//
// Faults that take Redis away call it too: L1 then lasts only while another process
// sends markers promptly. [TestTraffic] and the simulator judge such an outage.
func (f *fleet) excuseLoads() {
	f.notef("loads are excused")
	for _, s := range f.sources {
		f.excuses = append(f.excuses, s.ExcuseLoads())
	}
}

// watchLoads returns a function that judges the misses since now, and ends the excuses.
func (f *fleet) watchLoads() (judge func()) {
	var before []verify.Counts
	for _, s := range f.sources {
		before = append(before, s.Counts())
	}
	return func() {
		f.t.Helper()
		for i, m := range f.modes {
			c := f.sources[i].Counts().Since(before[i])
			f.t.Logf("%v: %d of %d quiet reads missed (%d excused), %d of %d slow loads lost, %d of %d loads needless",
				m, c.QuietMisses, c.QuietReads, c.QuietExcused, c.SlowLost, c.SlowLoads, c.NeedlessLoads, c.Loads)
			f.judgeLoads(m, c)
		}
		for _, over := range f.excuses {
			over()
		}
		f.excuses = nil
	}
}

func (f *fleet) judgeLoads(m mode, c verify.Counts) {
	f.t.Helper()
	for _, excess := range c.Needless(f.processes*f.copies, f.keys) {
		f.t.Errorf("%v: %s", m, excess)
	}
}

func (f *fleet) counts() (all verify.Counts) {
	for _, s := range f.sources {
		all = all.Plus(s.Counts())
	}
	return all
}

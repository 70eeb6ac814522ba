//go:build unix

package integration

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

// No check here depends on speed. Each waits for its evidence, and the only
// fixed waits are for a promise to fall due.

func (f *fleet) eventually(what string, check func() error) {
	f.t.Helper()
	testenv.EventuallyNoError(f.t, what, check)
}

// until polls a condition on each instance of some processes.
func (f *fleet) until(what string, cond func(mode, Status) bool, procs ...*process) {
	f.t.Helper()
	for _, p := range procs {
		f.eventually(what, func() error {
			for i, s := range p.status() {
				if m := f.modes[i%len(f.modes)]; !cond(m, s) {
					return fmt.Errorf("%s, %v: %+v", p.name, m, s)
				}
			}
			return nil
		})
	}
	f.notef("saw %s", what)
}

func (f *fleet) untilState(state knell.State, procs ...*process) {
	f.t.Helper()
	f.until("state "+string(state), func(_ mode, s Status) bool { return s.State == state }, procs...)
}

// untilGrown waits until, in each mode, the processes' sum of a counter is more
// than it was when the fault began.
func (f *fleet) untilGrown(what string, counter func(Status) int64, procs ...*process) {
	f.t.Helper()
	f.eventually(what, func() error {
		grown := make([]int64, len(f.modes))
		for _, p := range procs {
			for i, s := range p.status() {
				grown[i%len(f.modes)] += counter(s) - counter(p.before[i])
			}
		}
		if i := slices.Index(grown, 0); i >= 0 {
			return fmt.Errorf("none in mode %v", f.modes[i])
		}
		return nil
	})
	f.notef("saw %s", what)
}

func replayed(s Status) int64     { return s.Replayed }
func republished(s Status) int64  { return s.Republished }
func epochChanges(s Status) int64 { return s.EpochChanges }

func (f *fleet) untilNewEpoch() {
	f.t.Helper()
	for _, p := range f.running() {
		f.untilGrown("a new epoch", epochChanges, p)
	}
}

// outlast waits until all that has been promised so far is due.
func (f *fleet) outlast() { time.Sleep(f.bound + time.Millisecond) }

// suspendBound excuses old values, until a bound after resume is called. It is for
// where docs/guarantees.md lets the bound run from a later event.
func (f *fleet) suspendBound(until string) (resume func()) {
	var ends []func()
	for _, s := range f.sources {
		ends = append(ends, s.Failover())
	}
	return func() {
		for _, end := range ends {
			end()
		}
		f.notef("the bound runs again: %s", until)
	}
}

// reserved are the keys that only the test writes.
var reserved = [verify.Reserved]int{0, 1, 2, 3}

// servesL1 waits until the processes answer every reserved key from L1.
func (f *fleet) servesL1(modes []mode, procs ...*process) {
	f.t.Helper()
	f.untilAnswers("a hit in L1", func(a verify.Answer) bool { return a.From == knell.FromL1 }, modes, procs...)
}

// servesLatest is servesL1 for the latest values.
func (f *fleet) servesLatest(modes []mode, procs ...*process) {
	f.t.Helper()
	f.untilAnswers("the latest value in L1", func(a verify.Answer) bool { return a.From == knell.FromL1 && a.Latest }, modes, procs...)
}

func (f *fleet) untilAnswers(what string, cond func(verify.Answer) bool, modes []mode, procs ...*process) {
	f.t.Helper()
	for _, p := range procs {
		for _, m := range modes {
			for _, key := range reserved {
				f.eventually(what, func() error {
					if a := p.read(m, key); !cond(a) {
						return fmt.Errorf("%s, %v, key %d: %+v, with %+v", p.name, m, key, a, p.status())
					}
					return nil
				})
			}
		}
	}
	f.notef("saw %s, in %v", what, modes)
}

// stopsServingL1 checks that a process stops serving L1, which its lease cannot cover.
func (f *fleet) stopsServingL1(m mode, p *process) {
	f.t.Helper()
	f.until("the lease end", func(of mode, s Status) bool { return of != m || !s.Leased }, p)
	for range 2 {
		if a := p.read(m, reserved[0]); a.From != knell.FromLoader {
			f.t.Fatalf("%s, %v: answered from %v without a lease", p.name, m, a.From)
		}
	}
}

// readReserved has the judge look at every reserved key on the running processes.
func (f *fleet) readReserved() {
	f.t.Helper()
	var waits []func() (verify.Answer, error)
	for _, p := range f.running() {
		for _, m := range f.modes {
			for _, key := range reserved {
				waits = append(waits, begin[verify.Answer](p, "Read", f.call(m, key, 0)))
			}
		}
	}
	for _, wait := range waits {
		_, err := wait()
		f.must(err)
	}
}

// outcome is what a fault must make of an invalidation.
type outcome int

const (
	succeeds outcome = iota
	fails
	either
)

// staged is a write of one reserved key in each mode.
type staged struct {
	by   *process
	op   verify.Op
	want [2]outcome // by mode
}

func invalidation(by *process, inBounded, inStrict outcome) staged {
	return staged{by, verify.OpInvalidate, [2]outcome{inBounded, inStrict}}
}

func request(by *process) staged { return staged{by: by, op: verify.OpRequest} }

// stage makes the writes side by side, the first to reserved key 0 and so on.
// One that must succeed may take several tries, since a busy machine can make a
// call time out, and the fleet may not have noticed yet that a server is back.
func (f *fleet) stage(writes ...staged) {
	f.t.Helper()
	var checks []func()
	for key, w := range writes {
		for _, m := range f.modes {
			wait := begin[None](w.by, "Write", f.call(m, key, w.op))
			checks = append(checks, func() {
				switch _, err := wait(); {
				case err == nil && w.want[m] == fails:
					f.t.Fatalf("%s, %v: %v succeeded, but cannot have kept its promise", w.by.name, m, w.op)
				case err != nil && w.want[m] == succeeds:
					f.notef("%v", err)
					f.eventually("a write to succeed", func() error { return w.by.write(m, key, w.op) })
				}
			})
		}
	}
	for _, check := range checks {
		check()
	}
	f.notef("staged %d writes", len(writes))
}

// probe makes sure that promises made under a fault also fall due, and are
// judged, under it. Random traffic would leave that to chance.
func (f *fleet) probe(writes ...staged) {
	f.t.Helper()
	f.readReserved()
	f.stage(writes...)
	f.readReserved()
	f.outlast()
	f.readReserved()
}

// probeSuccess is a probe for faults that leave every invalidation working.
func (f *fleet) probeSuccess(by *process) {
	f.t.Helper()
	f.probe(invalidation(by, succeeds, succeeds), request(by), staged{by: by, op: verify.OpSet})
}

// inject runs a fault on a warm fleet, and checks that the fleet recovers, and
// that it missed no more than it had reason to.
func (f *fleet) inject(fault fault) {
	f.t.Helper()
	// A failure reports on this fault alone.
	f.notes.reset()
	for _, p := range f.procs {
		p.log.reset()
	}
	f.notef("%s, on instances %v", fault.name, f.members())
	f.untilState(knell.Healthy, f.procs...)
	f.work(f.load, f.procs...)
	f.servesL1(f.modes, f.procs...)
	for _, p := range f.procs {
		p.before = p.status()
	}
	defer f.watchLoads()()
	fault.inject(f)
	f.notef("the fault is over")
	f.converge()
}

func (f *fleet) members() (ids [][]int) {
	for _, p := range f.procs {
		ids = append(ids, p.members)
	}
	return ids
}

// converge stops the load, which shows that no call hangs. Then every
// invalidation must have taken effect, those that returned an error too, and the
// whole source must come to be served from L1 again.
func (f *fleet) converge() {
	f.t.Helper()
	f.untilState(knell.Healthy, f.procs...)
	f.work(Load{}, f.procs...)
	for _, p := range f.procs {
		for i := range p.members {
			f.eventually("failed invalidations to be committed", func() error {
				_, err := begin[None](p, "ConfirmCommitted", Call{Instance: i})()
				return err
			})
		}
	}
	f.outlast()
	for _, p := range f.procs {
		for i := range p.members {
			f.eventually("every key to be in L1", func() error {
				misses, err := begin[int](p, "Sweep", Call{Instance: i})()
				if misses > 0 {
					err = errors.Join(err, fmt.Errorf("%s, instance %d: %d misses", p.name, i, misses))
				}
				return err
			})
		}
		for _, s := range p.status() {
			if s.ReadErr != "" {
				f.t.Fatalf("%s: a read failed: %s", p.name, s.ReadErr)
			}
		}
	}
	for _, source := range f.sources {
		if source.Counts().Violations > 0 {
			f.t.FailNow() // The verdict follows.
		}
	}
	f.notef("converged")
}

// leave checks that every process can still invalidate, and closes cleanly.
func (f *fleet) leave() {
	f.t.Helper()
	var writes []staged
	for _, p := range f.procs[:min(len(f.procs), verify.Reserved)] {
		writes = append(writes, invalidation(p, succeeds, succeeds))
	}
	f.stage(writes...)
	for _, p := range f.procs {
		ask[None](p, "Close", None(false))
	}
}

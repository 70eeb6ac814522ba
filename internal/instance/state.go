package instance

import (
	"sync/atomic"
	"time"

	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/presence"
)

// State says which servers an instance can use.
type State = control.State

// The states. The knell package documents them.
const (
	Healthy   = control.Healthy
	RedisDown = control.RedisDown
	NATSDown  = control.NATSDown
	Isolated  = control.Isolated
	Refused   = control.Refused
	Closed    = control.Closed
)

// counters hold what happens outside the machine.
type counters struct {
	standaloneWrites, lapses, rejections atomic.Int64
	// These two restart at each presence report.
	propagations, propagationTime atomic.Int64
}

// Stats describe an instance. The knell package's Stats documents the fields.
type Stats struct {
	control.Status
	Leased   bool
	LeaseAge time.Duration
	Lapses   int64
}

// Stats returns the instance's figures.
func (in *Instance) Stats() Stats {
	in.mu.RLock()
	s := Stats{Status: in.machine.Status(), Lapses: in.counts.lapses.Load()}
	in.mu.RUnlock()
	s.Invalidations += in.counts.standaloneWrites.Load()
	if in.Closed() {
		s.State, s.Err = Closed, nil
	}
	view, now := in.Guard.View(), in.Clock.Now()
	s.Leased, s.LeaseAge = !view.Closed(), now.Sub(min(max(s.ReadAt, origin), now))
	for _, p := range in.parts {
		s.Leased = s.Leased && view.TrustsL1(p.index, now)
	}
	return s
}

// State says which servers the instance can use.
func (in *Instance) State() State { return in.Stats().State }

// Overran counts and logs a limit that the load has exceeded.
func (in *Instance) Overran(b control.Limit) { in.step(control.Overran{Limit: b}) }

func (in *Instance) report() {
	s := in.Stats()
	p := presence.Report{Name: in.opts.Name, State: string(s.State), Lag: s.Lag, LeaseAgeMillis: s.LeaseAge.Milliseconds()}
	if n, total := in.counts.propagations.Swap(0), in.counts.propagationTime.Swap(0); n > 0 {
		p.PropagationMicros = time.Duration(total / n).Microseconds()
	}
	in.reportFollowers(&p)
	if in.opts.Describe != nil {
		in.opts.Describe(&p)
	}
	in.bus.Report(p)
}

package sim

import (
	"errors"
	"time"
)

var (
	errRefused = errors.New("connection refused")
	errTimeout = errors.New("timed out")
)

const (
	// Even loopback takes this long each way.
	leastDelay = 20 * time.Microsecond
	// harm is how often a flaky link does each of the things that it can.
	harm = 0.12
)

// withJitter returns the longest that a healthy round trip can take.
func withJitter(trip time.Duration) time.Duration { return trip + trip/8 + 4*leastDelay }

// link is the way from a member to a server.
type link struct {
	sim            *simulation
	member, server int
	trip           time.Duration
	// A connection keeps its order, so these are the last arrivals each way.
	up, down time.Duration
	// lost are the waits for calls that a broken connection took with it.
	lost []Span
}

func (l *link) suffers(kind FaultKind) *Fault {
	for i := range l.sim.Faults {
		if f := &l.sim.Faults[i]; f.Kind == kind && f.holds(l.sim.now) && f.touches(l.member, l.server) {
			return f
		}
	}
	return nil
}

func (l *link) refused() bool { return l.suffers(Refused) != nil }

func (l *link) harms() bool { return l.suffers(Flaky) != nil && l.sim.chance(harm) }

// send carries something to the server, and receive to a process. Either may drop it.
func (l *link) send(arrive func())                 { l.carry(&l.up, nil, arrive) }
func (l *link) receive(to *process, arrive func()) { l.carry(&l.down, to, arrive) }

func (l *link) carry(last *time.Duration, to *process, arrive func()) {
	s := l.sim
	if l.refused() || l.suffers(Silent) != nil || l.harms() {
		return
	}
	at := s.now + l.trip/2 + s.between(leastDelay, 2*leastDelay+l.trip/16)
	if f := l.suffers(Slow); f != nil {
		at += f.Delay / 2
	}
	if l.harms() {
		at += s.scale(ms, s.MaxStaleness)
	} else {
		at = max(at, *last)
		*last = at
	}
	s.at(at, to, arrive)
}

// call runs serve on the server, and blocks the current task until the reply or
// its deadline. A client may send a call again after losing the first reply, and
// one that has timed out may still run.
func (l *link) call(serve func()) error {
	s, t := l.sim, l.sim.current
	if l.refused() {
		s.sleep(leastDelay)
		return errRefused
	}
	var replied signal
	caller, waiting := t.of, Span{s.now, t.deadline}
	answer := func() {
		if serve(); l.refused() {
			l.lost = append(l.lost, waiting)
		}
		l.receive(caller, replied.fire)
	}
	l.send(func() {
		if l.server == Bus || !l.harms() {
			answer()
			return
		}
		serve()
		s.after(l.trip+s.scale(ms, 300*ms), nil, answer)
	})
	if !s.wait(&replied, t.deadline) {
		return errTimeout
	}
	return nil
}

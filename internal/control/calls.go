package control

import (
	"errors"
	"slices"

	"github.com/knell/knell/coherence"
)

var errUncommitted = errors.New("requests are still waiting to be committed")

// call is a caller that waits for the machine to get somewhere.
type call struct {
	id   CallID
	kind callKind
	// fromSerial is the serial that rounds must begin after, and that what it waits to commit is older than.
	fromSerial uint64
	// streamRead is set once the stream has been read, or could not be.
	streamRead bool
	// seq is an assigned request.
	seq uint64
	// At askAgainAt the call asks again for what it lacks, and at giveUp it fails.
	askAgainAt, giveUp coherence.Instant
}

type callKind uint8

const (
	attachCall callKind = iota
	openCall
	syncCall
	assignedCall
)

func (in Attach) step(m *Machine) { m.await(&call{id: in.ID, kind: attachCall}) }

func (in Open) step(m *Machine) {
	m.stage = max(m.stage, running)
	for _, p := range m.parts {
		m.want(&p.renewal.rounds)
	}
	m.await(&call{id: in.ID, kind: openCall})
}

func (in Sync) step(m *Machine) { m.await(&call{id: in.ID, kind: syncCall}) }

func (in Assigned) step(m *Machine) {
	m.stream.assigned = in.Seq
	m.await(&call{id: in.ID, kind: assignedCall, seq: in.Seq, askAgainAt: m.now.Add(liveWait), giveUp: m.now.Add(3 * m.cfg.Timeout)})
}

func (m *Machine) await(c *call) {
	if m.stage > running {
		m.emit(Done{ID: c.id, Err: ErrClosed})
		return
	}
	if c.fromSerial = m.next(); c.kind != assignedCall {
		c.askAgainAt, c.giveUp = coherence.Forever, coherence.Forever
		m.want(&m.stream.rounds)
	}
	m.calls = append(m.calls, c)
}

func (in Abandon) step(m *Machine) {
	if w := m.writes.calls[in.ID]; w != nil {
		m.abandonWrite(w, in.Cause)
	} else if i := slices.IndexFunc(m.calls, func(c *call) bool { return c.id == in.ID }); i >= 0 {
		m.calls = slices.Delete(m.calls, i, i+1)
		m.emit(Done{ID: in.ID, Err: in.Cause})
	}
	for _, s := range m.sources {
		m.endSourceCalls(s, func(c sourceCall) (bool, error) { return c.id == in.ID, in.Cause })
	}
}

func (m *Machine) advanceCalls() {
	m.calls = slices.DeleteFunc(m.calls, func(c *call) bool {
		var done Done
		var ended bool
		switch c.kind {
		case attachCall:
			done.StreamErr, ended = m.stream.down, m.stream.info.ID != 0 || m.stream.down != nil
		case assignedCall:
			done, ended = m.advanceAssigned(c)
		default:
			done, ended = m.advanceSync(c)
		}
		if done.ID = c.id; ended {
			m.emit(done)
		}
		return ended
	})
}

// advanceSync reads the stream first, and then the heads. Open differs in that the
// first head reads will do, and in not waiting for others to report progress past a hole.
func (m *Machine) advanceSync(c *call) (done Done, ended bool) {
	s := &m.stream
	if !c.streamRead {
		if m.cfg.NATS && min(s.finished, m.markers.finished) < c.fromSerial {
			return done, false
		}
		c.streamRead, c.fromSerial, m.changed = true, m.next(), true
		// Lost messages wait two intervals for an instance that has read them.
		c.askAgainAt, c.giveUp = m.now.Add(m.cfg.Grace()/4), m.now.Add(3*m.cfg.Interval()+2*m.cfg.Timeout)
		for _, p := range m.parts {
			if p.drain.commitBefore = c.fromSerial; c.kind == syncCall {
				p.renewal.wanted = m.next()
			}
		}
	}
	askAgain := m.due(c.askAgainAt)
	if !m.changed && !askAgain {
		return done, false
	}
	reached, uncommitted := m.cfg.NATS && s.down == nil, false
	ended = true
	for _, p := range m.parts {
		r := &p.renewal
		switch {
		case r.finished == 0 || (c.kind == syncCall && r.finished < c.fromSerial):
			ended = false
		case p.down != nil:
			done.Err = Unavailable(p.down)
		case p.pending.hasOlder(c.fromSerial, reached && c.kind == syncCall) || (reached && (p.progress.otherSince != 0 || p.progress.reported.Stream != s.consumed.Stream)):
			if uncommitted = true; askAgain && r.phase == resting && p.drain.sent == 0 {
				p.drain.commitBefore = max(p.drain.commitBefore, c.fromSerial)
				m.want(&r.rounds)
			}
		case r.finished < r.wanted && p.lease.readAt == 0: // Its epoch has just been retired.
			ended = false
		}
	}
	if askAgain {
		c.askAgainAt = m.now.Add(m.cfg.Grace() / 4)
		m.due(c.askAgainAt)
	}
	if ended && uncommitted && done.Err == nil {
		if ended = m.now >= c.giveUp; c.kind == syncCall {
			done.Err = Unavailable(errUncommitted)
		}
	}
	done.StreamErr = s.down
	return done, ended
}

func (m *Machine) advanceAssigned(c *call) (done Done, ended bool) {
	// A stream that was rewound or made anew has no such request, and others wait behind it.
	if s := &m.stream; s.caughtUp > c.fromSerial && s.info.Last < c.seq {
		return Done{Err: Unavailable(errUncommitted)}, true
	}
	ended = true
	for _, p := range m.parts {
		if m.knownCommitted(p).Seq >= c.seq {
			continue
		}
		if p.down != nil || m.due(c.giveUp) {
			return Done{Err: Unavailable(errUncommitted)}, true
		}
		ended = false
	}
	if m.stream.consumed.Seq < c.seq && m.due(c.askAgainAt) {
		c.askAgainAt = coherence.Forever
		m.want(&m.stream.rounds)
	}
	return done, ended
}

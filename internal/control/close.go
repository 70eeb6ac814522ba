package control

import (
	"fmt"
	"maps"
	"slices"

	"github.com/knell/knell/coherence"
)

// closing is the call that ends the machine.
type closing struct {
	id         CallID
	fromSerial uint64
	// Neither stage goes on after its deadline.
	deadline coherence.Instant
	// leaveAt is when to leave the registries, and left how many have yet to answer.
	leaveAt coherence.Instant
	left    int
}

func (in Close) step(m *Machine) {
	for _, c := range m.calls {
		m.emit(Done{ID: c.id, Err: ErrClosed})
	}
	for _, s := range m.sources {
		m.endSourceCalls(s, func(sourceCall) (bool, error) { return true, ErrClosed })
	}
	m.calls, m.stage, m.changed = nil, flushing, true
	m.closing = closing{id: in.ID, fromSerial: m.next(), deadline: m.now.Add(2 * m.cfg.Timeout)}
	for _, p := range m.parts {
		if p.history.epoch == 0 && p.renewal.began == 0 {
			m.stage = leaving // It never opened.
		}
		if len(m.unsent(p)) > 0 {
			p.renewal.wanted, m.stream.wanted = m.next(), m.next()
		}
		// A registry that is about to have been known for a lease is worth waiting
		// for: saying so spares the next sender a whole one.
		if at := p.registry.firstSeen.Add(m.cfg.MaxStaleness); m.cfg.Strict && at.Sub(m.now) <= m.cfg.Grace()+m.redisTrip.usual {
			m.closing.leaveAt = max(m.closing.leaveAt, at)
		}
	}
	if m.stage == leaving {
		m.closed()
	}
}

func (m *Machine) advanceClose() {
	c := &m.closing
	if m.stage == flushing && (m.due(c.deadline) || (m.flushed() && m.due(c.leaveAt))) {
		m.stage, c.deadline = leaving, m.now.Add(m.cfg.Timeout)
		// Leaving is a courtesy: others wait out the lease of an instance that cannot.
		if m.cfg.Strict {
			m.acknowledge(Everyone, coherence.Position{})
			for _, p := range m.parts {
				if p.down == nil {
					c.left++
					m.emit(Deregister{Partition: p.index, Instance: m.cfg.Instance, Complete: m.completeRegistry(p)})
				}
			}
		}
	}
	if m.stage == leaving && (c.left == 0 || m.due(c.deadline)) {
		m.closed()
	}
}

func (Deregistered) step(m *Machine) { m.closing.left-- }

// flushed reports whether the instance's own invalidations have reached a
// server, or both servers have been tried.
func (m *Machine) flushed() bool {
	fromSerial, h := m.closing.fromSerial, &m.handOver
	streamTried := !m.cfg.NATS || h.failedAt > fromSerial || (m.stream.down != nil && m.stream.finished > fromSerial)
	for _, p := range m.parts {
		redisTried := p.down != nil && p.renewal.finished > fromSerial
		if len(p.commits.queue)+len(p.commits.sending) > 0 || (len(m.unsent(p)) > 0 && (!redisTried || !streamTried)) {
			return false
		}
		// A renewal on its way would register the instance again.
		if r := &p.renewal; m.cfg.Strict && r.phase == readingHead && r.began < fromSerial && !m.due(r.askedAt.Add(m.cfg.Grace()+m.redisTrip.usual)) {
			return false
		}
	}
	return h.trying == 0 && !m.writes.finishing
}

func (m *Machine) closed() {
	m.stage = closed
	for _, id := range slices.Sorted(maps.Keys(m.writes.calls)) {
		m.abandonWrite(m.writes.calls[id], ErrClosed)
	}
	done, unsent := Done{ID: m.closing.id}, 0
	for _, p := range m.parts {
		unsent += len(m.unsent(p))
	}
	if _, cause := m.diagnose(); unsent > 0 && cause != nil {
		done.Err = fmt.Errorf("%w: %d invalidations reached neither Redis nor NATS before closing: %w", ErrUnavailable, unsent, cause)
	} else if unsent > 0 {
		done.Err = fmt.Errorf("%w: %d invalidations were not confirmed before closing", ErrUnavailable, unsent)
	}
	m.emit(done)
}

package control

import (
	"maps"
	"slices"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
)

// maxInstances bounds what is remembered of other instances.
const maxInstances = 4096

// registry times a partition's list of leases on this instance's own clock.
type registry struct {
	id        string
	firstSeen coherence.Instant
	// suspects are registrations that hold no lease if they stay the same for one.
	suspects map[string]suspect
}

type suspect struct {
	token string
	at    coherence.Instant
}

// completeAt returns the time from which no lease can be missing from r. Leases
// in a registry that was lost began before this one was made.
func (m *Machine) completeAt(p *partition, r keyspace.Registry) coherence.Instant {
	if r.ID != p.registry.id || r.ID == "" {
		p.registry.id, p.registry.firstSeen = r.ID, m.now
	}
	if r.Complete && r.ID != "" {
		return m.now
	}
	return p.registry.firstSeen.Add(m.cfg.MaxStaleness)
}

// completeRegistry returns the registry's id if it has been known for a whole lease.
func (m *Machine) completeRegistry(p *partition) string {
	if m.now.Sub(p.registry.firstSeen) < m.cfg.MaxStaleness {
		return ""
	}
	return p.registry.id
}

func (m *Machine) sampleRegistry(p *partition, r keyspace.Registry) {
	m.completeAt(p, r)
	m.suspect(p, r.Leases, m.now)
}

// suspect notes registrations that were seen no later than at.
func (m *Machine) suspect(p *partition, leases map[string]string, at coherence.Instant) {
	r := &p.registry
	if r.suspects == nil {
		r.suspects = make(map[string]suspect)
	}
	for _, instance := range slices.Sorted(maps.Keys(leases)) {
		old, known := r.suspects[instance]
		if (known && (old.token != leases[instance] || at < old.at)) || (!known && instance != m.cfg.Instance && len(r.suspects) < maxInstances) {
			r.suspects[instance] = suspect{leases[instance], at}
		}
	}
}

// takeLapsed takes the suspects that were seen a whole lease ago.
func (m *Machine) takeLapsed(p *partition) map[string]string {
	lapsed := make(map[string]string)
	maps.DeleteFunc(p.registry.suspects, func(instance string, s suspect) bool {
		if m.now.Sub(s.at) >= m.cfg.MaxStaleness {
			lapsed[instance] = s.token
		}
		return m.now.Sub(s.at) >= m.cfg.MaxStaleness
	})
	return lapsed
}

// acks holds the events whose senders wait for every registered instance to
// apply them or to lose its lease. Each stays for at most a lease.
type acks struct {
	waiting []*ackWait
	byEvent map[coherence.Position]*ackWait
	// wake is when to look at waiting again.
	wake coherence.Instant
	// gone holds registrations that need not be waited for: a lapsed token, or the
	// empty one for an instance that has closed.
	gone map[registration]bool
}

type registration struct{ instance, token string }

type ackWait struct {
	coherence.Position
	// unacked maps the instances that have not answered to their tokens.
	unacked map[string]string
	// complete is when the registry can no longer be missing a lease.
	committed, complete coherence.Instant
	writes              []*write
}

func (m *Machine) acknowledge(sender string, pos coherence.Position) {
	if m.cfg.NATS {
		m.emit(Post{Subject: m.cfg.Subjects.Acks(sender), Data: Ack{Instance: m.cfg.Instance, Position: pos}.Encode()})
	}
}

func (m *Machine) expectAcks(p *partition, c keyspace.Commit, pieces []piece) {
	a := &m.acks
	wait := &ackWait{Position: c.Position, unacked: c.Registry.Leases, committed: m.now, complete: m.completeAt(p, c.Registry)}
	maps.DeleteFunc(wait.unacked, func(instance, token string) bool {
		return instance == m.cfg.Instance || a.gone[registration{instance, ""}] || a.gone[registration{instance, token}]
	})
	for _, pc := range pieces {
		pc.w.open++
		wait.writes = append(wait.writes, pc.w)
	}
	a.waiting, a.byEvent[c.Position], a.wake = append(a.waiting, wait), wait, 0
}

func (in Acked) step(m *Machine) {
	a := &m.acks
	waits := a.waiting
	if wait := a.byEvent[in.Position]; wait != nil {
		waits = []*ackWait{wait}
	} else if in.Position == (coherence.Position{}) {
		a.forget(registration{in.Instance, ""})
	} else {
		return
	}
	for _, wait := range waits {
		if delete(wait.unacked, in.Instance); len(wait.unacked) == 0 {
			a.wake = 0
		}
	}
}

// forget is safe for a token that was seen a lease ago, since a live instance
// has had another since.
func (a *acks) forget(r registration) {
	if a.gone == nil || len(a.gone) >= maxInstances {
		a.gone = make(map[registration]bool)
	}
	a.gone[r] = true
}

func (m *Machine) advanceAcks() {
	a := &m.acks
	if len(a.waiting) == 0 || !m.due(a.wake) {
		return
	}
	a.wake = coherence.Forever
	a.waiting = slices.DeleteFunc(a.waiting, func(wait *ackWait) bool {
		end := wait.complete
		if len(wait.unacked) > 0 {
			end = wait.committed.Add(m.cfg.MaxStaleness)
		}
		if !m.due(end) {
			a.wake = min(a.wake, end)
			return false
		}
		for _, instance := range slices.Sorted(maps.Keys(wait.unacked)) {
			a.forget(registration{instance, wait.unacked[instance]})
		}
		m.suspect(m.parts[wait.Partition], wait.unacked, wait.committed)
		delete(a.byEvent, wait.Position)
		for _, w := range wait.writes {
			m.release(w)
		}
		return true
	})
}

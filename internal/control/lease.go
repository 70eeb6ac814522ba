package control

import (
	"time"

	"github.com/knell/knell/coherence"
)

// lease is what a partition's right to serve rests on. Zero times mean never.
type lease struct {
	// readAt is when the last head that the instance caught up to was requested.
	readAt coherence.Instant
	// markerAt is when the last marker that proved it caught up was requested.
	markerAt coherence.Instant
	// unprovenAt is when stream messages were lost, if no head was read since.
	unprovenAt coherence.Instant
	// interrupted is set if NATS has failed since the last renewal.
	interrupted bool
	// gap is the first missing event when a marker last found one, at gapAt.
	gap   uint64
	gapAt coherence.Instant
	// lapsedAt is when a read first found no lease. All reads share that one wait.
	lapsedAt coherence.Instant
}

// leaseOf gives an instance that reaches one server two fifths of a lease. What
// only the other server knows comes through a third party, which needs the rest.
func (m *Machine) leaseOf(p *partition) coherence.Lease {
	// The margin covers hosts whose clocks run at slightly different rates.
	whole := m.cfg.MaxStaleness - m.cfg.MaxStaleness/100
	short := whole / 5 * 2
	from, length := p.lease.readAt, whole
	if m.stream.cut {
		length = short
	} else if m.cfg.NATS {
		from = min(from, m.stream.checkedAt)
	}
	l := coherence.Lease{L1: after(p.lease.markerAt, short), L2: after(from, length)}
	// A head says nothing of the requests that a hole may have held.
	if p.pending.received.holes == 0 {
		l.L1 = max(l.L1, l.L2)
	}
	return l
}

func after(start coherence.Instant, d time.Duration) coherence.Instant {
	if start == 0 {
		return 0
	}
	return start.Add(d)
}

// lapsed reports whether a partition lacks the lease that its servers could give.
func (m *Machine) lapsed(p *partition, l coherence.Lease) bool {
	return m.now >= l.L2 && (p.down == nil || m.now >= l.L1)
}

func (m *Machine) publishLeases() {
	if len(m.parts) == 0 { // A process without servers can miss nothing.
		m.emit(SetLeases{Leases: []coherence.Lease{{L1: coherence.Forever}}})
		return
	}
	leases := make([]coherence.Lease, len(m.parts))
	for i, p := range m.parts {
		if leases[i] = m.leaseOf(p); !m.lapsed(p, leases[i]) {
			p.lease.lapsedAt = 0
		}
	}
	m.emit(SetLeases{Leases: leases})
}

func (m *Machine) leaseFromHead(p *partition, asked coherence.Instant) {
	l := &p.lease
	l.readAt, l.interrupted, m.changed = asked, false, true
	if asked > l.unprovenAt && p.pending.received.holes == 0 {
		l.unprovenAt = 0
	}
}

// leaseFromMarker starts a lease without Redis, once a marker that was published
// after asked has been consumed.
func (m *Machine) leaseFromMarker(p *partition, asked coherence.Instant) {
	const why = "Redis is out of reach, and the stream may lack events"
	l, applied := &p.lease, &p.history.applied
	// After NATS was down, a marker may come before what senders committed
	// meanwhile. So it continues a lease then, and does not revive one.
	if l.unprovenAt != 0 || (l.interrupted && m.now >= m.leaseOf(p).L1) {
		l.unprovenAt = 0
		m.emit(InvalidateL1{Partition: p.index, Change: everything})
		m.dropped(p, why)
	}
	// Concurrent senders publish out of order, so a young gap means nothing.
	// An old one is an event that nobody is going to republish.
	if missing := applied.through + 1; missing < applied.highest() {
		if missing != l.gap {
			l.gap, l.gapAt = missing, m.now
		} else if m.now.Sub(l.gapAt) >= m.cfg.Interval()/2 {
			m.skipEvents(p, applied.highest(), why)
		}
	}
	l.markerAt, l.interrupted, m.changed = asked, false, true
}

// MaxWait is the longest that a read waits for the machine before it loads.
func (m *Machine) MaxWait() time.Duration {
	return min(max(m.cfg.MaxStaleness/4, m.redisTrip.usual, m.natsTrip.usual), m.cfg.Timeout)
}

// LeaseWait returns until when a read that has found no lease for L1, or else
// for L2, may wait for one. That is zero if none can come. With ask, the read
// must send [NeedLease] first.
func (m *Machine) LeaseWait(partition int, l1 bool, now coherence.Instant) (until coherence.Instant, ask bool) {
	p := m.parts[partition]
	byHead := p.down == nil && (!l1 || p.pending.received.holes == 0)
	byMarker := p.down != nil && l1 && m.markersHelp() && m.stream.down == nil && !m.markers.failed
	switch {
	case m.stage != running || (!byHead && !byMarker):
		return 0, false
	case m.newLapse(p, now):
		return now.Add(m.MaxWait()), true
	}
	return p.lease.lapsedAt.Add(m.MaxWait()), false
}

func (m *Machine) newLapse(p *partition, now coherence.Instant) bool {
	return p.lease.lapsedAt == 0 || now.Sub(p.lease.lapsedAt) >= m.cfg.MaxStaleness+m.MaxWait()
}

// Every partition's wait starts now, so that a read of many keys waits once.
func (NeedLease) step(m *Machine) {
	for _, p := range m.parts {
		if m.newLapse(p, m.now) && m.lapsed(p, m.leaseOf(p)) {
			p.lease.lapsedAt = m.now
			m.want(&m.stream.rounds)
			if p.down == nil {
				m.want(&p.renewal.rounds)
			}
		}
	}
}

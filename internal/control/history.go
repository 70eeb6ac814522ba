package control

import (
	"log/slog"
	"slices"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
)

// RetiredFor is how long a server that still shows a retired epoch is avoided.
// After that it is taken to be the primary again, and gets a new epoch.
const RetiredFor = time.Minute

const maxRetired = 16

var everything = coherence.Change{All: true}

// history is a partition's epoch, and the events of it that were applied.
type history struct {
	// Only a head read changes epoch. Epochs have no order, so a late reply or
	// event could otherwise bring back an old one.
	epoch   coherence.Epoch
	applied seqSet
	// server is the replication id in the last head, or "-" if INFO is denied.
	server  string
	retired []retirement
}

type retirement struct {
	epoch coherence.Epoch
	at    coherence.Instant
}

// retiredAt returns when the instance learned that an epoch was replaced, or zero.
func (h *history) retiredAt(e coherence.Epoch) coherence.Instant {
	for _, r := range h.retired {
		if r.epoch == e {
			return r.at
		}
	}
	return 0
}

// retire notes that an epoch was replaced. If it is the current one, the lease ends.
func (m *Machine) retire(p *partition, e coherence.Epoch) {
	h := &p.history
	if e == 0 || h.retiredAt(e) != 0 {
		return
	}
	if h.retired = append(h.retired, retirement{e, m.now}); len(h.retired) > maxRetired {
		h.retired = slices.Delete(h.retired, 0, 1)
	}
	if e == h.epoch {
		p.lease.readAt, m.changed = 0, true
		m.want(&p.renewal.rounds)
	}
}

// adopt makes the epoch of a head the partition's own. A new one starts cold.
func (m *Machine) adopt(p *partition, head keyspace.Head) {
	h, before := &p.history, p.history.epoch
	// Without INFO, any new epoch may be on another server.
	moved, cause := h.server != "" && (h.server != head.Server() || h.server == "-"), epochCause(h.server, head.Server())
	if h.server = head.Server(); head.Epoch == before {
		return
	}
	h.epoch, h.applied = head.Epoch, seqSet{through: head.Seq}
	p.lease.readAt, p.lease.gap, m.changed = 0, 0, true
	m.emit(Reset{At: head.Position})
	for _, s := range m.sources {
		s.redis.heard = nil // These proofs are of the old epoch.
	}
	if before != 0 {
		m.counts.EpochChanges++
		m.warn("new epoch: the partition starts cold", slog.Int("partition", p.index), slog.String("cause", cause))
	}
	for _, old := range slices.Compact([]coherence.Epoch{before, head.Replaced()}) {
		if old != 0 {
			m.retire(p, old)
			m.announce(p, old)
		}
	}
	// The new epoch's own events are in its head already.
	m.removePending(&p.pending.received, func(item *pendingChange) bool { return item.kind == otherEpoch && item.epoch == head.Epoch })
	m.progressInNewEpoch(p, head.Requests, moved)
	// An old primary may have taken these after this epoch began, and nobody
	// else has heard of them.
	if unheard := p.outbox.restart(before, head.Epoch); moved {
		for _, c := range unheard {
			m.addOwnPending(p, c)
		}
	}
}

// epochCause says why an epoch ended, by the replication ids before and after.
func epochCause(before, after string) string {
	switch {
	case before == "-" || after == "-":
		return "the head was evicted, flushed or set back, or Redis failed over; it gives no replication id to tell by"
	case before == after:
		return "the head was evicted, flushed or set back"
	}
	return "Redis's replication id changed: a failover or a restart, or a first replica or a backup such as " +
		"redis-cli --rdb attached, or the last one left repl-backlog-ttl ago"
}

// apply applies an event at once, even if earlier ones are missing, and reports
// whether it was news. streamSeq is where the stream holds it, or zero.
func (m *Machine) apply(p *partition, e *bus.Event, streamSeq uint64) bool {
	h := &p.history
	switch {
	case e.Epoch != h.epoch:
		m.emit(InvalidateL1{Partition: p.index, Change: e.Change})
		if item := (pendingChange{Change: e.Change, kind: otherEpoch, first: streamSeq, last: streamSeq, epoch: e.Epoch}); !e.Relayed {
			if streamSeq == 0 {
				item.first, item.last = m.stream.consumed.Seq+1, neverCovered
			}
			m.addPending(&p.pending.received, item)
		}
		if p.down == nil {
			m.want(&p.renewal.rounds)
		}
	case h.applied.has(e.Seq):
		return false
	default:
		h.applied.add(e.Seq)
		m.emit(Apply{Partition: p.index, Seq: e.Seq, Complete: h.applied.through, Change: e.Change})
	}
	return true
}

// receive is apply for an event from the bus or the log.
func (m *Machine) receive(p *partition, e *bus.Event, streamSeq uint64) bool {
	news := m.apply(p, e, streamSeq)
	if e.Ack != "" && e.Ack != m.cfg.Instance {
		m.acknowledge(e.Ack, e.Position)
	}
	if news {
		m.emit(Arrived{Origin: Origin{e.Sent, e.Trace}, Change: e.Change})
	}
	return news
}

// skipEvents gives up on the events that are missing up to seq, and drops every
// value that they could have touched.
func (m *Machine) skipEvents(p *partition, seq uint64, why string) {
	p.history.applied.skip(seq)
	m.emit(Apply{Partition: p.index, Seq: seq, Complete: p.history.applied.through, Change: everything})
	m.dropped(p, why)
}

func (m *Machine) dropped(p *partition, why string) {
	m.counts.Drops++
	m.warn("dropped L1: "+why, slog.Int("partition", p.index))
}

// Known returns what a script must be told, so that it can notice a head that
// has gone back and start an epoch in its place.
func (m *Machine) Known(partition int) keyspace.Known {
	h := &m.parts[partition].history
	return keyspace.Known{Position: coherence.Position{Partition: partition, Epoch: h.epoch, Seq: h.applied.highest()}, Stream: m.stream.end()}
}

package control

import (
	"cmp"
	"math"
	"slices"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/split"
)

// drain commits a partition's pending invalidations. A request is left to its committer
// at first, so that a fleet does not race for each.
type drain struct {
	// Requests with serials below commitBefore are committed at once, and holes
	// below clearBefore are cleared.
	commitBefore, clearBefore uint64
	// The items being committed, by serial, and how many of them are requests.
	committing []uint64
	requests   int
	// todo are the commits still to make. sent is the number of them in flight.
	todo []preparedCommit
	sent int
	// A failure loses all of a plan's work, so a backlog is committed in parts of
	// scriptNames<<growth names. Parts grow while Redis takes them promptly.
	growth    int
	partial   bool
	plannedAt coherence.Instant
	// These count failures in a row; see rejected.go. failure is the last unanswered one.
	rejections, unanswered int
	failure                error
}

// maxGrowth lets a part fill a pipeline.
const maxGrowth = 3

// preparedCommit is one run of the invalidation script.
type preparedCommit struct {
	keyspace.Invalidation
	relayed bool
}

func (m *Machine) prepare(c coherence.Change, relayed bool) preparedCommit {
	e := bus.Event{Change: c, Relayed: relayed}
	return preparedCommit{keyspace.Invalidation{Change: c, Payload: e.Payload()}, relayed}
}

// reviewPending decides, by a head that has just been read, which items others
// have had long enough to commit.
func (m *Machine) reviewPending(p *partition) {
	list, d, stuck := &p.pending.received, &p.drain, false
	through := m.committableThrough(p)
	blocked := func(item *pendingChange) bool {
		return item.kind == covered || (item.kind == request && item.last > through)
	}
	for i := range list.items {
		item := &list.items[i]
		if item.since == 0 {
			item.since = m.now // A hole's chance runs from when Redis answers.
		}
		switch age := m.now.Sub(item.since); {
		case item.kind == hole && age >= 2*m.cfg.Interval():
			d.clearBefore = max(d.clearBefore, item.firstSerial+1)
		case blocked(item) && age >= m.cfg.Interval():
			stuck = true
		case item.kind == request && age >= m.cfg.Grace()+m.redisTrip.usual:
			d.commitBefore = max(d.commitBefore, item.firstSerial+1)
		}
	}
	// Progress cannot get past what is before these, and they must not wait for it.
	if stuck {
		m.makeUnconditional(p, unconditional, blocked)
	}
}

// committableThrough returns how far progress could be moved by commits made now.
func (m *Machine) committableThrough(p *partition) uint64 {
	through := m.stream.consumed.Seq
	for item := range p.pending.all {
		if item.kind == covered || (item.kind == hole && item.firstSerial >= p.drain.clearBefore) || (item.kind == otherEpoch && !p.checkedSince(item)) {
			through = min(through, item.first-1)
		}
	}
	return through
}

// checkedSince reports whether a head read has shown that an otherEpoch item is not from the partition's next epoch.
func (p *partition) checkedSince(item *pendingChange) bool { return item.serial < p.renewal.finished }

func (m *Machine) advanceDrain(p *partition) {
	d := &p.drain
	if awaited := p.progress.awaited; awaited != 0 && awaited <= m.stream.consumed.Time {
		m.progressReported(p, p.progress.reported)
	}
	if p.down != nil {
		d.growth = 0
	}
	if d.sent > 0 || p.down != nil || p.history.epoch == 0 {
		return
	}
	if len(d.todo) == 0 && m.mayBeDue(p) {
		if m.planDrain(p); d.mustClear() && len(d.todo) > 0 {
			m.clearInstead(p, ForPending, d.todo, d.failure)
		}
	}
	// The commit that moves the progress waits until all before it have succeeded.
	d.sent = min(len(d.todo), maxPipeline)
	if d.sent > 1 && d.todo[d.sent-1].Through.Seq != 0 {
		d.sent--
	}
	if d.sent > 0 {
		m.commit(p, ForPending, d.todo[:d.sent])
	}
}

// mayBeDue spares most steps a pass over the requests that wait for their committers.
func (m *Machine) mayBeDue(p *partition) bool {
	list, d := &p.pending.received, &p.drain
	return len(p.pending.own.items)+list.mustCommit > 0 || (len(list.items) > 0 && (list.firstSerial < max(d.commitBefore, d.clearBefore) || list.first <= m.stream.assigned))
}

func (m *Machine) planDrain(p *partition) {
	s, d, reported := &m.stream, &p.drain, p.progress.reported
	var plain, relayed []coherence.Change
	var sequenced []pendingChange
	through, overdue := m.committableThrough(p), false
	d.committing, d.requests, d.partial, d.plannedAt = d.committing[:0], 0, false, m.now
	room := scriptNames << d.growth
	if d.mustClear() {
		room = math.MaxInt
	}
	for item := range p.pending.all {
		if d.partial = room <= 0; d.partial {
			break
		}
		due := (item.kind == hole && item.firstSerial < d.clearBefore) || (item.kind == request && (item.firstSerial < d.commitBefore || item.first <= s.assigned))
		switch {
		case item.kind == otherEpoch && p.checkedSince(item):
			relayed = append(relayed, item.Change)
		// The script would skip a conditional commit of these.
		case item.kind == unconditional || item.kind == lostRequest || (due && (reported.Stream != s.consumed.Stream || item.last <= reported.Seq)):
			plain = append(plain, item.Change)
		case (item.kind == request && item.last <= through) || (item.kind == hole && due && item.first <= through+1):
			sequenced, overdue = append(sequenced, *item), overdue || due
			continue
		default:
			continue
		}
		d.committing, room = append(d.committing, item.serial), room-item.Len()
	}
	for i, changes := range [][]coherence.Change{plain, relayed} {
		for _, c := range split.Chunks(changes...) {
			d.todo = append(d.todo, m.prepare(c, i == 1))
		}
	}
	if d.partial || !overdue || reported.Stream != s.consumed.Stream {
		return
	}
	if n := oldestPart(sequenced, room); n < len(sequenced) {
		sequenced, through, d.partial = sequenced[:n], sequenced[n].first-1, true
	}
	changes := make([]coherence.Change, len(sequenced))
	for i, item := range sequenced {
		// Clearing everything covers all that is stored, read or not.
		changes[i], through, d.committing = item.Change, max(through, item.last), append(d.committing, item.serial)
	}
	for _, c := range split.Chunks(changes...) {
		next := m.prepare(c, false)
		next.FirstRequest, next.Through.Stream = max(sequenced[0].first, reported.Seq+1), s.consumed.Stream
		d.todo = append(d.todo, next)
	}
	d.todo[len(d.todo)-1].Through, d.requests = keyspace.Progress{Stream: s.consumed.Stream, Seq: through, Time: s.consumed.Time}, len(sequenced)
}

// oldestPart sorts items by their stream sequences, and returns how many of them
// fit in room names: at least one, and all if one clears everything anyway.
func oldestPart(items []pendingChange, room int) int {
	slices.SortFunc(items, func(a, b pendingChange) int { return cmp.Compare(a.first, b.first) })
	if slices.ContainsFunc(items, func(item pendingChange) bool { return item.All }) {
		return len(items)
	}
	for i, item := range items {
		if room -= item.Len(); room < 0 && i > 0 {
			return i
		}
	}
	return len(items)
}

func (m *Machine) drainAnswered(p *partition, in Committed) {
	d := &p.drain
	sent := d.todo[:d.sent]
	if m.retryRejected(p, in, sent, &d.rejections) {
		return
	}
	d.todo, d.sent = d.todo[d.sent:], 0
	d.noteOutcome(in.Err)
	if err := m.committed(p, sent, in); err != nil {
		// Only the next renewal closes the breaker, which paces the tries.
		d.todo = nil
		m.setDown(p, err)
		return
	}
	for i, c := range in.Commits {
		if c.Status == keyspace.Skipped { // Another committer was first, and may have taken only some.
			d.todo, d.committing, d.requests = nil, d.committing[:len(d.committing)-d.requests], 0
		}
		if sent[i].FirstRequest != 0 && c.Head.Epoch == p.history.epoch {
			m.progressReported(p, c.Head.Requests)
			m.compareStreams(p)
		}
		// Neither a new epoch nor another's clear can be taken from such a reply.
		if c.Status == keyspace.Skipped && (c.Head.Epoch != p.history.epoch || p.pending.received.holes > 0) {
			d.commitBefore, d.clearBefore, m.stream.assigned = 0, 0, 0
			m.want(&p.renewal.rounds)
		}
	}
	if len(d.todo) > 0 {
		return
	}
	switch {
	case m.now.Sub(d.plannedAt) > m.cfg.Interval()+2*m.redisTrip.usual:
		d.growth = max(d.growth-1, 0)
	case d.partial:
		d.growth = min(d.growth+1, maxGrowth)
	}
	m.counts.RequestsCommitted += int64(d.requests)
	slices.Sort(d.committing)
	committed := func(item *pendingChange) bool {
		_, found := slices.BinarySearch(d.committing, item.serial)
		return found
	}
	m.removePending(&p.pending.own, committed)
	m.removePending(&p.pending.received, committed)
}

func (in Recheck) step(m *Machine) {
	p := m.parts[in.Partition]
	if p.drain.commitBefore = m.next(); in.Head && p.down == nil {
		m.want(&p.renewal.rounds)
	}
}

// NextSerial returns a serial that is above those of all that has happened so far.
func (m *Machine) NextSerial() uint64 { return m.serial + 1 }

// Rechecked reports whether a read that took [Machine.NextSerial] and then sent a
// [Recheck] has waited for all that it can.
func (m *Machine) Rechecked(r Recheck, fromSerial uint64) bool {
	p := m.parts[r.Partition]
	if p.down != nil || m.stage != running {
		return true
	}
	return (!r.Head || p.renewal.finished >= fromSerial) && (p.pending.received.holes > 0 || !p.pending.hasOlder(fromSerial, false))
}

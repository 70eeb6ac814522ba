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

// repay commits a partition's debts. A request is left to its committer at first,
// so that a fleet does not race for each.
type repay struct {
	// Requests from before the serial urgent are committed at once, and holes from
	// before ripe are cleared.
	urgent, ripe uint64
	// The debts being paid, by serial, and how many of them are requests.
	paying   []uint64
	requests int
	// todo are the commits still to make. sent is the number of them in flight.
	todo []pendingCommit
	sent int
	// A failure loses all of a plan's work, so a backlog is paid in parts of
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

// pendingCommit is one run of the invalidation script.
type pendingCommit struct {
	keyspace.Invalidation
	relayed bool
}

func (m *Machine) prepare(c coherence.Change, relayed bool) pendingCommit {
	e := bus.Event{Change: c, Relayed: relayed}
	return pendingCommit{keyspace.Invalidation{Change: c, Payload: e.Payload()}, relayed}
}

// reviewDebts decides, by a head that has just been read, which debts others
// have had their chance at.
func (m *Machine) reviewDebts(p *partition) {
	b, r, stuck := &p.ledger.heard, &p.repay, false
	through := m.payableThrough(p)
	blocked := func(d *debt) bool { return d.kind == covered || (d.kind == request && d.last > through) }
	for i := range b.debts {
		d := &b.debts[i]
		if d.since == 0 {
			d.since = m.now // A hole's chance runs from when Redis answers.
		}
		switch age := m.now.Sub(d.since); {
		case d.kind == hole && age >= 2*m.cfg.Interval():
			r.ripe = max(r.ripe, d.born+1)
		case blocked(d) && age >= m.cfg.Interval():
			stuck = true
		case d.kind == request && age >= m.cfg.Grace()+m.redisTrip.usual:
			r.urgent = max(r.urgent, d.born+1)
		}
	}
	// Progress cannot get past what is before these, and they must not wait for it.
	if stuck {
		m.unplace(p, unconditional, blocked)
	}
}

// payableThrough returns how far progress could be moved by commits made now.
func (m *Machine) payableThrough(p *partition) uint64 {
	through := m.stream.consumed.Seq
	for d := range p.ledger.all {
		if d.kind == covered || (d.kind == hole && d.born >= p.repay.ripe) || (d.kind == stray && !p.checkedSince(d)) {
			through = min(through, d.first-1)
		}
	}
	return through
}

// checkedSince reports whether a head read has shown that a stray is not from the partition's next epoch.
func (p *partition) checkedSince(d *debt) bool { return d.serial < p.renewal.finished }

func (m *Machine) advanceRepay(p *partition) {
	r := &p.repay
	if awaited := p.progress.awaited; awaited != 0 && awaited <= m.stream.consumed.Time {
		m.progressTold(p, p.progress.told)
	}
	if p.down != nil {
		r.growth = 0
	}
	if r.sent > 0 || p.down != nil || p.history.epoch == 0 {
		return
	}
	if len(r.todo) == 0 && m.mayBeDue(p) {
		if m.planRepayment(p); r.mustClear() && len(r.todo) > 0 {
			m.clearInstead(p, ForDebts, r.todo, r.failure)
		}
	}
	// The commit that moves the progress waits until all before it have succeeded.
	r.sent = min(len(r.todo), maxPipeline)
	if r.sent > 1 && r.todo[r.sent-1].Through.Seq != 0 {
		r.sent--
	}
	if r.sent > 0 {
		m.commit(p, ForDebts, r.todo[:r.sent])
	}
}

// mayBeDue spares most steps a pass over the requests that wait for their committers.
func (m *Machine) mayBeDue(p *partition) bool {
	b, r := &p.ledger.heard, &p.repay
	return len(p.ledger.own.debts)+b.pressing > 0 || (len(b.debts) > 0 && (b.born < max(r.urgent, r.ripe) || b.first <= m.stream.assigned))
}

func (m *Machine) planRepayment(p *partition) {
	s, r, told := &m.stream, &p.repay, p.progress.told
	var plain, relayed []coherence.Change
	var placed []debt
	through, overdue := m.payableThrough(p), false
	r.paying, r.requests, r.partial, r.plannedAt = r.paying[:0], 0, false, m.now
	room := scriptNames << r.growth
	if r.mustClear() {
		room = math.MaxInt
	}
	for d := range p.ledger.all {
		if r.partial = room <= 0; r.partial {
			break
		}
		due := (d.kind == hole && d.born < r.ripe) || (d.kind == request && (d.born < r.urgent || d.first <= s.assigned))
		switch {
		case d.kind == stray && p.checkedSince(d):
			relayed = append(relayed, d.Change)
		// The script would skip a conditional commit of these.
		case d.kind == unconditional || d.kind == orphan || (due && (told.Stream != s.consumed.Stream || d.last <= told.Seq)):
			plain = append(plain, d.Change)
		case (d.kind == request && d.last <= through) || (d.kind == hole && due && d.first <= through+1):
			placed, overdue = append(placed, *d), overdue || due
			continue
		default:
			continue
		}
		r.paying, room = append(r.paying, d.serial), room-d.Len()
	}
	for i, changes := range [][]coherence.Change{plain, relayed} {
		for _, c := range split.Chunks(changes...) {
			r.todo = append(r.todo, m.prepare(c, i == 1))
		}
	}
	if r.partial || !overdue || told.Stream != s.consumed.Stream {
		return
	}
	if n := oldestPart(placed, room); n < len(placed) {
		placed, through, r.partial = placed[:n], placed[n].first-1, true
	}
	changes := make([]coherence.Change, len(placed))
	for i, d := range placed {
		// Clearing everything covers all that is stored, read or not.
		changes[i], through, r.paying = d.Change, max(through, d.last), append(r.paying, d.serial)
	}
	for _, c := range split.Chunks(changes...) {
		next := m.prepare(c, false)
		next.FirstRequest, next.Through.Stream = max(placed[0].first, told.Seq+1), s.consumed.Stream
		r.todo = append(r.todo, next)
	}
	r.todo[len(r.todo)-1].Through, r.requests = keyspace.Progress{Stream: s.consumed.Stream, Seq: through, Time: s.consumed.Time}, len(placed)
}

// oldestPart sorts debts by their places in the stream, and returns how many of them
// fit in room names: at least one, and all if one clears everything anyway.
func oldestPart(debts []debt, room int) int {
	slices.SortFunc(debts, func(a, b debt) int { return cmp.Compare(a.first, b.first) })
	if slices.ContainsFunc(debts, func(d debt) bool { return d.All }) {
		return len(debts)
	}
	for i, d := range debts {
		if room -= d.Len(); room < 0 && i > 0 {
			return i
		}
	}
	return len(debts)
}

func (m *Machine) repaid(p *partition, in Committed) {
	r := &p.repay
	sent := r.todo[:r.sent]
	if m.retryRejected(p, in, sent, &r.rejections) {
		return
	}
	r.todo, r.sent = r.todo[r.sent:], 0
	r.noteOutcome(in.Err)
	if err := m.committed(p, sent, in); err != nil {
		// Only the next renewal closes the breaker, which paces the tries.
		r.todo = nil
		m.setDown(p, err)
		return
	}
	for i, c := range in.Commits {
		if c.Status == keyspace.Skipped { // Another committer was first, and may have taken only some.
			r.todo, r.paying, r.requests = nil, r.paying[:len(r.paying)-r.requests], 0
		}
		if sent[i].FirstRequest != 0 && c.Head.Epoch == p.history.epoch {
			m.progressTold(p, c.Head.Requests)
			m.compareStreams(p)
		}
		// Neither a new epoch nor another's clear can be taken from such a reply.
		if c.Status == keyspace.Skipped && (c.Head.Epoch != p.history.epoch || p.ledger.heard.holes > 0) {
			r.urgent, r.ripe, m.stream.assigned = 0, 0, 0
			m.want(&p.renewal.rounds)
		}
	}
	if len(r.todo) > 0 {
		return
	}
	switch {
	case m.now.Sub(r.plannedAt) > m.cfg.Interval()+2*m.redisTrip.usual:
		r.growth = max(r.growth-1, 0)
	case r.partial:
		r.growth = min(r.growth+1, maxGrowth)
	}
	m.counts.RequestsCommitted += int64(r.requests)
	slices.Sort(r.paying)
	paid := func(d *debt) bool {
		_, found := slices.BinarySearch(r.paying, d.serial)
		return found
	}
	m.forgive(&p.ledger.own, paid)
	m.forgive(&p.ledger.heard, paid)
}

func (in Recheck) step(m *Machine) {
	p := m.parts[in.Partition]
	if p.repay.urgent = m.next(); in.Head && p.down == nil {
		m.want(&p.renewal.rounds)
	}
}

// Mark returns a serial that is above those of all that has happened so far.
func (m *Machine) Mark() uint64 { return m.serial + 1 }

// Rechecked reports whether a read that took a mark and then sent a [Recheck]
// has waited for all that it can.
func (m *Machine) Rechecked(r Recheck, mark uint64) bool {
	p := m.parts[r.Partition]
	if p.down != nil || m.stage != running {
		return true
	}
	return (!r.Head || p.renewal.finished >= mark) && (p.ledger.heard.holes > 0 || !p.ledger.owes(mark, false))
}

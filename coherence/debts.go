package coherence

import (
	"cmp"
	"slices"
)

// Requested applies a request that the stream holds at seq. Until it is
// committed, L2 is not trusted for what it names.
func (t *Tracker) Requested(seq uint64, c Change, now Instant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stream.highest = max(t.stream.highest, seq)
	for i := range t.parts {
		l := &t.parts[i].ledger
		// The instance's own requests come twice, close together.
		recent := l.queued.debts[max(len(l.queued.debts)-16, 0):]
		twice := slices.ContainsFunc(recent, func(d Debt) bool { return d.kind == request && d.last == seq && !d.folded })
		// A committed request is an event in the log, which the lease covers.
		if part := c.In(i, len(t.parts)); !part.Empty() && seq > l.committed && !twice {
			l.queued.add(Debt{Change: part, kind: request, first: seq, last: seq, since: now, tick: t.strike(i, part, now)})
		}
	}
}

// Lost notes that stream messages are gone unread. L1 is kept but not served
// until another instance vouches for them. If none does, both tiers are cleared.
func (t *Tracker) Lost(first, last uint64, now Instant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stream.highest = max(t.stream.highest, last)
	for i := range t.parts {
		t.parts[i].unprovenAt = now
		t.doubt(&t.parts[i].ledger, first, last)
	}
	t.publish()
}

func (t *Tracker) doubt(l *ledger, first, last uint64) {
	if last > l.committed {
		l.queued.add(Debt{Change: Change{All: true}, kind: hole, first: first, last: last, tick: t.tick.Add(1)})
	}
}

// Consumed notes that every stream message up to seq was passed to the tracker.
func (t *Tracker) Consumed(seq uint64) { t.through.Store(seq) }

// ConsumedThrough returns what was last given to [Tracker.Consumed].
func (t *Tracker) ConsumedThrough() uint64 { return t.through.Load() }

// Heard returns the furthest stream message that the tracker was given.
func (t *Tracker) Heard() Progress {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return Progress{t.stream.id, t.stream.highest}
}

// Follow starts over on a stream. Requests left from an earlier one become the
// instance's own to commit.
func (t *Tracker) Follow(id StreamID, now Instant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.through.Store(0)
	for i := range t.parts {
		p := &t.parts[i]
		if t.stream.id != 0 {
			p.unprovenAt = now
		}
		left := p.ledger.queued.debts
		p.ledger.queued, p.ledger.committed = book{}, 0
		for _, d := range left {
			if d.first, d.last = 1, unplaced; d.kind == stray {
				p.ledger.queued.add(d)
				continue
			}
			if d.kind == hole { // It no longer suspends L1.
				d.tick = t.strike(i, d.Change, now)
			}
			d.kind = local
			p.ledger.own.add(d)
		}
	}
	t.stream.id, t.stream.highest = id, 0
	t.publish()
}

// Owe applies the instance's own change, which Redis has not confirmed, and
// keeps it until [Tracker.Paid]. It returns the debt.
func (t *Tracker) Owe(partition int, c Change, now Instant) Debt {
	t.mu.Lock()
	defer t.mu.Unlock()
	d := Debt{Change: c, kind: local, last: unplaced, since: now, tick: t.strike(partition, c, now)}
	t.parts[partition].ledger.own.add(d)
	return d
}

// Paid forgets debts that were committed or handed to the stream.
func (t *Tracker) Paid(partition int, debts ...Debt) {
	if len(debts) == 0 {
		return
	}
	folded, onlyOwn := make(map[uint64]bool, len(debts)), true
	for _, d := range debts {
		folded[d.tick], onlyOwn = d.folded, onlyOwn && d.kind == local
	}
	paid := func(d Debt) bool {
		was, ok := folded[d.tick]
		return ok && was == d.folded
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	l := &t.parts[partition].ledger
	if l.own.remove(paid); !onlyOwn {
		l.queued.remove(paid)
	}
}

// Committed takes note of the progress that a head of the current epoch records.
// The instance must have caught up to that head, or consumed the stream that far.
func (t *Tracker) Committed(partition int, done Progress) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := &t.parts[partition].ledger
	if done.Stream != t.stream.id || done.Seq < l.committed {
		return
	}
	holes := l.queued.holes
	l.committed = done.Seq
	if l.queued.remove(func(d Debt) bool { return d.last <= done.Seq }); holes != l.queued.holes {
		t.publish()
	}
}

// Vouch returns how far the stream holds nothing that the current epoch lacks.
func (t *Tracker) Vouch(partition int) Progress {
	t.mu.RLock()
	defer t.mu.RUnlock()
	l := &t.parts[partition].ledger
	seq := t.through.Load()
	if l.queued.index != nil {
		seq = min(seq, l.queued.first-1)
	}
	return Progress{t.stream.id, max(seq, l.committed)}
}

// Trusts reports whether an entry read from L2, beside a head with the given
// progress, is clear of the debts that were open when the read began.
func (t *Tracker) Trusts(k Ticket, key string, tags []string, done Progress) bool {
	if k.queued == nil && k.own == nil {
		return true
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	needs := max(k.queued.needs(key, tags), k.own.needs(key, tags))
	return needs == 0 || (done.Stream == k.stream && needs <= done.Seq)
}

// Unsent returns the instance's own debts.
func (t *Tracker) Unsent(partition int) []Debt {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Clone(t.parts[partition].ledger.own.debts)
}

// Owed counts the debts of all partitions.
func (t *Tracker) Owed() (n int) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for i := range t.parts {
		n += len(t.parts[i].ledger.own.debts) + len(t.parts[i].ledger.queued.debts)
	}
	return n
}

// Dues are the debts to commit now, in the order of the fields.
type Dues struct {
	// Own need a plain commit, and Strays a relayed one.
	Own, Strays []Debt
	// Requests lie in the stream from First on. Committing them moves the
	// head's progress to Through.
	Requests []Debt
	First    uint64
	Through  Progress
	// Holding is set while a hole waits for another instance to vouch for it.
	Holding bool
}

// Due says what to commit after a head read that began at tick and showed done.
// Unless urgent, it leaves young requests to their committer.
func (t *Tracker) Due(partition int, tick uint64, done Progress, urgent bool, now Instant) Dues {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := &t.parts[partition].ledger
	due := Dues{Own: slices.Clone(l.own.debts)}
	through := t.through.Load()
	var queued []Debt
	for i := range l.queued.debts {
		d := &l.queued.debts[i]
		if d.kind == hole && d.since == 0 {
			d.since = now // Others get their chance from when Redis answers.
		}
		switch {
		case d.kind == stray && d.tick <= tick:
			due.Strays = append(due.Strays, *d)
		case d.kind == stray:
			through = min(through, d.first-1) // It may yet prove to be this partition's next epoch.
		case done.Stream == t.stream.id:
			queued = append(queued, *d)
		case d.kind == request:
			due.Own = append(due.Own, *d)
		}
	}
	slices.SortFunc(queued, func(a, b Debt) int { return cmp.Compare(a.first, b.first) })

	overdue := urgent
	for i, d := range queued {
		ripe := d.kind == hole && now.Sub(d.since) >= 2*t.settings.Interval()
		if ripe {
			// Clearing everything covers all that is stored, read or not.
			through = max(through, d.last)
		} else if d.kind == hole || d.first > through {
			through, queued, due.Holding = min(through, d.first-1), queued[:i], d.kind == hole
			break
		}
		overdue = overdue || now.Sub(d.since) >= t.settings.Grace()
	}
	if overdue && len(queued) > 0 {
		due.Requests = queued
		due.First = max(queued[0].first, done.Seq+1)
		due.Through = Progress{t.stream.id, through}
	}
	return due
}

// Changes returns what the debts invalidate, packed for sending.
func Changes(debts []Debt) []Change {
	changes := make([]Change, len(debts))
	for i, d := range debts {
		changes[i] = d.Change
	}
	return Pack(changes...)
}

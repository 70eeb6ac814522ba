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
	for i := range t.parts {
		l := &t.parts[i].ledger
		// A committed request is an event in the log, which the lease covers.
		if part := c.In(i, len(t.parts)); !part.Empty() && seq > l.committed {
			l.add(Debt{Change: part, kind: request, first: seq, last: seq, since: now, id: t.strike(i, part, now)})
		}
	}
}

// Lost notes that stream messages are gone unread. L1 stays while Redis can say
// what was committed. L2 is cleared unless another instance read them.
func (t *Tracker) Lost(first, last uint64, now Instant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.parts {
		p := &t.parts[i]
		p.unprovenAt = now
		if last > p.ledger.committed {
			p.ledger.add(Debt{Change: Change{All: true}, kind: hole, first: first, last: last, id: t.tick.Add(1)})
		}
	}
}

// Consumed notes that every stream message up to seq was passed to the tracker.
func (t *Tracker) Consumed(seq uint64) { t.through.Store(seq) }

// ConsumedThrough returns what was last given to [Tracker.Consumed].
func (t *Tracker) ConsumedThrough() uint64 { return t.through.Load() }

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
		for j := range p.ledger.debts {
			if d := &p.ledger.debts[j]; d.inStream() {
				d.kind = local
			}
		}
		p.ledger.committed = 0
		p.ledger.rebuild(p.ledger.debts)
	}
	t.stream.id = id
}

// Owe applies the instance's own change, which Redis has not confirmed, and
// keeps it until [Tracker.Paid]. It returns the debt.
func (t *Tracker) Owe(partition int, c Change, now Instant) Debt {
	t.mu.Lock()
	defer t.mu.Unlock()
	d := Debt{Change: c, kind: local, since: now, id: t.strike(partition, c, now)}
	t.parts[partition].ledger.add(d)
	return d
}

// Paid forgets debts that were committed or handed to the stream.
func (t *Tracker) Paid(partition int, debts ...Debt) {
	if len(debts) == 0 {
		return
	}
	ids := make(map[uint64]bool, len(debts))
	for _, d := range debts {
		ids[d.id] = true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.parts[partition].ledger.remove(func(d Debt) bool { return ids[d.id] })
}

// Committed takes note of the progress that a head records.
func (t *Tracker) Committed(partition int, done Progress) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := &t.parts[partition].ledger
	if done.Stream == t.stream.id && done.Seq > l.committed {
		l.committed = done.Seq
		l.remove(func(d Debt) bool { return d.inStream() && d.last <= done.Seq })
	}
}

// Vouch returns how far the instance knows that no request awaits a commit.
func (t *Tracker) Vouch(partition int) Progress {
	t.mu.RLock()
	defer t.mu.RUnlock()
	l := &t.parts[partition].ledger
	seq := t.through.Load()
	for _, d := range l.debts {
		if d.inStream() {
			seq = min(seq, d.first-1)
		}
	}
	return Progress{t.stream.id, max(seq, l.committed)}
}

// Trusts reports whether an entry read from L2, beside a head with the given
// progress, is clear of the debts that were open when the read began.
func (t *Tracker) Trusts(k Ticket, key string, tags []string, done Progress) bool {
	if k.debts == nil {
		return true
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	needs := k.debts.all
	eachNameOf(key, tags, func(n name) { needs = max(needs, k.debts.names[n]) })
	return needs == 0 || (done.Stream == k.stream && needs <= done.Seq)
}

// Unsent returns the instance's own debts.
func (t *Tracker) Unsent(partition int) []Debt {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.DeleteFunc(slices.Clone(t.parts[partition].ledger.debts), func(d Debt) bool { return d.kind != local })
}

// Owed counts the debts of all partitions.
func (t *Tracker) Owed() (n int) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for i := range t.parts {
		n += len(t.parts[i].ledger.debts)
	}
	return n
}

// Dues are the debts to commit now.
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
	p := &t.parts[partition]
	var due Dues
	var queued []Debt
	for i := range p.ledger.debts {
		d := &p.ledger.debts[i]
		if d.kind == hole && d.since == 0 {
			d.since = now // Others get their chance from when Redis answers.
		}
		switch {
		case d.kind == stray && d.id&^folded <= tick:
			due.Strays = append(due.Strays, *d)
		case d.kind == local, d.kind == request && done.Stream != t.stream.id:
			due.Own = append(due.Own, *d)
		case d.inStream() && done.Stream == t.stream.id:
			queued = append(queued, *d)
		}
	}
	slices.SortFunc(queued, func(a, b Debt) int { return cmp.Compare(a.first, b.first) })

	through, overdue := t.through.Load(), urgent
	for i, d := range queued {
		if d.first > through || (d.kind == hole && now.Sub(d.since) < 2*t.settings.Interval()) {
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

package coherence

import "time"

// View is the lease at one moment. It never changes.
type View struct {
	leases  []lease
	closed  bool
	changed chan struct{}
}

type lease struct {
	l1, l2 Instant
	// suspended is set while renewing would not bring L1 back.
	suspended bool
}

// View returns the current lease.
func (t *Tracker) View() *View { return t.view.Load() }

// Under reads L1, and returns the view to judge the result by. The view is
// taken first (guard 8). The other way round, a renewal could remove the entry
// and extend the lease in between.
func Under[T any](t *Tracker, read func() T) (*View, T) {
	view := t.view.Load()
	return view, read()
}

// Holds reports whether L1 may be served (guard 6). now must be a reading taken
// during the call that is being answered.
func (v *View) Holds(partition int, now Instant) bool { return now < v.leases[partition].l1 }

// TrustsL2 reports whether a plain read of L2 may be believed. Such a read
// cannot see a failover or a queued request, so it needs a lease too.
func (v *View) TrustsL2(partition int, now Instant) bool { return now < v.leases[partition].l2 }

// Suspended reports whether L1 waits for more than a renewal.
func (v *View) Suspended(partition int) bool { return v.leases[partition].suspended }

// Closed reports whether the tracker was closed.
func (v *View) Closed() bool { return v.closed }

// Changed is closed when a newer view exists.
func (v *View) Changed() <-chan struct{} { return v.changed }

type streamState struct {
	id StreamID
	// highest is the furthest message that was applied.
	highest uint64
	// checkedAt is when the last state that the instance caught up to was requested.
	checkedAt Instant
	cut       bool
}

// Renew starts a lease from asked, which was read before the head was
// requested. It fails unless the instance has caught up to that head (guard 7).
func (t *Tracker) Renew(head Position, asked Instant) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &t.parts[head.Partition]
	if head.Epoch != p.epoch || p.applied.Through() < head.Seq || p.retiredAt(p.epoch) != 0 {
		return false
	}
	p.readAt, p.interrupted = asked, false
	if asked > p.unprovenAt && p.ledger.queued.holes == 0 {
		p.unprovenAt = 0
	}
	t.publish()
	return true
}

// StreamChecked records that every request stored before asked has been seen.
func (t *Tracker) StreamChecked(asked Instant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stream.checkedAt, t.stream.cut = asked, false
	t.publish()
}

// StreamCut records whether the stream is out of reach. While it is within
// reach, a lease needs it checked as well.
func (t *Tracker) StreamCut(cut bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stream.cut != cut {
		t.stream.cut = cut
		t.publish()
	}
}

// StreamFailed records that NATS is down, perhaps for senders too.
func (t *Tracker) StreamFailed() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.parts {
		t.parts[i].interrupted = true
	}
	t.stream.cut = true
	t.publish()
}

// RenewByMarker starts a lease without Redis, once a marker published after
// asked has been consumed. It reports whether it had to drop L1 to do so.
func (t *Tracker) RenewByMarker(partition int, asked, now Instant) (dropped bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &t.parts[partition]
	if t.settings.Strict {
		return false
	}
	// After NATS was down, a marker may come before what senders committed
	// meanwhile. So it continues a lease then, and does not revive one.
	if p.unprovenAt != 0 || (p.interrupted && now >= t.leaseOf(p).l1) {
		t.strike(partition, Change{All: true}, now)
		p.unprovenAt, dropped = 0, true
	}
	// Concurrent senders publish out of order, so a young gap means nothing.
	// An old one is an event that nobody is going to republish.
	if missing := p.applied.Through() + 1; missing < p.applied.Highest() {
		if missing != p.gap {
			p.gap, p.gapAt = missing, now
		} else if now.Sub(p.gapAt) >= t.settings.Interval()/2 {
			t.skip(partition, p.applied.Highest(), now)
			dropped = true
		}
	}
	p.markerAt, p.interrupted = asked, false
	t.publish()
	return dropped
}

// Revoke ends every lease until it is renewed.
func (t *Tracker) Revoke() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.parts {
		t.parts[i].readAt, t.parts[i].markerAt = 0, 0
	}
	t.publish()
}

// Wake closes the current view's Changed channel, for waiters whose reason to
// wait has gone.
func (t *Tracker) Wake() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.publish()
}

// ReadAt returns the start of the partition's last lease from Redis.
func (t *Tracker) ReadAt(partition int) Instant {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.parts[partition].readAt
}

func (t *Tracker) publish() {
	v := &View{leases: make([]lease, len(t.parts)), closed: t.closed, changed: make(chan struct{})}
	if !t.closed {
		for i := range t.parts {
			v.leases[i] = t.leaseOf(&t.parts[i])
		}
	}
	if old := t.view.Swap(v); old != nil {
		close(old.changed)
	}
}

// leaseOf gives an instance that reaches one server two fifths of a lease. What
// only the other server knows comes through a third party, which needs the rest.
func (t *Tracker) leaseOf(p *partition) lease {
	if !t.sources.Redis {
		return lease{l1: Forever}
	}
	// The margin covers hosts whose clocks run at slightly different rates.
	whole := t.settings.MaxStaleness - t.settings.MaxStaleness/100
	short := whole / 5 * 2
	from, length := p.readAt, whole
	if t.stream.cut {
		length = short
	} else if t.sources.Stream {
		from = min(from, t.stream.checkedAt)
	}
	l := lease{l1: after(p.markerAt, short), l2: after(from, length), suspended: p.ledger.queued.holes > 0}
	// A head says nothing of the requests that a hole may have held.
	if !l.suspended {
		l.l1 = max(l.l1, l.l2)
	}
	return l
}

func after(start Instant, d time.Duration) Instant {
	if start == 0 {
		return 0
	}
	return start.Add(d)
}

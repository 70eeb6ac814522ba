package coherence

import (
	"sync"
	"sync/atomic"
)

// Sink is the L1 side of a [Tracker]. It removes or expires the entries of one
// partition that the change names and the cause hits. It runs under the
// tracker's lock, so it must not block or call the tracker.
type Sink func(partition int, c Change, cause Cause, now Instant)

// Sources says which servers an instance was given.
type Sources struct{ Redis, Stream bool }

// rememberedNames is the size of one generation of guard 4's memory, over all partitions.
const rememberedNames = 16384

// Tracker is one instance's knowledge of a namespace: what it has applied, what
// Redis still lacks, and how long it may serve. It is safe for concurrent use.
type Tracker struct {
	settings Settings
	sources  Sources
	sink     Sink

	tick atomic.Uint64
	view atomic.Pointer[View]
	// through is the stream sequence up to which every request is in a ledger or committed.
	through atomic.Uint64

	// mu makes checking guard 4 and installing one step as against applying.
	mu     sync.RWMutex
	parts  []partition
	stream streamState
	closed bool
}

type partition struct {
	epoch Epoch
	// base maps this epoch's sequences above those of all earlier epochs.
	base    uint64
	applied Run
	memory  memory
	ledger  ledger
	retired []retirement

	// readAt is when the last head that the instance caught up to was requested.
	readAt Instant
	// markerAt is when the last marker that proved it caught up was requested.
	markerAt Instant
	// gap is the first missing event when a marker last found one, at gapAt.
	gap   uint64
	gapAt Instant
	// unprovenAt is when stream messages were lost, if no head was read since.
	unprovenAt Instant
	// interrupted is set if NATS has failed since the last renewal.
	interrupted bool
}

// NewTracker returns a tracker that knows no epoch and holds no lease, unless
// there is no Redis: a lone process always holds its lease.
func NewTracker(settings Settings, sources Sources, sink Sink) *Tracker {
	t := &Tracker{settings: settings, sources: sources, sink: sink, parts: make([]partition, settings.Partitions)}
	for i := range t.parts {
		t.parts[i].memory.limit = max(rememberedNames/settings.Partitions, 1024)
	}
	t.publish()
	return t
}

// Ticket records what the instance knew before a read or a load began.
type Ticket struct {
	// Position is the newest one known to be committed.
	Position
	base uint64
	tick uint64
	// queued and own are the debts that were open.
	queued, own *debtIndex
	stream      StreamID
}

// Begin returns the ticket for a read or load that is about to start.
func (t *Tracker) Begin(partition int) Ticket {
	t.mu.RLock()
	defer t.mu.RUnlock()
	p := &t.parts[partition]
	return Ticket{Position{partition, p.epoch, p.applied.Highest()}, p.base, t.tick.Add(1), p.ledger.queued.index, p.ledger.own.index, t.stream.id}
}

// Tick returns a number below the tick of whatever begins later.
func (t *Tracker) Tick() uint64 { return t.tick.Load() }

// Basis is the basis of a value loaded without asking Redis.
func (k Ticket) Basis() Basis { return Basis{k.base + k.Seq, k.tick} }

// At moves the ticket to a position that Redis has since reported. It fails for
// another epoch, and for a head behind what was known before asking: both mean
// that the reply is from another history.
func (k Ticket) At(pos Position) (Ticket, bool) {
	if pos.Epoch != k.Epoch || pos.Epoch == 0 || pos.Seq < k.Seq {
		return k, false
	}
	k.Seq = pos.Seq
	return k, true
}

// Reach moves the ticket up to a position that was committed before its load
// began. Any other position leaves it as it is.
func (k Ticket) Reach(pos Position) Ticket {
	moved, _ := k.At(pos)
	return moved
}

// Judge applies guard 4 to a value without installing it.
func (t *Tracker) Judge(partition int, key string, tags []string, b Basis) Verdict {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.parts[partition].memory.judge(key, tags, b)
}

// Install runs put unless an invalidation newer than the value has touched its
// key or tags (guard 4). An invalidation is applied either before the check or
// after put, where the sink finds the entry. put must not call the tracker.
func (t *Tracker) Install(partition int, key string, tags []string, b Basis, put func()) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed || t.parts[partition].memory.judge(key, tags, b) != Valid {
		return false
	}
	put()
	return true
}

// Outcome is what became of an event.
type Outcome uint8

// The outcomes of [Tracker.Apply].
const (
	Applied Outcome = iota
	Duplicate
	// Foreign events are from another epoch. The caller should read the head.
	Foreign
)

// Apply applies an event at once, even if earlier ones are missing.
func (t *Tracker) Apply(e Event, now Instant) Outcome {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &t.parts[e.Partition]
	t.stream.highest = max(t.stream.highest, e.StreamSeq)
	switch {
	case e.Epoch != p.epoch:
		d := Debt{Change: e.Change, kind: stray, first: e.StreamSeq, last: e.StreamSeq, epoch: e.Epoch, since: now}
		if d.tick = t.strike(e.Partition, e.Change, now); e.StreamSeq == 0 {
			d.first, d.last = t.through.Load()+1, unplaced
		}
		if !e.Relayed {
			p.ledger.queued.add(d)
		}
		return Foreign
	case p.applied.Has(e.Seq):
		return Duplicate
	}
	t.invalidate(e.Partition, e.Change, Cause{Seq: p.base + e.Seq}, now)
	p.applied.Add(e.Seq)
	return Applied
}

// Applied returns the position up to which no event is missing.
func (t *Tracker) Applied(partition int) Position {
	t.mu.RLock()
	defer t.mu.RUnlock()
	p := &t.parts[partition]
	return Position{partition, p.epoch, p.applied.Through()}
}

// SkipTo gives up on the events missing up to pos, and drops every value that
// they could have touched. It reports whether any were missing.
func (t *Tracker) SkipTo(pos Position, now Instant) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &t.parts[pos.Partition]
	if pos.Epoch != p.epoch || pos.Seq <= p.applied.Through() {
		return false
	}
	t.skip(pos.Partition, pos.Seq, now)
	return true
}

// Drop kills every value that was read or loaded so far.
func (t *Tracker) Drop(now Instant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.parts {
		t.strike(i, Change{All: true}, now)
	}
}

// Close ends the lease for good and refuses further installs.
func (t *Tracker) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	t.publish()
}

func (t *Tracker) skip(partition int, seq uint64, now Instant) {
	p := &t.parts[partition]
	t.invalidate(partition, Change{All: true}, Cause{Seq: p.base + seq}, now)
	p.applied.Skip(seq)
}

// strike applies a change that has no position: it hits all that began earlier.
func (t *Tracker) strike(partition int, c Change, now Instant) (tick uint64) {
	tick = t.tick.Add(1)
	t.invalidate(partition, c, Cause{Tick: tick}, now)
	return tick
}

func (t *Tracker) invalidate(partition int, c Change, cause Cause, now Instant) {
	t.parts[partition].memory.record(c, cause)
	t.sink(partition, c, cause, now)
}

package coherence

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/internal/limits"
)

// Sink is the cache's side of a [Guard]. It removes or expires the entries of one
// partition that the change names, if order is newer than their [Basis]. It runs
// under the guard's lock, so it must not block or call the guard.
type Sink func(partition int, c Change, order Order, now Instant)

// Guard stands between loads and a local cache. It is told of every
// invalidation, and refuses the values that one has overtaken. It is safe for
// concurrent use.
type Guard struct {
	sink Sink
	tick atomic.Uint64
	view atomic.Pointer[View]
	// longest is the longest [Hold] that was ever taken, and so bounds the memory.
	longest atomic.Int64

	// mu makes checking guard 4 and installing one step as against applying.
	mu     sync.RWMutex
	parts  []partition
	closed bool
}

type partition struct {
	epoch Epoch
	// base maps this epoch's sequences above those of all earlier epochs.
	base uint64
	// Every event up to complete was applied, and none above highest.
	complete, highest uint64
	memory            memory
}

// NewGuard returns a guard that knows no epoch and holds no lease.
func NewGuard(partitions int, sink Sink) *Guard {
	g := &Guard{sink: sink, parts: make([]partition, partitions)}
	for i := range g.parts {
		g.parts[i].memory.segments = []*segment{{}}
	}
	g.SetLeases(make([]Lease, partitions))
	return g
}

// Begin returns the ticket for a read or load that is about to start.
func (g *Guard) Begin(partition int) Ticket {
	g.mu.RLock()
	defer g.mu.RUnlock()
	p := &g.parts[partition]
	return Ticket{Position{partition, p.epoch, p.highest}, p.base, g.tick.Add(1)}
}

// BeginGapless is [Guard.Begin] at the position up to which no event is missing. What a
// cache still holds afterwards is known to be good there, however old it is.
func (g *Guard) BeginGapless(partition int) Ticket {
	g.mu.RLock()
	defer g.mu.RUnlock()
	p := &g.parts[partition]
	return Ticket{Position{partition, p.epoch, p.complete}, p.base, g.tick.Add(1)}
}

// Tick returns a number below the tick of whatever begins later.
func (g *Guard) Tick() uint64 { return g.tick.Load() }

// Hold makes a guard remember each invalidated name until it is released.
// Without one, a slow load is refused once some thousands of names have passed.
type Hold struct{ segment *segment }

// Hold starts a hold for a load that takes at most d. The guard forgets all the
// same if more than 20,000 names a second are invalidated for that long.
func (g *Guard) Hold(partition int, d time.Duration) Hold {
	for old := g.longest.Load(); old < int64(d) && !g.longest.CompareAndSwap(old, int64(d)); {
		old = g.longest.Load()
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	open := g.parts[partition].memory.open()
	open.holds.Add(1)
	return Hold{open}
}

// Release must be called once. It does nothing for the zero Hold.
func (h Hold) Release() {
	if h.segment != nil {
		h.segment.holds.Add(-1)
	}
}

// Judge applies guard 4 to a value without installing it.
func (g *Guard) Judge(partition int, key string, tags []string, b Basis) Verdict {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return g.parts[partition].memory.judge(key, tags, b)
}

// JudgeNames is [Guard.Judge] for a value that depends on all that a change would name.
func (g *Guard) JudgeNames(partition int, names Change, b Basis) Verdict {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return g.parts[partition].memory.judgeNames(names, b)
}

// Install runs put unless an invalidation newer than the value has touched its
// key or tags (guard 4). An invalidation is applied either before the check or
// after put, where the sink finds the entry. put must not call the guard.
func (g *Guard) Install(partition int, key string, tags []string, b Basis, put func()) bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.closed || g.parts[partition].memory.judge(key, tags, b) != Valid {
		return false
	}
	put()
	return true
}

// MayShare is guard 5. It reports whether a caller whose call began at tick may
// take the result of a load that it joined, be that a value or an error.
func (g *Guard) MayShare(partition int, key string, tags []string, b Basis, tick uint64, now Instant) bool {
	return b.Tick > tick || (g.View().TrustsL1(partition, now) && g.Judge(partition, key, tags, b) == Valid)
}

// Advance moves a load's ticket past the events that have come since it began,
// if none of them touched the value. A shared store then needs to check only
// what came later, however long the load took.
func (g *Guard) Advance(k Ticket, key string, tags []string) Ticket {
	g.mu.RLock()
	defer g.mu.RUnlock()
	p := &g.parts[k.Partition]
	if p.epoch == k.Epoch && p.complete > k.Seq && p.memory.judge(key, tags, k.Basis()) == Valid {
		k.Seq = p.complete
	}
	return k
}

// AdvanceStale is [Guard.Advance] for a value that soft expiry alone has touched,
// and reports whether that is so. The value may then be stored from the new
// ticket, but only as stale.
func (g *Guard) AdvanceStale(k Ticket, key string, tags []string) (Ticket, bool) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	p := &g.parts[k.Partition]
	if p.epoch != k.Epoch || p.memory.judge(key, tags, k.Basis()) != Expired {
		return k, false
	}
	k.Seq, k.tick = max(k.Seq, p.complete), g.tick.Add(1)
	return k, true
}

// Apply applies the event at a sequence of the current epoch. Events may come in
// any order: with this one, none is missing up to complete. It reports whether
// the guard had to forget names that a [Hold] asked it to keep.
func (g *Guard) Apply(partition int, seq, complete uint64, c Change, now Instant) (overrun bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := &g.parts[partition]
	p.complete, p.highest = complete, max(p.highest, seq)
	return g.record(partition, c, Order{Seq: p.base + seq}, now)
}

// Invalidate is [Guard.Apply] for a change that has no position. It is newer than
// all that began earlier.
func (g *Guard) Invalidate(partition int, c Change, now Instant) (overrun bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.record(partition, c, Order{Tick: g.tick.Add(1)}, now)
}

// Reset starts a partition over at a position in another epoch, and kills all
// that it held.
func (g *Guard) Reset(at Position, now Instant) {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := &g.parts[at.Partition]
	p.epoch, p.base, p.complete, p.highest = at.Epoch, p.base+p.highest, at.Seq, at.Seq
	g.record(at.Partition, Change{All: true}, Order{Seq: p.base + at.Seq, Tick: g.tick.Add(1)}, now)
}

func (g *Guard) record(partition int, c Change, order Order, now Instant) (overrun bool) {
	limit := recentSegments + limits.NamesIn(time.Duration(g.longest.Load()))/segmentNames
	overrun = g.parts[partition].memory.record(c, invalidation{order, g.tick.Load(), c.Soft}, limit)
	g.sink(partition, c, order, now)
	return overrun
}

// Close ends the lease for good and refuses further installs.
func (g *Guard) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
	g.publish(make([]Lease, len(g.parts)))
}

package control

import (
	"math"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
)

// A list over these bounds is collapsed into "invalidate everything". They
// hold what comes in while a call to Redis times out and is made again.
var (
	maxPendingNames = limits.NamesIn(2500 * time.Millisecond)
	maxPendingBytes = 8 << 20
)

const (
	maxCollapsed = 8
	// neverCovered is the last stream sequence of an item that no progress covers.
	neverCovered = math.MaxUint64
)

type pendingKind uint8

const (
	// request is in the stream and waits for a committer.
	request pendingKind = iota
	// covered is a request that progress covers, but from a time that the instance
	// has yet to see in the stream. A rewind may have lost the request before then.
	covered
	// hole is a stretch of the stream that may hold what this epoch lacks, and
	// that the instance cannot read.
	hole
	// otherEpoch was committed in another epoch, perhaps on a replaced primary.
	otherEpoch
	// unconditional is committed whatever a head says: the instance's own, or a
	// request that progress cannot speak for.
	unconditional
	// lostRequest is an unconditional request that the stream may have lost. Without
	// Redis it is queued again, like the instance's own.
	lostRequest
)

// pendingChange is an invalidation that the instance knows of and Redis may lack.
type pendingChange struct {
	coherence.Change
	kind pendingKind
	// The instance reports no progress from first on. Progress that covers last,
	// which was stored at time, shows that the item is committed.
	first, last uint64
	time        int64
	// epoch is set for otherEpoch.
	epoch coherence.Epoch
	since coherence.Instant
	// serial identifies it. firstSerial is that of the oldest item collapsed into it.
	serial, firstSerial uint64
}

// pendingSet holds one partition's pending invalidations. In an outage the instance's
// own come and go while those that it has received pile up, so they are kept apart.
type pendingSet struct{ received, own pendingList }

type pendingList struct {
	items        []pendingChange
	names, bytes int
	// first and firstSerial are the lowest of any item.
	first, firstSerial uint64
	// holes counts the items of that kind, and mustCommit those that nobody else will commit.
	holes, mustCommit int
	// lastLostRequest is the highest serial of any lostRequest.
	lastLostRequest uint64
	// index is nil without items. Removal builds a new one, so that a read keeps
	// those that were pending when it began.
	index *pendingIndex
}

// pendingIndex maps a name to the progress that L2 needs to be right about it.
type pendingIndex struct {
	all                uint64
	keys, tags, caches map[string]uint64
}

func (x *pendingIndex) needs(key string, tags []string) uint64 {
	if x == nil {
		return 0
	}
	cache, _ := coherence.SplitKey(key)
	needs := max(x.all, x.keys[key], x.caches[cache])
	for _, tag := range tags {
		needs = max(needs, x.tags[tag])
	}
	return needs
}

func (list *pendingList) insert(item pendingChange) {
	if list.index == nil {
		list.index, list.first, list.firstSerial = &pendingIndex{}, item.first, item.firstSerial
	}
	list.items, list.first, list.names = append(list.items, item), min(list.first, item.first), list.names+max(item.Len(), 1)
	switch list.firstSerial = min(list.firstSerial, item.firstSerial); item.kind {
	case hole:
		list.holes++
	case otherEpoch, unconditional:
		list.mustCommit++
	case lostRequest:
		list.mustCommit, list.lastLostRequest = list.mustCommit+1, max(list.lastLostRequest, item.serial)
	}
	if item.All {
		list.index.all = max(list.index.all, item.last)
	}
	note := func(index *map[string]uint64, names []string) {
		for _, name := range names {
			if *index == nil {
				*index = make(map[string]uint64)
			}
			(*index)[name], list.bytes = max((*index)[name], item.last), list.bytes+len(name)
		}
	}
	note(&list.index.keys, item.Keys)
	note(&list.index.tags, item.Tags)
	note(&list.index.caches, item.Caches)
}

func (list *pendingList) rebuild(items []pendingChange) {
	*list = pendingList{}
	for _, item := range items {
		list.insert(item)
	}
}

// addPending adds an invalidation that has been applied to L1, or that suspends it.
func (m *Machine) addPending(list *pendingList, item pendingChange) {
	item.serial, item.firstSerial = m.next(), m.serial
	if item.kind == hole {
		m.changed = true
	} else {
		item.since = m.now
	}
	if list.insert(item); list.names > maxPendingNames || list.bytes > maxPendingBytes {
		list.rebuild(m.collapse(list.items))
		m.overran(Pending)
	}
}

// addOwnPending applies the instance's own change, which Redis has not confirmed.
func (m *Machine) addOwnPending(p *partition, c coherence.Change) {
	m.emit(InvalidateL1{Partition: p.index, Change: c})
	m.addPending(&p.pending.own, pendingChange{Change: c, kind: unconditional, last: neverCovered})
}

// removePending removes the invalidations that Redis or the stream now has.
func (m *Machine) removePending(list *pendingList, done func(*pendingChange) bool) {
	kept := list.items[:0]
	for i := range list.items {
		if !done(&list.items[i]) {
			kept = append(kept, list.items[i])
		}
	}
	if len(kept) < len(list.items) {
		list.rebuild(kept)
		m.changed = true
	}
}

// makeUnconditional takes items out of the reach of progress, and reports whether there were any.
func (m *Machine) makeUnconditional(p *partition, as pendingKind, chosen func(*pendingChange) bool) (found bool) {
	list := &p.pending.received
	for i := range list.items {
		item := &list.items[i]
		if !chosen(item) {
			continue
		}
		if item.kind == hole { // It no longer suspends L1.
			m.emit(InvalidateL1{Partition: p.index, Change: everything})
		}
		if item.kind != otherEpoch {
			item.kind = as
		}
		item.first, item.last, found = 1, neverCovered, true
	}
	if found {
		list.rebuild(list.items)
		m.changed = true
	}
	return found
}

// collapse replaces the items of each kind and epoch with one that covers everything.
// It gets a new serial, since a commit that is under way covers less.
func (m *Machine) collapse(items []pendingChange) []pendingChange {
	var out []pendingChange
	for _, item := range items {
		if item.kind == otherEpoch && len(out) >= maxCollapsed {
			item.epoch = 0
		}
		i := slices.IndexFunc(out, func(o pendingChange) bool { return o.kind == item.kind && o.epoch == item.epoch })
		if i < 0 {
			item.Change, item.serial = everything, m.next()
			out = append(out, item)
			continue
		}
		into := &out[i]
		into.first, into.last = min(into.first, item.first), max(into.last, item.last)
		into.time, into.firstSerial = max(into.time, item.time), min(into.firstSerial, item.firstSerial)
	}
	return out
}

// all yields the items in place, the instance's own first.
func (l *pendingSet) all(yield func(*pendingChange) bool) {
	for _, items := range [][]pendingChange{l.own.items, l.received.items} {
		for i := range items {
			if !yield(&items[i]) {
				return
			}
		}
	}
}

// hasOlder reports whether an invalidation from before a serial is pending. Holes count only if asked.
func (l *pendingSet) hasOlder(before uint64, holes bool) bool {
	older := func(item pendingChange) bool { return item.firstSerial < before && (holes || item.kind != hole) }
	return slices.ContainsFunc(l.own.items, older) || slices.ContainsFunc(l.received.items, older)
}

// PendingNames are what was pending when a read of L2 began.
type PendingNames struct {
	received, own *pendingIndex
	stream        uint64
}

// PendingNames returns what is pending in a partition now.
func (m *Machine) PendingNames(partition int) PendingNames {
	l := &m.parts[partition].pending
	return PendingNames{l.received.index, l.own.index, m.stream.consumed.Stream}
}

// Empty reports whether nothing was pending.
func (n PendingNames) Empty() bool { return n.received == nil && n.own == nil }

// Affects reports whether a pending invalidation may name an entry that was read beside
// a head with the given progress. Unless there are none, it must not run during a step.
func (n PendingNames) Affects(key string, tags []string, done keyspace.Progress) bool {
	needs := max(n.received.needs(key, tags), n.own.needs(key, tags))
	return needs != 0 && (done.Stream != n.stream || needs > done.Seq)
}

// AffectsAny is [PendingNames.Affects] for the inputs of a derived entry, whose caches are those of the keys.
func (n PendingNames) AffectsAny(names coherence.Change, done keyspace.Progress) bool {
	return n.Affects("", names.Tags, done) || slices.ContainsFunc(names.Keys, func(key string) bool { return n.Affects(key, nil, done) })
}

package control

import (
	"math"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
)

// A book over these bounds folds its debts into "invalidate everything". They
// hold what comes in while a call to Redis times out and is made again.
var (
	maxDebtNames = limits.NamesIn(2500 * time.Millisecond)
	maxDebtBytes = 8 << 20
)

const (
	maxFolded = 8
	// unplaced is the last stream sequence of a debt that no progress settles.
	unplaced = math.MaxUint64
)

type debtKind uint8

const (
	// request is in the stream and waits for a committer.
	request debtKind = iota
	// covered is a request that progress covers, but from a time that the instance
	// has yet to see in the stream. A rewind may have lost the request before then.
	covered
	// hole is a stretch of the stream that may hold what this epoch lacks, and
	// that the instance cannot read.
	hole
	// stray was committed in another epoch, perhaps on a replaced primary.
	stray
	// unconditional is committed whatever a head says: the instance's own, or a
	// request that progress cannot speak for.
	unconditional
	// orphan is an unconditional request that the stream may have lost. Without
	// Redis it is queued again, like the instance's own.
	orphan
)

// debt is an invalidation that the instance knows of and Redis may lack.
type debt struct {
	coherence.Change
	kind debtKind
	// The instance vouches for no progress from first on, and the debt is settled
	// by progress that covers last, which was stored at time.
	first, last uint64
	time        int64
	// epoch is a stray's.
	epoch coherence.Epoch
	since coherence.Instant
	// serial identifies it. born is the serial of the oldest debt folded into it.
	serial, born uint64
}

// ledger holds one partition's debts. In an outage the instance's own come and
// go while those that it has heard of pile up, so they are kept apart.
type ledger struct{ heard, own book }

type book struct {
	debts        []debt
	names, bytes int
	// first and born are the lowest of any debt.
	first, born uint64
	// holes counts the debts of that kind, and pressing those that nobody else will pay.
	holes, pressing int
	// lastOrphan is the highest serial of any orphan.
	lastOrphan uint64
	// index is nil without debts. Removal builds a new one, so that a read keeps
	// those that were open when it began.
	index *debtIndex
}

// debtIndex maps a name to the progress that L2 needs to be right about it.
type debtIndex struct {
	all                uint64
	keys, tags, caches map[string]uint64
}

func (x *debtIndex) needs(key string, tags []string) uint64 {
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

func (b *book) insert(d debt) {
	if b.index == nil {
		b.index, b.first, b.born = &debtIndex{}, d.first, d.born
	}
	b.debts, b.first, b.names = append(b.debts, d), min(b.first, d.first), b.names+max(d.Len(), 1)
	switch b.born = min(b.born, d.born); d.kind {
	case hole:
		b.holes++
	case stray, unconditional:
		b.pressing++
	case orphan:
		b.pressing, b.lastOrphan = b.pressing+1, max(b.lastOrphan, d.serial)
	}
	if d.All {
		b.index.all = max(b.index.all, d.last)
	}
	note := func(index *map[string]uint64, names []string) {
		for _, name := range names {
			if *index == nil {
				*index = make(map[string]uint64)
			}
			(*index)[name], b.bytes = max((*index)[name], d.last), b.bytes+len(name)
		}
	}
	note(&b.index.keys, d.Keys)
	note(&b.index.tags, d.Tags)
	note(&b.index.caches, d.Caches)
}

func (b *book) rebuild(debts []debt) {
	*b = book{}
	for _, d := range debts {
		b.insert(d)
	}
}

// record adds a debt that has been applied to L1, or that suspends it.
func (m *Machine) record(b *book, d debt) {
	d.serial, d.born = m.next(), m.serial
	if d.kind == hole {
		m.changed = true
	} else {
		d.since = m.now
	}
	if b.insert(d); b.names > maxDebtNames || b.bytes > maxDebtBytes {
		b.rebuild(m.fold(b.debts))
		m.overran(Debts)
	}
}

// owe applies the instance's own change, which Redis has not confirmed.
func (m *Machine) owe(p *partition, c coherence.Change) {
	m.emit(Strike{Partition: p.index, Change: c})
	m.record(&p.ledger.own, debt{Change: c, kind: unconditional, last: unplaced})
}

// forgive removes debts that Redis or the stream now has.
func (m *Machine) forgive(b *book, settled func(*debt) bool) {
	kept := b.debts[:0]
	for i := range b.debts {
		if !settled(&b.debts[i]) {
			kept = append(kept, b.debts[i])
		}
	}
	if len(kept) < len(b.debts) {
		b.rebuild(kept)
		m.changed = true
	}
}

// unplace takes debts out of the reach of progress, and reports whether there were any.
func (m *Machine) unplace(p *partition, as debtKind, chosen func(*debt) bool) (found bool) {
	b := &p.ledger.heard
	for i := range b.debts {
		d := &b.debts[i]
		if !chosen(d) {
			continue
		}
		if d.kind == hole { // It no longer suspends L1.
			m.emit(Strike{Partition: p.index, Change: everything})
		}
		if d.kind != stray {
			d.kind = as
		}
		d.first, d.last, found = 1, unplaced, true
	}
	if found {
		b.rebuild(b.debts)
		m.changed = true
	}
	return found
}

// fold replaces the debts of each kind and epoch with one that covers everything.
// It gets a new serial, since a commit that is under way covers less.
func (m *Machine) fold(debts []debt) []debt {
	var out []debt
	for _, d := range debts {
		if d.kind == stray && len(out) >= maxFolded {
			d.epoch = 0
		}
		i := slices.IndexFunc(out, func(o debt) bool { return o.kind == d.kind && o.epoch == d.epoch })
		if i < 0 {
			d.Change, d.serial = everything, m.next()
			out = append(out, d)
			continue
		}
		o := &out[i]
		o.first, o.last, o.time, o.born = min(o.first, d.first), max(o.last, d.last), max(o.time, d.time), min(o.born, d.born)
	}
	return out
}

// all yields the debts in place, the instance's own first.
func (l *ledger) all(yield func(*debt) bool) {
	for _, debts := range [][]debt{l.own.debts, l.heard.debts} {
		for i := range debts {
			if !yield(&debts[i]) {
				return
			}
		}
	}
}

// owes reports whether a debt from before a serial is open. Holes count only if asked.
func (l *ledger) owes(before uint64, holes bool) bool {
	older := func(d debt) bool { return d.born < before && (holes || d.kind != hole) }
	return slices.ContainsFunc(l.own.debts, older) || slices.ContainsFunc(l.heard.debts, older)
}

// Doubts are the debts that were open when a read of L2 began.
type Doubts struct {
	heard, own *debtIndex
	stream     uint64
}

// Doubts returns a partition's open debts.
func (m *Machine) Doubts(partition int) Doubts {
	l := &m.parts[partition].ledger
	return Doubts{l.heard.index, l.own.index, m.stream.consumed.Stream}
}

// None reports whether no debt was open.
func (d Doubts) None() bool { return d.heard == nil && d.own == nil }

// Touch reports whether a debt may name an entry that was read beside a head
// with the given progress. Unless there are none, it must not run during a step.
func (d Doubts) Touch(key string, tags []string, done keyspace.Progress) bool {
	needs := max(d.heard.needs(key, tags), d.own.needs(key, tags))
	return needs != 0 && (done.Stream != d.stream || needs > done.Seq)
}

// TouchAny is [Doubts.Touch] for the inputs of a derived entry, whose caches are those of the keys.
func (d Doubts) TouchAny(names coherence.Change, done keyspace.Progress) bool {
	return d.Touch("", names.Tags, done) || slices.ContainsFunc(names.Keys, func(key string) bool { return d.Touch(key, nil, done) })
}

package coherence

import (
	"math"
	"slices"
)

// A ledger over these bounds folds its debts into "invalidate everything".
const (
	maxDebtNames = 50_000
	maxDebtBytes = 8 << 20
	maxFolded    = 8
)

type debtKind uint8

const (
	// request is in the stream and waits for a committer.
	request debtKind = iota
	// hole is a stretch of the stream that is gone and may have held requests.
	hole
	// local is the instance's own, and reached neither server.
	local
	// stray was committed in another epoch, perhaps on a replaced primary.
	stray
)

// Debt is an invalidation that the instance knows of and Redis may lack.
type Debt struct {
	Change
	kind debtKind
	// first and last are the stream sequences of a request or hole.
	first, last uint64
	epoch       Epoch
	since       Instant
	id          uint64
}

func (d Debt) inStream() bool { return d.kind == request || d.kind == hole }

// ledger holds one partition's debts.
type ledger struct {
	debts        []Debt
	names, bytes int
	// index is nil without debts. Removal builds a new one, so that a ticket
	// keeps those that were open when its read began.
	index *debtIndex
	// committed is the stream sequence up to which requests need no more work.
	committed uint64
}

// debtIndex maps a name to the stream sequence that must be committed before
// L2 is right about it.
type debtIndex struct {
	all   uint64
	names map[name]uint64
}

func (l *ledger) add(d Debt) {
	l.insert(d)
	if l.names > maxDebtNames || l.bytes > maxDebtBytes {
		l.rebuild(fold(l.debts))
	}
}

func (l *ledger) insert(d Debt) {
	if l.index == nil {
		l.index = &debtIndex{names: make(map[name]uint64)}
	}
	l.debts = append(l.debts, d)
	l.names += max(d.Len(), 1)
	for _, list := range d.lists() {
		for _, s := range *list.names {
			l.bytes += len(s)
		}
	}
	needs := uint64(math.MaxUint64)
	if d.inStream() {
		needs = d.last
	}
	if d.All {
		l.index.all = max(l.index.all, needs)
	}
	eachName(d.Change, func(n name) { l.index.names[n] = max(l.index.names[n], needs) })
}

func (l *ledger) remove(paid func(Debt) bool) {
	if slices.ContainsFunc(l.debts, paid) {
		l.rebuild(slices.DeleteFunc(l.debts, paid))
	}
}

func (l *ledger) rebuild(debts []Debt) {
	*l = ledger{committed: l.committed}
	for _, d := range debts {
		l.insert(d)
	}
}

// fold replaces the debts of each kind and epoch with one that covers everything.
func fold(debts []Debt) []Debt {
	var out []Debt
	for _, d := range debts {
		if d.kind == stray && len(out) >= maxFolded {
			d.epoch = 0
		}
		d.Change = Change{All: true}
		i := slices.IndexFunc(out, func(o Debt) bool { return o.kind == d.kind && o.epoch == d.epoch })
		if i < 0 {
			out = append(out, d)
			continue
		}
		o := &out[i]
		o.first, o.last, o.id = min(o.first, d.first), max(o.last, d.last), max(o.id&^folded, d.id&^folded)
	}
	for i := range out {
		// Whoever is paying the debt that had this id pays less than the folded one.
		out[i].id |= folded
	}
	return out
}

// folded tells a folded debt from the one whose id it took.
const folded = 1 << 63

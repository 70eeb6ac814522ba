package coherence

import (
	"math"
	"slices"
)

// A book over these bounds folds its debts into "invalidate everything".
const (
	maxDebtNames = 50_000
	maxDebtBytes = 8 << 20
	maxFolded    = 8
)

// unplaced is the last stream sequence of a debt that no progress settles.
const unplaced = math.MaxUint64

type debtKind uint8

const (
	// request is in the stream and waits for a committer.
	request debtKind = iota
	// hole is a stretch of the stream that may hold what this epoch lacks, and
	// that the instance cannot read.
	hole
	// stray was committed in another epoch, perhaps on a replaced primary.
	stray
	// local is the instance's own, and reached neither server.
	local
)

// Debt is an invalidation that the instance knows of and Redis may lack.
type Debt struct {
	Change
	kind debtKind
	// The instance vouches for no progress from first on, and the debt is
	// settled by progress that reaches last.
	first, last uint64
	epoch       Epoch
	since       Instant
	// tick orders the debt against head reads. With folded, it identifies it.
	tick   uint64
	folded bool
}

// ledger holds one partition's debts. In an outage the instance's own come and
// go with every call while the others pile up, so they are kept apart.
type ledger struct {
	queued, own book
	// committed is the stream sequence up to which this epoch lacks nothing.
	committed uint64
}

type book struct {
	debts        []Debt
	names, bytes int
	// first is the lowest first of any debt, and holes counts those of that kind.
	first uint64
	holes int
	// index is nil without debts. Removal builds a new one, so that a ticket
	// keeps those that were open when its read began.
	index *debtIndex
}

// debtIndex maps a name to the progress that L2 needs to be right about it.
type debtIndex struct {
	all   uint64
	names map[name]uint64
}

func (x *debtIndex) needs(key string, tags []string) uint64 {
	if x == nil {
		return 0
	}
	needs := x.all
	eachNameOf(key, tags, func(n name) { needs = max(needs, x.names[n]) })
	return needs
}

func (b *book) add(d Debt) {
	b.insert(d)
	if b.names > maxDebtNames || b.bytes > maxDebtBytes {
		b.rebuild(fold(b.debts))
	}
}

func (b *book) insert(d Debt) {
	if b.index == nil {
		b.index, b.first = &debtIndex{names: make(map[name]uint64)}, d.first
	}
	b.debts, b.first = append(b.debts, d), min(b.first, d.first)
	b.names += max(d.Len(), 1)
	for _, list := range d.lists() {
		for _, s := range *list.names {
			b.bytes += len(s)
		}
	}
	if d.kind == hole {
		b.holes++
	}
	if d.All {
		b.index.all = max(b.index.all, d.last)
	}
	eachName(d.Change, func(n name) { b.index.names[n] = max(b.index.names[n], d.last) })
}

func (b *book) remove(paid func(Debt) bool) {
	if slices.ContainsFunc(b.debts, paid) {
		b.rebuild(slices.DeleteFunc(b.debts, paid))
	}
}

func (b *book) rebuild(debts []Debt) {
	*b = book{}
	for _, d := range debts {
		b.insert(d)
	}
}

// fold replaces the debts of each kind and epoch with one that covers everything.
func fold(debts []Debt) []Debt {
	var out []Debt
	for _, d := range debts {
		if d.kind == stray && len(out) >= maxFolded {
			d.epoch = 0
		}
		// Whoever is paying the debt that had this tick pays less than the folded one.
		d.Change, d.folded = Change{All: true}, true
		i := slices.IndexFunc(out, func(o Debt) bool { return o.kind == d.kind && o.epoch == d.epoch })
		if i < 0 {
			out = append(out, d)
			continue
		}
		o := &out[i]
		o.first, o.last, o.tick = min(o.first, d.first), max(o.last, d.last), max(o.tick, d.tick)
	}
	return out
}

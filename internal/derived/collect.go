package derived

import (
	"slices"
	"time"

	"github.com/knell/knell/internal/follow"

	"github.com/knell/knell/internal/limits"

	"github.com/knell/knell/coherence"
)

// Ageless marks a type of value that is as good an input when its entry is stale.
type Ageless interface{ IsAgeless(*Table) }

// Read is a loader's read of one key, from before it begins.
type Read struct {
	home    *partition
	gapless coherence.Ticket
	hold    coherence.Hold
}

// Begin is for a read that takes at most d. It must be ended with [Read.End].
func (t *Table) Begin(partition int, d time.Duration) Read {
	hold := t.Guard.Hold(partition, d)
	return Read{&t.parts[partition], t.Guard.BeginGapless(partition), hold}
}

// End comes after the read was added to its collector.
func (r Read) End() { r.hold.Release() }

// Input is what a read returned: a value, an absence, or for a failure only the key.
type Input struct {
	Key    string
	Tags   []string
	Basis  coherence.Basis
	Inputs *Set
	Bound  follow.Bound
	// Fresh is when it turns stale, on the clock of the table that it was read from.
	Fresh coherence.Instant
}

// Collector gathers the inputs of one load. It is not safe for concurrent use.
type Collector struct {
	set   *Set
	index map[*cell]int
	// Stale is set once an input was stale when it was read, and Full once there
	// were too many. Nothing made from them may be stored.
	Stale, Full bool
}

// Collect starts a set for an entry of this instance.
func (t *Table) Collect() *Collector {
	return &Collector{set: &Set{table: t, fresh: coherence.Forever, earlierAt: coherence.Forever}, index: make(map[*cell]int)}
}

// CollectBatch is [Table.Collect] for the entries of one load, which all get the set.
func (t *Table) CollectBatch(entries int) *Collector {
	c := t.Collect()
	c.set.ofBatch = entries > 1
	return c
}

// Add records an input.
func (c *Collector) Add(r Read, in Input) {
	from, s := r.home.table, c.set
	c.Stale = c.Stale || in.Fresh <= from.now()
	s.fresh = min(s.fresh, s.table.convert(min(in.Fresh, in.Inputs.Fresh()), from))
	if c.Full {
		return
	}
	// An entry may be much older than the guard's memory. But a read returns nothing
	// that an invalidation has touched which was applied before the read began.
	cache, _ := coherence.SplitKey(in.Key)
	c.watch(r.home, coherence.Change{Keys: []string{in.Key}, Tags: in.Tags, Caches: []string{cache}}, r.gapless.AdvanceToBasis(in.Basis).Basis())
	c.addBound(bound{in.Bound, from})
	if inner := in.Inputs; inner != nil {
		c.noteVerdict(inner.earlier)
		for _, b := range inner.bounds {
			c.addBound(b)
		}
		for _, l := range inner.links {
			c.link(l)
		}
	}
}

// watch takes the cells first and asks the guard second, so that each invalidation
// is known to one of them.
func (c *Collector) watch(home *partition, names coherence.Change, basis coherence.Basis) {
	for _, found := range home.acquire(names) {
		c.link(link{found, basis})
	}
	c.noteVerdict(home.table.Guard.JudgeNames(home.index, names, basis))
}

func (c *Collector) addBound(b bound) {
	bounds := &c.set.bounds
	if i := slices.IndexFunc(*bounds, func(old bound) bool { return old.Source == b.Source }); i >= 0 {
		(*bounds)[i].MaxLag = min((*bounds)[i].MaxLag, b.MaxLag)
	} else if b.Source != nil {
		*bounds = append(*bounds, b)
	}
}

func (c *Collector) noteVerdict(verdict coherence.Verdict) {
	if s := c.set; verdict > s.earlier {
		s.earlier, s.earlierAt = verdict, s.table.now()
	}
}

func (c *Collector) link(l link) {
	s := c.set
	if i, ok := c.index[l.cell]; ok {
		old := &s.links[i].basis
		old.Seq, old.Tick = min(old.Seq, l.basis.Seq), min(old.Tick, l.basis.Tick)
		return
	}
	if c.Full = c.Full || len(s.links)-len(s.homes) == limits.MaxInputs; c.Full {
		return
	}
	c.index[l.cell], s.links, s.nameBytes = len(s.links), append(s.links, l), s.nameBytes+len(l.text)+2
	if l.kind == wholePartition {
		s.homes, s.foreign = append(s.homes, l.home), s.foreign || l.home.table != s.table
	}
}

// Judge returns the worst verdict on the inputs so far.
func (c *Collector) Judge() coherence.Verdict {
	if c == nil {
		return coherence.Valid
	}
	verdict, _ := c.set.judge()
	return verdict
}

// Set ends the collection. Nothing may be added afterwards.
func (c *Collector) Set() *Set {
	if c == nil {
		return nil
	}
	if c.index != nil {
		c.index, c.set.links = nil, slices.Clone(c.set.links)
	}
	return c.set
}

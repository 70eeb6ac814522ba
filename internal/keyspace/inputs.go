package keyspace

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
)

// A derived entry names its inputs, which may be in any partition. Each has a stamp
// in its own, and whoever reads the entry checks them there. So an invalidation
// never has to reach another partition for it.

// Inputs are names in one partition that a derived entry depends on, and a
// position up to which none of them had been invalidated.
type Inputs struct {
	coherence.Position
	Keys, Tags, Caches []string
}

// Names returns the change that would name them all.
func (in Inputs) Names() coherence.Change {
	return coherence.Change{Keys: in.Keys, Tags: in.Tags, Caches: in.Caches}
}

// Derivation is what the record of a derived entry says of its inputs.
type Derivation struct {
	// Inputs come from [Space.Pin].
	Inputs []Inputs
	// Fresh is when the first of them turns stale, in Unix milliseconds on Redis's clock, or zero.
	Fresh int64
	// Follows are the bounds of the inputs' caches, which a reader must apply too.
	Follows []Follow
}

// Follow names a source, and how far behind its commits a reader may be.
type Follow struct {
	Source string
	MaxLag time.Duration
}

// Pinned is the result of [Space.Pin].
type Pinned struct {
	// Status is one of those of a fill. Inputs is set if it is "stored".
	Status string
	Inputs Inputs
}

// Pin makes the stamps of some inputs last for ttl, unless one was invalidated after
// its claim's position. The claims are of one partition and epoch.
func (s *Space) Pin(claims []Inputs, ttl time.Duration) Call[Pinned] {
	all := Inputs{Position: claims[0].Position}
	p, positions := s.Partitions[all.Partition], []any{}
	for _, c := range claims {
		all.Keys, all.Tags, all.Caches = append(all.Keys, c.Keys...), append(all.Tags, c.Tags...), append(all.Caches, c.Caches...)
		positions = append(positions, c.Seq, Tombstones(c.Names()))
	}
	args := append([]any{all.Epoch.String(), Millis(ttl), len(all.Tags)}, positions...)
	keys := p.AppendTagKeys(p.Keys(all.Names().Len()+len(all.Tags)+1), all.Tags)
	for _, n := range stampsOf(Inputs{Keys: all.Keys, Caches: all.Caches}) {
		keys = append(keys, p.stampOf(n))
	}
	return Call[Pinned]{Invocation{pinScript, append(keys, p.stamped()), args}, func(reply []string) (Pinned, bool) {
		if len(reply) != 2 {
			return Pinned{}, false
		}
		f, pinned := Fields{Rest: reply[1]}, Pinned{reply[0], all}
		pinned.Inputs.Seq = f.Number(10)
		return pinned, !f.Bad
	}}
}

// Name is a key, tag or cache, or with no text something that befell a partition.
type Name struct {
	Kind NameKind
	Text string
}

// NameKind says what a [Name] stands for.
type NameKind string

// The kinds of names.
const (
	KeyName   NameKind = "key"
	TagName   NameKind = "tag"
	CacheName NameKind = "cache"
	// NewEpoch and Cleared are as the states OtherEpoch and NamespaceCleared.
	NewEpoch NameKind = "epoch"
	Cleared  NameKind = "namespace"
	// Unstamped means that an instance of the first release has invalidated something,
	// or that the record which rules this out was evicted.
	Unstamped NameKind = "unstamped"
)

func stampsOf(in Inputs) []Name {
	names := make([]Name, 0, in.Names().Len())
	add := func(kind NameKind, texts []string) {
		for _, text := range texts {
			names = append(names, Name{kind, text})
		}
	}
	add(CacheName, in.Caches)
	add(TagName, in.Tags)
	add(KeyName, in.Keys)
	return names
}

// Checked is what became of some inputs, as of a head.
type Checked struct {
	Head    Head
	Verdict coherence.Verdict
	// Culprit decided a verdict other than Valid.
	Culprit Name
	// ExpiredAt is on this partition's clock, in Unix milliseconds.
	ExpiredAt int64
}

// Check judges inputs that are all in one partition, with one MGET.
func (s *Space) Check(ctx context.Context, partition int, inputs ...Inputs) ([]Checked, error) {
	p := s.Partitions[partition]
	m := MGet{Partition: p, Keys: []string{p.Head(), p.stamped()}}
	for _, in := range inputs {
		for _, n := range stampsOf(in) {
			m.Want(n)
		}
	}
	if err := m.Fetch(ctx, s); err != nil {
		return nil, err
	}
	head, checked := ParseHead(partition, m.Values[0]), make([]Checked, len(inputs))
	for i, in := range inputs {
		checked[i] = m.check(head, in)
	}
	return checked, nil
}

func (m *MGet) check(head Head, in Inputs) Checked {
	c := Checked{Head: head}
	dead := func(n Name) Checked { return Checked{Head: head, Verdict: coherence.Dead, Culprit: n} }
	switch {
	case head.Epoch != in.Epoch || head.Seq < in.Seq:
		return dead(Name{Kind: NewEpoch})
	case in.Seq < head.Cleared:
		return dead(Name{Kind: Cleared})
	}
	for _, n := range stampsOf(in) {
		stamp := m.Stamp(n)
		switch stamp.Judge(head.Epoch, in.Seq) {
		case coherence.Dead:
			return dead(n)
		case coherence.Expired:
			if c.Verdict == coherence.Valid || stamp.SoftAt < c.ExpiredAt {
				c.Verdict, c.Culprit, c.ExpiredAt = coherence.Expired, n, stamp.SoftAt
			}
		case coherence.Valid:
		}
	}
	f := Fields{Rest: m.Values[1]}
	epoch, from, through := coherence.Epoch(f.Number(16)), f.Number(10), f.Number(10)
	if f.Bad || epoch != head.Epoch || from > in.Seq || through < head.Seq {
		return dead(Name{Kind: Unstamped})
	}
	return c
}

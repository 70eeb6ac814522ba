package l2

import (
	"errors"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
)

// Claim is what a fill must show: the head as it was before the load began. [Reading.Claim] gives one.
type Claim struct {
	coherence.Position
	// Began orders loads of one key. It is the head's write number.
	Began uint64
	// This names the holder of the key's fill lock, which the fill releases.
	hidden[string]
}

// Reach moves the claim up to a position that is known not to have overtaken the
// load, so that the tombstones need reach back no further.
func (c Claim) Reach(pos coherence.Position) Claim {
	if pos.Epoch == c.Epoch {
		c.Seq = max(c.Seq, pos.Seq)
	}
	return c
}

// FillStatus is what became of a fill.
type FillStatus string

// The results of a fill.
const (
	Stored FillStatus = "stored"
	// Refused fills were overtaken by an invalidation.
	Refused FillStatus = "refused"
	// Late fills may have been: the tombstones do not reach back to their claim.
	Late FillStatus = "late"
	// Outrun fills found the result of a load that began no earlier.
	Outrun FillStatus = "outrun"
	// Moved fills found another epoch, or no head.
	Moved FillStatus = "moved"
)

// Filled is the result of a fill. Position and Version are set if it was stored.
type Filled struct {
	Status   FillStatus
	Position coherence.Position
	Version  coherence.Version
}

// Fill stores a value that was loaded from its source, unless the key, its cache or one of
// the record's tags was invalidated after the claim was made.
func (s *Store) Fill(key string, claim Claim, r *Record) Call[Filled] {
	if err := s.check(func() error { return r.check(key) }); err != nil {
		return Call[Filled]{err: err}
	}
	space, writer := s.space(), private.Of(claim)
	if writer == "" {
		writer = space.NewID()
	}
	p := space.PartitionOf(key)
	keys := p.EntryKeys(key, r.Tags)
	script := fillScript.Invoke(keys, p.OwnKeys(keys), key, keyspace.Millis(r.TTL), keyspace.Millis(r.Grace), !space.Options.NoTagIndex,
		writer, claim.Epoch.String(), claim.Seq, claim.Began, keyspace.TombstonesOf(key, r.Tags), r.body())
	return newCall(s, script, func(reply []string) (Filled, bool) {
		if len(reply) != 3 {
			return Filled{}, false
		} else if status := FillStatus(reply[0]); status != Stored {
			return Filled{Status: status}, true
		}
		f := keyspace.Fields{Rest: reply[1] + " " + reply[2]}
		return Filled{
			Status:   Stored,
			Position: coherence.Position{Partition: p.Index, Epoch: claim.Epoch, Seq: f.Number(10)},
			Version:  coherence.Version{Epoch: claim.Epoch, Write: f.Number(10)},
		}, !f.Bad
	})
}

// Touch makes the entry of a reading stay fresh for at least ttl. If that extends it, its grace
// is replaced too. The result is false if the entry was not Live or was Expired, or has
// changed or been invalidated since.
func (s *Store) Touch(key string, seen *Reading, ttl, grace time.Duration) Call[bool] {
	if err := s.check(func() error {
		if seen == nil {
			return limits.Invalidf("reading: it is nil")
		}
		return errors.Join(limits.CheckKey(key), checkLifetime(ttl, grace))
	}); err != nil {
		return Call[bool]{err: err}
	}
	p, tags, write := s.space().PartitionOf(key), seen.Entry.Tags, seen.write()
	if seen.State != Live || seen.Entry.Expired {
		write = 0 // No entry has it.
	}
	script := touchScript.Invoke(p.EntryKeys(key, tags), seen.Head.Epoch.String(), seen.Head.Seq, write, keyspace.TombstonesOf(key, tags),
		key, keyspace.Millis(ttl), keyspace.Millis(grace), !s.space().Options.NoTagIndex)
	return newCall(s, script, func(reply []string) (bool, bool) { return reply[0] == "1", true })
}

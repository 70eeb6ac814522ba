package l2

import (
	"context"
	"errors"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
)

// FillStatus is what became of a fill.
type FillStatus string

// The results of a fill.
const (
	Stored FillStatus = "stored"
	// Refused fills were overtaken by an invalidation.
	Refused FillStatus = "refused"
	// Late fills may have been: the tombstones do not reach back to their reading.
	Late FillStatus = "late"
	// Outrun fills found the result of a load that began no earlier.
	Outrun FillStatus = "outrun"
	// Moved fills found that Redis has lost or changed its history since their reading.
	Moved FillStatus = "moved"
)

// Filled is the result of a fill. Position and Version are set if it was stored.
type Filled struct {
	Status   FillStatus
	Position coherence.Position
	Version  coherence.Version
}

// Fill stores a value that was loaded from its source, unless the key, its cache or one of the
// record's tags was invalidated after seen. That is a reading of the key from before the load began.
func (s *Store) Fill(ctx context.Context, key string, seen *Reading, r *Record) (Filled, error) {
	if err := s.check(func() error { return errors.Join(seen.check(), r.check(key)) }); err != nil {
		return Filled{}, err
	}
	return private.Of(s).Fill(key, s.space().NewID(), private.Of(seen).Claim(), r).Do(ctx, s.space())
}

// Fill also releases the writer's fill lock, if it holds it.
func (c calls) Fill(key, writer string, claim keyspace.Claim, r *Record) keyspace.Call[Filled] {
	p := c.Space.PartitionOf(key)
	keys := p.EntryKeys(key, r.Tags)
	script := fillScript.Invoke(keys, p.OwnKeys(keys), key, keyspace.Millis(r.TTL), keyspace.Millis(r.Grace), !c.Space.Options.NoTagIndex,
		writer, claim.Epoch.String(), claim.Seq, claim.Began, keyspace.TombstonesOf(key, r.Tags), r.body())
	return keyspace.NewCall(script, func(reply []string) (Filled, bool) {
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
func (s *Store) Touch(ctx context.Context, key string, seen *Reading, ttl, grace time.Duration) (bool, error) {
	if err := s.check(func() error { return errors.Join(seen.check(), limits.CheckKey(key), checkLifetime(ttl, grace)) }); err != nil {
		return false, err
	}
	return private.Of(s).Touch(key, seen, ttl, grace).Do(ctx, s.space())
}

func (c calls) Touch(key string, seen *Reading, ttl, grace time.Duration) keyspace.Call[bool] {
	p, tags, write := c.Space.PartitionOf(key), seen.Entry.Tags, seen.write()
	if seen.State != Live || seen.Entry.Expired {
		write = 0 // No entry has it.
	}
	script := touchScript.Invoke(p.EntryKeys(key, tags), seen.Head.Epoch.String(), seen.Head.Seq, write, keyspace.TombstonesOf(key, tags),
		key, keyspace.Millis(ttl), keyspace.Millis(grace), !c.Space.Options.NoTagIndex)
	return keyspace.NewCall(script, func(reply []string) (bool, bool) { return reply[0] == "1", true })
}

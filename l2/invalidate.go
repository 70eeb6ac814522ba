package l2

import (
	"context"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/split"
)

// Invalidate kills the entries that a change names, and leaves tombstones that refuse the
// fills of loads that are running. Tags and caches go to each partition in turn. After an
// error some may have been reached; repeating the call is always safe.
func (s *Store) Invalidate(ctx context.Context, c coherence.Change) error {
	if err := s.check(c.Validate); err != nil {
		return err
	}
	partitions := len(s.space().Partitions)
	for p := range partitions {
		for _, chunk := range split.Chunks(split.In(c, p, partitions)) {
			known, inv := keyspace.Known{Position: coherence.Position{Partition: p}}, keyspace.Invalidation{Change: chunk, Payload: payloadOf(chunk)}
			if _, err := private.Of(s).Commit(known, inv).Do(ctx, s.space()); err != nil {
				return err
			}
		}
	}
	return nil
}

// Commit makes one entry in the log of the partition that known is of.
func (c calls) Commit(known keyspace.Known, inv keyspace.Invalidation) keyspace.Call[keyspace.Commit] {
	space, p := c.Space, c.Space.Partitions[known.Partition]
	keys := p.Keys(2*inv.Len() + 1)
	for _, key := range inv.Keys {
		keys = append(keys, p.Entry(key))
	}
	for _, cache := range inv.Caches {
		keys = append(keys, p.CacheStamp(cache))
	}
	script := invalidateScript.Invoke(p.AppendKeyStamps(p.AppendTagKeys(keys, inv.Tags), inv.Keys...), space.EpochArgs(space.NewID(), known,
		space.MaxTombstones, space.LogHalf, inv.Payload, keyspace.Tombstones(inv.Change), inv.Soft, inv.All, len(inv.Keys), len(inv.Caches),
		inv.Op, keyspace.Hex16(inv.Through.Stream), inv.FirstRequest, inv.Through.Seq, inv.Through.Time,
	)...)
	return keyspace.NewCall(script, func(reply []string) (keyspace.Commit, bool) {
		commit, err := keyspace.ParseCommit(p, reply)
		return commit, err == nil
	})
}

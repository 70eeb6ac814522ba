package l2

import (
	"context"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/split"
)

// CommitStatus is what became of an invalidation or a write.
type CommitStatus string

// The results of an invalidation or a write. Only a compare-and-set has the last two.
const (
	Committed CommitStatus = "committed"
	// Conflict means that nothing was changed.
	Conflict CommitStatus = "conflict"
	// Unknown means that the entry has changed, perhaps by an earlier try of this very write.
	Unknown CommitStatus = "unknown"
)

// Commit is the result of an invalidation or a write.
type Commit struct {
	Status CommitStatus
	// Position is that of its entry in the log, if it was committed.
	Position coherence.Position
	// Version is that of the stored record, if one was stored.
	Version coherence.Version
	hidden[keyspace.Commit]
}

func parseCommit(p *keyspace.Partition, reply []string) (Commit, error) {
	c, err := keyspace.ParseCommit(p, reply)
	commit := Commit{Status: CommitStatus(c.Status)}
	if commit.Status == Committed {
		commit.Position, commit.Version = c.Position, c.Version
	}
	return private.With(commit, c), err
}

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
			if _, err := s.Commit(Invalidation{Partition: p, Change: chunk}).Do(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// Invalidation is a change to one partition, of at most 1,000 names and 128 KiB.
type Invalidation struct {
	Partition int
	Change    coherence.Change
	hidden[*keyspace.Sender]
}

// Commit is one step of [Store.Invalidate]: a change that takes effect at once, and is one entry in the log.
func (s *Store) Commit(inv Invalidation) Call[Commit] {
	space, c, by := s.space(), inv.Change, private.Of(inv)
	p, err := s.partition(inv.Partition)
	if err == nil {
		err = s.check(func() error { return inv.check(len(space.Partitions)) })
	}
	if err != nil {
		return Call[Commit]{err: err}
	}
	if by == nil {
		by = &keyspace.Sender{Payload: payloadOf(c)}
	}
	keys := p.Keys(2*c.Len() + 1)
	for _, key := range c.Keys {
		keys = append(keys, p.Entry(key))
	}
	for _, cache := range c.Caches {
		keys = append(keys, p.CacheStamp(cache))
	}
	script := invalidateScript.Invoke(p.AppendKeyStamps(p.AppendTagKeys(keys, c.Tags), c.Keys...), space.EpochArgs(space.NewID(), by.Known,
		space.MaxTombstones, space.LogHalf, by.Payload, keyspace.Tombstones(c), c.Soft, c.All, len(c.Keys), len(c.Caches),
		by.Op, keyspace.Hex16(by.Through.Stream), by.FirstRequest, by.Through.Seq, by.Through.Time,
	)...)
	return newCall(s, script, func(reply []string) (Commit, bool) {
		commit, err := parseCommit(p, reply)
		return commit, err == nil
	})
}

func (inv Invalidation) check(partitions int) error {
	own := split.In(inv.Change, inv.Partition, partitions)
	own.All = false // Chunks would drop the names, which the script still gets.
	switch {
	case own.Len() < inv.Change.Len():
		return limits.Invalidf("invalidation: it has a key that is not in partition %d", inv.Partition)
	case len(split.Chunks(own)) > 1:
		return limits.Invalidf("invalidation: its %d names are too much for one commit; use Invalidate", own.Len())
	}
	return inv.Change.Validate()
}

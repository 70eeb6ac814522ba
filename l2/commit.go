package l2

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
)

// Invalidation is one script call's worth of change, for one partition.
type Invalidation struct {
	coherence.Change
	// Payload is the log entry.
	Payload []byte
	// Op, if set, records the payload as unfinished until [Store.Finish].
	Op string
	// FirstRequest, if set, skips the call if requests are committed that far.
	// Otherwise the head's progress then moves to Through.
	FirstRequest uint64
	Through      coherence.Progress
}

// CommitStatus is what became of an invalidation or a set.
type CommitStatus string

// The results of an invalidation or a set.
const (
	Committed CommitStatus = "committed"
	// Skipped requests were committed by somebody else.
	Skipped CommitStatus = "skipped"
	// Conflict is a compare-and-set that changed nothing.
	Conflict CommitStatus = "conflict"
	// Unknown is a compare-and-set that cannot tell whether it ran before.
	Unknown CommitStatus = "unknown"
)

// Commit is the result of an invalidation or a set.
type Commit struct {
	Status CommitStatus
	Head   Head
	// Overtaken is set for a write that conflicted, and so only invalidated.
	Overtaken bool
	// Position is that of the event, if one was committed.
	Position coherence.Position
	// Version is that of the stored value, if one was stored.
	Version coherence.Version
	// Registry lists the leases that were registered, in Strict mode.
	Registry coherence.Registry
}

// Invalidate commits a change to the partition of known.
func (s *Store) Invalidate(ctx context.Context, known Known, inv Invalidation) (Commit, error) {
	p := s.parts[known.Partition]
	keys := p.keys(inv.Len() + len(inv.Tags))
	for _, key := range inv.Keys {
		keys = append(keys, p.entry(key))
	}
	for _, cache := range inv.Caches {
		keys = append(keys, p.cacheStamp(cache))
	}
	return s.commit(ctx, p, invocation{invalidateScript, p.appendTagKeys(keys, inv.Tags), s.epochArgs(NewID(), known,
		s.maxTombstones, s.logHalf, inv.Payload, tombstones(inv.Change), inv.Soft, inv.All, len(inv.Keys), len(inv.Caches),
		inv.Op, streamText(inv.Through.Stream), inv.FirstRequest, inv.Through.Seq,
	)})
}

// Finish forgets operations that every partition has committed.
func (s *Store) Finish(ctx context.Context, ops ...string) error {
	if err := s.rdb.HDel(ctx, s.parts[0].ops(), ops...).Err(); err != nil {
		return fmt.Errorf("finish operation: %w", err)
	}
	return nil
}

// Write replaces or removes an entry.
type Write struct {
	Key string
	// Payload is the log entry for the key's invalidation.
	Payload []byte
	// Record is stored, unless it is nil or the write conflicts.
	Record *Record
	// Seen was read when the write began. The write conflicts with any later
	// invalidation of the key or of Tags.
	Seen *Reading
	Tags []string
	// Compare makes a conflict, or a change from what was seen, change nothing.
	Compare bool
}

// Set commits a write.
func (s *Store) Set(ctx context.Context, known Known, w Write) (Commit, error) {
	p, nonce := s.partitionOf(w.Key), NewID()
	op, _ := hex.AppendDecode([]byte{'o'}, []byte(nonce))
	expected := int64(-1)
	if w.Compare {
		expected = int64(w.Seen.Seen())
	}
	r, body := w.Record, []byte{}
	if r == nil {
		r = &Record{}
	} else {
		body = r.body()
	}
	return s.commit(ctx, p, invocation{setScript, p.entryKeys(w.Key, r.Tags), s.epochArgs(nonce, known,
		s.maxTombstones, s.logHalf, w.Payload, tombstones(coherence.Change{Keys: []string{w.Key}}), op,
		w.Seen.Head.Epoch.String(), w.Seen.Head.Seq, tombstonesOf(w.Key, slices.Concat(r.Tags, w.Tags)), expected,
		w.Key, millis(r.TTL), millis(r.Grace), body,
	)})
}

// Head reads a partition's head as it is, without starting an epoch.
func (s *Store) Head(ctx context.Context, partition int) (Head, error) {
	raw, err := s.rdb.Get(ctx, s.parts[partition].head()).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return Head{}, fmt.Errorf("read head: %w", err)
	}
	return parseHead(partition, raw), nil
}

func (s *Store) commit(ctx context.Context, p *partition, in invocation) (Commit, error) {
	reply, err := s.run(ctx, in)
	if err != nil {
		return Commit{}, err
	}
	if len(reply) < 4 {
		return Commit{}, unexpected(reply)
	}
	c := Commit{Status: CommitStatus(reply[0]), Head: parseHead(p.index, reply[1]), Registry: parseRegistry(reply[4:])}
	if c.Status == "overtaken" {
		c.Status, c.Overtaken = Committed, true
	}
	f := fields{rest: reply[2] + " " + reply[3]}
	c.Position = coherence.Position{Partition: p.index, Epoch: c.Head.Epoch, Seq: f.number(10)}
	if write := f.number(10); write != 0 {
		c.Version = coherence.Version{Epoch: c.Head.Epoch, Write: write}
	}
	if f.bad || c.Head.Epoch == 0 {
		return Commit{}, unexpected(reply)
	}
	return c, nil
}

// Replicated returns how many replicas hold all that a partition has committed,
// after waiting up to timeout for want of them.
func (s *Store) Replicated(ctx context.Context, partition, want int, timeout time.Duration) (int, error) {
	p := s.parts[partition]
	node, err := s.primary(ctx, p)
	if err != nil {
		return 0, err
	}
	// WAIT covers only its own connection's writes, and all that came before them.
	pipe := node.Pipeline()
	pipe.Eval(ctx, nudgeScript.source, p.shared[len(p.shared)-1:])
	wait := pipe.Do(ctx, "WAIT", want, millis(timeout))
	if _, err := pipe.Exec(ctx); err != nil {
		return 0, fmt.Errorf("wait for replicas: %w", err)
	}
	return wait.Int()
}

func (s *Store) primary(ctx context.Context, p *partition) (redis.UniversalClient, error) {
	cluster, ok := s.rdb.(*redis.ClusterClient)
	if !ok {
		return s.rdb, nil
	}
	node, err := cluster.MasterForKey(ctx, p.head())
	if err != nil {
		return nil, fmt.Errorf("find the primary of partition %d: %w", p.index, err)
	}
	return node, nil
}

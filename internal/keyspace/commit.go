package keyspace

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
)

// Invalidation is one script call's worth of change, for one partition.
type Invalidation struct {
	coherence.Change
	// Payload is the log entry.
	Payload []byte
	// Op, if set, records the payload as unfinished until [Space.Finish].
	Op string
	// FirstRequest, if set, skips the call if requests are committed that far.
	// Otherwise the head's progress then moves to Through.
	FirstRequest uint64
	Through      Progress
}

// CommitStatus is what became of an invalidation or a set.
type CommitStatus string

// The results of an invalidation. Package l2 has the further ones of a compare-and-set.
const (
	Committed CommitStatus = "committed"
	// Skipped requests were committed by somebody else.
	Skipped CommitStatus = "skipped"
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
	Registry Registry
}

// Writer is what an instance adds to a write that it commits through package l2.
type Writer struct {
	Known Known
	// Payload is the log entry for the key's invalidation.
	Payload []byte
	// Since is a position from before the write began. The write conflicts with any
	// later invalidation of the key, of the record's tags or of Tags.
	Since coherence.Position
	Tags  []string
	// Elapsed, if set, returns the time since the write began. Since may then lag:
	// an invalidation that is provably older than the write is no conflict.
	Elapsed func() time.Duration
	// Named is set if the caller gave the seen entry's version, which shows that
	// the entry is from before the write began.
	Named bool
}

// ParseCommit reads the reply of a script that commits.
func ParseCommit(p *Partition, reply []string) (Commit, error) {
	if len(reply) < 5 {
		return Commit{}, Unexpected(reply)
	}
	c := Commit{Status: CommitStatus(reply[0]), Head: ParseHead(p.Index, reply[1]), Registry: parseRegistry(reply[5:])}
	if c.Status == "overtaken" {
		c.Status, c.Overtaken = Committed, true
	}
	f := Fields{Rest: strings.Join(reply[2:5], " ")}
	c.Position = coherence.Position{Partition: p.Index, Epoch: c.Head.Epoch, Seq: f.Number(10)}
	if write := f.Number(10); write != 0 {
		c.Version = coherence.Version{Epoch: c.Head.Epoch, Write: write}
	}
	c.Head.Requests.Time = int64(f.Number(10))
	if f.Bad || c.Head.Epoch == 0 {
		return Commit{}, Unexpected(reply)
	}
	return c, nil
}

// Finish forgets operations that every partition has committed.
func (s *Space) Finish(ctx context.Context, ops ...string) error {
	p, fields := s.Partitions[0], make([]any, len(ops))
	for i, op := range ops {
		fields[i] = op
	}
	if err := Process(ctx, s.Client, redis.NewIntCmd(ctx, p.Route("hdel", []string{p.ops()}, fields...)...)).Err(); err != nil {
		return fmt.Errorf("finish operation: %w", err)
	}
	return nil
}

// Replicated returns how many replicas hold all that a partition has committed,
// after waiting up to timeout for want of them.
func (s *Space) Replicated(ctx context.Context, partition, want int, timeout time.Duration) (int, error) {
	p := s.Partitions[partition]
	node, err := s.primary(ctx, p)
	if err != nil {
		return 0, err
	}
	// WAIT covers only its own connection's writes, and all that came before them.
	pipe := node.Pipeline()
	pipe.Eval(ctx, writeNothingScript.source, []string{p.scratch()})
	wait := pipe.Do(ctx, "WAIT", want, Millis(timeout))
	if _, err := pipe.Exec(ctx); err != nil {
		return 0, fmt.Errorf("wait for replicas: %w", err)
	}
	return wait.Int()
}

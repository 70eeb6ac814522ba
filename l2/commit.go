package l2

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
	// Op, if set, records the payload as unfinished until [Store.Finish].
	Op string
	// FirstRequest, if set, skips the call if requests are committed that far.
	// Otherwise the head's progress then moves to Through.
	FirstRequest uint64
	Through      Progress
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
	Registry Registry
}

// Invalidate commits changes to the partition of known, in one round trip. After
// an error, any of them may have been committed.
func (s *Store) Invalidate(ctx context.Context, known Known, invs ...Invalidation) ([]Commit, error) {
	calls, scripts := make([]Call[Commit], len(invs)), make([]Invocation, len(invs))
	for i, inv := range invs {
		calls[i] = s.Invalidation(known, inv)
		scripts[i] = calls[i].Invocation
	}
	replies, err := s.Send(ctx, scripts)
	if err != nil {
		return nil, err
	}
	commits := make([]Commit, len(invs))
	for i, r := range replies {
		if commits[i], err = calls[i].Result(r); err != nil {
			return nil, err
		}
	}
	return commits, nil
}

// Invalidation prepares one commit of [Store.Invalidate].
func (s *Store) Invalidation(known Known, inv Invalidation) Call[Commit] {
	p := s.parts[known.Partition]
	return Call[Commit]{s.invalidation(p, known, inv), func(reply []string) (Commit, bool) {
		c, err := parseCommit(p, reply)
		return c, err == nil
	}}
}

func (s *Store) invalidation(p *partition, known Known, inv Invalidation) Invocation {
	keys := p.keys(2*inv.Len() + 1)
	for _, key := range inv.Keys {
		keys = append(keys, p.entry(key))
	}
	for _, cache := range inv.Caches {
		keys = append(keys, p.cacheStamp(cache))
	}
	return Invocation{invalidateScript, p.appendKeyStamps(p.appendTagKeys(keys, inv.Tags), inv.Keys...), s.epochArgs(s.NewID(), known,
		s.maxTombstones, s.logHalf, inv.Payload, tombstones(inv.Change), inv.Soft, inv.All, len(inv.Keys), len(inv.Caches),
		inv.Op, hex16(inv.Through.Stream), inv.FirstRequest, inv.Through.Seq, inv.Through.Time,
	)}
}

// Finish forgets operations that every partition has committed.
func (s *Store) Finish(ctx context.Context, ops ...string) error {
	p, fields := s.parts[0], make([]any, len(ops))
	for i, op := range ops {
		fields[i] = op
	}
	if err := send(ctx, s.rdb, redis.NewIntCmd(ctx, p.route("hdel", []string{p.ops()}, fields...)...)).Err(); err != nil {
		return fmt.Errorf("finish operation: %w", err)
	}
	return nil
}

func parseCommit(p *partition, reply []string) (Commit, error) {
	if len(reply) < 5 {
		return Commit{}, unexpected(reply)
	}
	c := Commit{Status: CommitStatus(reply[0]), Head: parseHead(p.index, reply[1]), Registry: parseRegistry(reply[5:])}
	if c.Status == "overtaken" {
		c.Status, c.Overtaken = Committed, true
	}
	f := fields{rest: strings.Join(reply[2:5], " ")}
	c.Position = coherence.Position{Partition: p.index, Epoch: c.Head.Epoch, Seq: f.number(10)}
	if write := f.number(10); write != 0 {
		c.Version = coherence.Version{Epoch: c.Head.Epoch, Write: write}
	}
	c.Head.Requests.Time = int64(f.number(10))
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
	pipe.Eval(ctx, nudgeScript.source, []string{p.scratch()})
	wait := pipe.Do(ctx, "WAIT", want, millis(timeout))
	if _, err := pipe.Exec(ctx); err != nil {
		return 0, fmt.Errorf("wait for replicas: %w", err)
	}
	return wait.Int()
}

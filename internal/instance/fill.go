package instance

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

// Call is a script that has been queued.
type Call[T any] struct {
	p       *partition
	script  keyspace.Call[T]
	pending *batch.Call[keyspace.Invocation, outcome[keyspace.Reply]]
	err     error
}

// Wait returns the script's result.
func (c Call[T]) Wait(ctx context.Context) (out T, err error) {
	if c.err != nil {
		return out, unavailable(ctx, c.err)
	}
	reply, err := flatten(c.pending.Wait(ctx))
	if err == nil {
		out, err = c.script.Result(reply)
	}
	if err != nil {
		return out, c.p.noteFailure(ctx, err)
	}
	return out, nil
}

func submit[T any](p *partition, script keyspace.Call[T], weight int) Call[T] {
	c := Call[T]{p: p, script: script}
	if c.err = c.p.failure(); c.err == nil {
		c.pending = c.p.scripts.SubmitWeighing(script.Invocation, weight)
	}
	return c
}

// NewWriter returns a name for a fill and its lock.
func NewWriter() string { return coherence.Epoch(rand.Uint64()).String() }

// Fill is [l2.Store.Fill] behind the breaker. It releases the writer's fill lock.
func (in *Instance) Fill(key, writer string, claim keyspace.Claim, r *l2.Record) Call[l2.Filled] {
	p, weight := in.partitionFor(key), 1+len(r.Value)>>13+len(r.Tags)/8
	// Redis hangs up on a value over its limit, which is 1 MiB or more. So these go alone.
	if len(r.Value) >= 1<<19 {
		weight = batchWeight
	}
	p.indexed(r)
	return submit(p, private.Of(in.store).Fill(key, writer, claim, r), weight)
}

// Lock is [keyspace.Space.Lock] behind the breaker.
func (in *Instance) Lock(key, holder string, seen *Read, ttl time.Duration, force bool) Call[keyspace.Locked] {
	return submit(in.partitionFor(key), in.space.Lock(key, holder, seen.Head.Epoch, seen.Entry.Version, ttl, force), 1)
}

// LockHolders is [keyspace.Space.LockHolders] for any keys. One that cannot be read has no holder.
func (in *Instance) LockHolders(ctx context.Context, keys []string) []keyspace.Holder {
	calls, holders := make([]*batch.Call[string, outcome[keyspace.Holder]], len(keys)), make([]keyspace.Holder, len(keys))
	for i, key := range keys {
		if p := in.partitionFor(key); p.failure() == nil {
			calls[i] = p.holders.Submit(key)
		}
	}
	for i, call := range calls {
		var err error
		if call == nil {
			continue
		}
		if holders[i], err = flatten(call.Wait(ctx)); err != nil {
			_ = in.partitionFor(keys[i]).noteFailure(ctx, err) // The caller goes on without Redis.
		}
	}
	return holders
}

// Touch is [l2.Store.Touch] behind the breaker.
func (in *Instance) Touch(key string, seen *Read, ttl, grace time.Duration) Call[bool] {
	return submit(in.partitionFor(key), private.Of(in.store).Touch(key, &seen.Reading, ttl, grace), 1)
}

// ExtendLock is [keyspace.Space.Hold] behind the breaker.
func (in *Instance) ExtendLock(key, holder string, ttl time.Duration) {
	submit(in.partitionFor(key), keyspace.Call[struct{}]{Invocation: in.space.Hold(key, holder, ttl)}, 1)
}

// Unlock frees a fill lock, without waiting.
func (in *Instance) Unlock(key, holder string) { in.ExtendLock(key, holder, 0) }

// ExtendBlockedLock is [keyspace.Space.HoldBlocked] behind the breaker.
func (in *Instance) ExtendBlockedLock(key, holder string, ttl time.Duration) {
	submit(in.partitionFor(key), keyspace.Call[struct{}]{Invocation: in.space.HoldBlocked(key, holder, ttl)}, 1)
}

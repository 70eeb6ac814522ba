package instance

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

// partition is the path of callers' own reads and scripts to one partition.
// They go round the machine, which only tells them when to stay away.
type partition struct {
	in      *Instance
	index   int
	clock   redisClock
	reads   *batch.Queue[l2.Query, outcome[l2.Reading]]
	checks  *batch.Queue[keyspace.Inputs, outcome[keyspace.Checked]]
	holders *batch.Queue[string, outcome[keyspace.Holder]]
	scripts *batch.Queue[keyspace.Invocation, outcome[keyspace.Reply]]
	// untidy has tags whose indexes are due for [keyspace.Space.Tidy].
	untidy *batch.Queue[string, struct{}]
	// tidyTurns counts those in a row that found nothing to do.
	tidyTurns atomic.Int64
}

// batchWeight is the most that reads or scripts in one round trip may weigh.
const batchWeight = 128

func newPartition(in *Instance, index int) *partition {
	p, queue := &partition{in: in, index: index}, batch.Options{Workers: 2, Size: batchWeight, Timeout: in.opts.Timeout}
	p.reads = batch.New(queue, isolating(func(ctx context.Context, queries ...l2.Query) ([]l2.Reading, error) {
		return in.store.Read(ctx, queries...)
	}))
	p.checks = batch.New(queue, isolating(func(ctx context.Context, inputs ...keyspace.Inputs) ([]keyspace.Checked, error) {
		return in.space.Check(ctx, index, inputs...)
	}))
	p.holders = batch.New(batch.Options{Workers: 1, Size: 1024, Timeout: in.opts.Timeout}, isolating(func(ctx context.Context, keys ...string) ([]keyspace.Holder, error) {
		return in.space.LockHolders(ctx, index, keys)
	}))
	p.scripts = batch.New(queue, isolating(func(ctx context.Context, scripts ...keyspace.Invocation) ([]keyspace.Reply, error) {
		return in.space.Send(ctx, scripts)
	}))
	p.untidy = batch.New(batch.Options{Workers: 2, Size: 32, Timeout: in.opts.Timeout}, p.tidy)
	return p
}

// indexed notes that a record's rows are being added to its tags' indexes.
func (p *partition) indexed(r *l2.Record) {
	every := int64(keyspace.TidyEvery)
	if p.tidyTurns.Load() > 64 { // Redis seems to evict nothing.
		every *= 8
	}
	for _, tag := range r.Tags {
		if !p.in.opts.NoTagIndex && rand.N(every) == 0 {
			p.untidy.Submit(tag)
		}
	}
}

// tidy opens no breaker: a failure only leaves rows for a later turn.
func (p *partition) tidy(ctx context.Context, tags []string) ([]struct{}, error) {
	if !p.in.Closed() && p.failure() == nil {
		met, err := p.in.space.Tidy(ctx, p.index, tags)
		if p.tidyTurns.Add(1); met {
			p.tidyTurns.Store(0)
		}
		p.noteRejection(err)
	}
	return make([]struct{}, len(tags)), nil
}

func (in *Instance) homeOf(key string) *partition { return in.parts[in.PartitionOf(key)] }

// failure returns why the partition's server is to be left alone, or nil.
func (p *partition) failure() error {
	p.in.mu.RLock()
	defer p.in.mu.RUnlock()
	return p.in.machine.Failure(p.index)
}

func (p *partition) known() keyspace.Known {
	p.in.mu.RLock()
	defer p.in.mu.RUnlock()
	return p.in.machine.Known(p.index)
}

// begin is for a read that is about to start. No step comes between the two
// results, so a debt is either among the doubts or newer than the ticket.
func (p *partition) begin() (coherence.Ticket, control.Doubts) {
	p.in.mu.RLock()
	defer p.in.mu.RUnlock()
	return p.in.Guard.Begin(p.index), p.in.machine.Doubts(p.index)
}

func (p *partition) doubted(doubts control.Doubts, key string, r *l2.Reading) bool {
	if doubts.None() {
		return false
	}
	p.in.mu.RLock()
	defer p.in.mu.RUnlock()
	return doubts.Touch(key, r.Entry.Tags, private.Of(r).Requests)
}

// noteRejection reports whether Redis rejected a call, and logs the 1st, 2nd, 4th and so on.
func (p *partition) noteRejection(err error) bool {
	if !keyspace.Rejected(err) {
		return false
	}
	if n := p.in.counts.rejections.Add(1); n&(n-1) == 0 {
		p.in.log.Warn("Redis rejected a call, which does without L2", "partition", p.index, "count", n, "error", err)
	}
	return true
}

// trip opens the breaker after a failure that is not the call's own, and returns the
// error for the caller.
func (p *partition) trip(ctx context.Context, err error) error {
	if ctx.Err() == nil && !errors.Is(err, keyspace.ErrNoRoom) && !errors.Is(err, batch.ErrFull) && !p.noteRejection(err) {
		p.in.step(control.RedisFailed{Partition: p.index, Err: err})
	}
	return unavailable(ctx, err)
}

// guarded makes one call to a partition's server, behind the breaker and the timeout.
func guarded[T any](ctx context.Context, p *partition, call func(context.Context) (T, error)) (out T, err error) {
	if err := p.failure(); err != nil {
		return out, unavailable(ctx, err)
	}
	if out, err = batch.Do(ctx, p.in.opts.Timeout, call); err != nil {
		return out, p.trip(ctx, err)
	}
	return out, nil
}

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
		return out, c.p.trip(ctx, err)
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
func (in *Instance) Fill(key, writer string, claim l2.Claim, r *l2.Record) Call[l2.Filled] {
	p, weight := in.homeOf(key), 1+len(r.Value)>>13+len(r.Tags)/8
	// Redis hangs up on a value over its limit, which is 1 MiB or more. So these go alone.
	if len(r.Value) >= 1<<19 {
		weight = batchWeight
	}
	p.indexed(r)
	return submit(p, private.Of(in.store.Fill(key, private.With(claim, writer), r)), weight)
}

// Lock is [keyspace.Space.Lock] behind the breaker.
func (in *Instance) Lock(key, holder string, seen *Read, ttl time.Duration, force bool) Call[keyspace.Locked] {
	return submit(in.homeOf(key), in.space.Lock(key, holder, seen.Head.Epoch, seen.Entry.Version, ttl, force), 1)
}

// LockHolders is [keyspace.Space.LockHolders] for any keys. One that cannot be read has no holder.
func (in *Instance) LockHolders(ctx context.Context, keys []string) []keyspace.Holder {
	calls, holders := make([]*batch.Call[string, outcome[keyspace.Holder]], len(keys)), make([]keyspace.Holder, len(keys))
	for i, key := range keys {
		if p := in.homeOf(key); p.failure() == nil {
			calls[i] = p.holders.Submit(key)
		}
	}
	for i, call := range calls {
		var err error
		if call == nil {
			continue
		}
		if holders[i], err = flatten(call.Wait(ctx)); err != nil {
			_ = in.homeOf(keys[i]).trip(ctx, err) // The caller goes on without Redis.
		}
	}
	return holders
}

// Touch is [l2.Store.Touch] behind the breaker.
func (in *Instance) Touch(key string, seen *Read, ttl, grace time.Duration) Call[bool] {
	return submit(in.homeOf(key), private.Of(in.store.Touch(key, &seen.Reading, ttl, grace)), 1)
}

// Hold is [keyspace.Space.Hold] behind the breaker.
func (in *Instance) Hold(key, holder string, ttl time.Duration) {
	submit(in.homeOf(key), keyspace.Call[struct{}]{Invocation: in.space.Hold(key, holder, ttl)}, 1)
}

// HoldBlocked is [keyspace.Space.HoldBlocked] behind the breaker.
func (in *Instance) HoldBlocked(key, holder string, ttl time.Duration) {
	submit(in.homeOf(key), keyspace.Call[struct{}]{Invocation: in.space.HoldBlocked(key, holder, ttl)}, 1)
}

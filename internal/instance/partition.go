package instance

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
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
	p.reads = batch.New(queue, splitRejected(func(ctx context.Context, queries ...l2.Query) ([]l2.Reading, error) {
		return in.store.Read(ctx, queries...)
	}))
	p.checks = batch.New(queue, splitRejected(func(ctx context.Context, inputs ...keyspace.Inputs) ([]keyspace.Checked, error) {
		return in.space.Check(ctx, index, inputs...)
	}))
	p.holders = batch.New(batch.Options{Workers: 1, Size: 1024, Timeout: in.opts.Timeout}, splitRejected(func(ctx context.Context, keys ...string) ([]keyspace.Holder, error) {
		return in.space.LockHolders(ctx, index, keys)
	}))
	p.scripts = batch.New(queue, splitRejected(func(ctx context.Context, scripts ...keyspace.Invocation) ([]keyspace.Reply, error) {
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

func (in *Instance) partitionFor(key string) *partition { return in.parts[in.PartitionOf(key)] }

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
// results, so an invalidation is either among the pending names or newer than the ticket.
func (p *partition) begin() (coherence.Ticket, control.PendingNames) {
	p.in.mu.RLock()
	defer p.in.mu.RUnlock()
	return p.in.Guard.Begin(p.index), p.in.machine.PendingNames(p.index)
}

func (p *partition) awaitsCommit(pending control.PendingNames, key string, r *l2.Reading) bool {
	if pending.Empty() {
		return false
	}
	p.in.mu.RLock()
	defer p.in.mu.RUnlock()
	return pending.Affects(key, r.Entry.Tags, private.Of(r).Requests)
}

// noteRejection reports whether Redis rejected a call, and logs some of those.
func (p *partition) noteRejection(err error) bool {
	if !keyspace.Rejected(err) {
		return false
	}
	if n := p.in.counts.rejections.Add(1); limits.WorthLogging(n) {
		p.in.log.Warn("Redis rejected a call, which does without L2", "partition", p.index, "count", n, "error", err)
	}
	return true
}

// noteFailure opens the breaker after a failure that is not the call's own, and returns the
// error for the caller.
func (p *partition) noteFailure(ctx context.Context, err error) error {
	if ctx.Err() == nil && !errors.Is(err, keyspace.ErrNoRoom) && !errors.Is(err, batch.ErrFull) && !p.noteRejection(err) {
		p.in.step(control.RedisFailed{Partition: p.index, Err: err})
	}
	return unavailable(ctx, err)
}

// withBreaker makes one call to a partition's server, behind the breaker and the timeout.
func withBreaker[T any](ctx context.Context, p *partition, call func(context.Context) (T, error)) (out T, err error) {
	if err := p.failure(); err != nil {
		return out, unavailable(ctx, err)
	}
	if out, err = batch.Do(ctx, p.in.opts.Timeout, call); err != nil {
		return out, p.noteFailure(ctx, err)
	}
	return out, nil
}

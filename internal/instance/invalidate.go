package instance

import (
	"context"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/traceparent"
	"github.com/knell/knell/l2"
)

// Invalidate applies a change here and makes it durable. queued reports that
// some of it is in the stream and not in Redis yet.
//
// Whatever it returns, short of invalid input or [ErrClosed], the change is
// applied here and is retried until a server has it.
func (in *Instance) Invalidate(ctx context.Context, c coherence.Change) (queued bool, err error) {
	if in.Closed() {
		return false, ErrClosed
	}
	if err := c.Validate(); err != nil || c.Empty() {
		return false, err
	}
	in.counts.invalidations.Add(1)
	if in.opts.Tracer != nil {
		var span trace.Span
		ctx, span = in.opts.Tracer.Start(ctx, "knell.invalidate", trace.WithSpanKind(trace.SpanKindProducer), in.changeAttributes(c))
		defer func() {
			if err != nil {
				span.SetStatus(codes.Error, "not confirmed")
			}
			span.End()
		}()
	}
	if in.store == nil {
		in.lone.Lock()
		defer in.lone.Unlock()
		in.commitLone(c)
		return false, nil
	}
	var out outcome
	for _, chunk := range coherence.Pack(c) {
		in.commitChunk(ctx, chunk, false, &out)
	}
	return in.conclude(ctx, &out)
}

func (in *Instance) commitLone(c coherence.Change) {
	pos := in.Tracker.Applied(0)
	pos.Seq++
	in.Tracker.Apply(coherence.Event{Position: pos, Change: c}, in.Clock.Now())
}

// outcome gathers the results of one call's chunks and partitions.
type outcome struct {
	receipts []receipt
	// redisErr is why something was not committed, and queueErr why it was not queued either.
	redisErr, queueErr error
}

// commitChunk commits a chunk to each partition that it touches, and queues the
// parts that fail. resumed is for an operation that partition 0 has already.
func (in *Instance) commitChunk(ctx context.Context, c coherence.Change, resumed bool, out *outcome) {
	type sending struct {
		p    *partition
		c    coherence.Change
		call *batch.Call[job, receipt]
		err  error
	}
	parent := traceparent.Of(ctx)
	send := func(p *partition, op string) sending {
		s := sending{p: p, c: c.In(p.index, len(in.parts))}
		if s.c.Empty() {
			return s
		}
		if s.err = errors.Join(ctx.Err(), p.failure()); s.err == nil {
			j := job{Change: s.c, trace: parent, op: op}
			s.call = p.commits.SubmitWeighing(j, j.weight())
		}
		return s
	}
	var owed []owing
	finish := func(s sending) {
		if s.call != nil {
			r, err := s.call.Wait(ctx)
			if err == nil {
				out.receipts = append(out.receipts, r)
				return
			}
			s.err = s.p.trip(ctx, err)
		}
		if s.err != nil {
			out.redisErr = s.err
			owed = append(owed, owing{s.p, in.Tracker.Owe(s.p.index, s.c, in.Clock.Now())})
		}
	}

	rest := in.parts
	if resumed {
		rest = rest[1:]
	} else if len(rest) > 1 && c.Spreads() {
		// Partition 0 records the operation, so that others finish it if this process dies.
		op := l2.NewID()
		defer in.finished.Submit(op)
		finish(send(rest[0], op))
		rest = rest[1:]
	}
	sendings := make([]sending, 0, 1)
	for _, p := range rest {
		sendings = append(sendings, send(p, ""))
	}
	for _, s := range sendings {
		finish(s)
	}
	if len(owed) > 0 && out.queueErr == nil {
		out.queueErr = in.queue(ctx, owed)
	}
	for _, o := range owed {
		if o.p.failure() == nil {
			o.p.cycle.kick()
		}
	}
}

func (in *Instance) finishOps(ctx context.Context, ops []string) ([]struct{}, error) {
	return make([]struct{}, len(ops)), in.store.Finish(ctx, ops...)
}

// conclude waits for what Strict mode needs, and turns an outcome into a result.
func (in *Instance) conclude(ctx context.Context, out *outcome) (queued bool, err error) {
	if out.redisErr != nil {
		switch {
		case ctx.Err() != nil:
			return false, fmt.Errorf("invalidation not confirmed, and will be retried: %w", ctx.Err())
		case out.queueErr != nil:
			return false, fmt.Errorf("invalidation applied here only, and will be retried: %w; NATS: %w", unavailable(ctx, out.redisErr), out.queueErr)
		}
		in.counts.queued.Add(1)
		if in.opts.Strict || in.opts.WaitReplicas > 0 || refuses(out.redisErr) {
			return true, fmt.Errorf("invalidation queued, but not committed: %w", unavailable(ctx, out.redisErr))
		}
	}
	for _, r := range out.receipts {
		for _, w := range r.acks {
			if err := w.wait(ctx); err != nil {
				return false, fmt.Errorf("invalidation committed, but not yet applied everywhere: %w", err)
			}
		}
		if r.unreplicated != nil {
			err = r.unreplicated
		}
	}
	return out.redisErr != nil, err
}

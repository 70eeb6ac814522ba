package instance

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/traceparent"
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
		in.standalone.Lock()
		overrun := in.commitStandalone(c)
		in.standalone.Unlock()
		if overrun {
			in.Overran(control.Memory)
		}
		return false, nil
	}
	done := in.call(ctx, func(id control.CallID) control.Input {
		return control.Invalidate{ID: id, Change: c, Origin: originOf(ctx)}
	})
	return done.Queued, done.Err
}

func originOf(ctx context.Context) control.Origin {
	return control.Origin{Sent: time.Now(), Trace: traceparent.Of(ctx)}
}

// commitStandalone needs the standalone lock.
func (in *Instance) commitStandalone(c coherence.Change) (overrun bool) {
	in.counts.standaloneWrites.Add(1)
	in.standaloneSeq++
	return in.Guard.Apply(0, in.standaloneSeq, in.standaloneSeq, c, in.Clock.Now())
}

// arrived measures another sender's event, and continues its trace.
func (in *Instance) arrived(a control.Arrived) {
	if !a.Sent.IsZero() {
		d := max(time.Since(a.Sent), 0)
		in.counts.propagations.Add(1)
		in.counts.propagationTime.Add(int64(d))
		in.metrics.propagated(d)
	}
	if in.opts.Tracer == nil || a.Trace == "" {
		return
	}
	name := "knell.apply"
	if a.Request {
		name = "knell.request"
	}
	_, span := in.opts.Tracer.Start(traceparent.With(context.Background(), a.Trace), name,
		trace.WithSpanKind(trace.SpanKindConsumer), in.changeAttributes(a.Change))
	span.End()
}

// changeAttributes describes a change by its size. Names may be private.
func (in *Instance) changeAttributes(c coherence.Change) trace.SpanStartOption {
	return trace.WithAttributes(
		in.Label(),
		attribute.Int("knell.keys", len(c.Keys)),
		attribute.Int("knell.tags", len(c.Tags)),
		attribute.Bool("knell.soft", c.Soft),
	)
}

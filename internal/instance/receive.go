package instance

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/traceparent"
)

// Event implements [natsio.Receiver].
func (s *stream) Event(e bus.Event) {
	in, p := s.in, s.in.parts[e.Partition]
	if e.Retired != 0 {
		if in.Tracker.Retire(e.Partition, e.Retired, in.Clock.Now()) {
			p.cycle.kick()
		}
		return
	}
	if in.apply(e) != coherence.Duplicate {
		in.counts.events.Add(1)
	}
	p.sent.heard(e.Position)
}

// apply applies an event from the bus or the log.
func (in *Instance) apply(e bus.Event) coherence.Outcome {
	outcome := in.Tracker.Apply(e.Event, in.Clock.Now())
	if p := in.parts[e.Partition]; outcome == coherence.Foreign && p.failure() == nil {
		p.cycle.kick()
	}
	if e.Ack != "" && e.Ack != in.id && in.bus != nil {
		in.bus.Ack(e.Ack, e.Position)
	}
	if outcome != coherence.Duplicate {
		in.propagated(e.Sent)
		in.traceArrival("knell.apply", e.Trace, e.Change)
	}
	return outcome
}

func (in *Instance) propagated(sent time.Time) {
	if sent.IsZero() {
		return
	}
	d := max(time.Since(sent), 0)
	in.counts.propagations.Add(1)
	in.counts.propagationTime.Add(int64(d))
	in.metrics.propagated(d)
}

// Request implements [natsio.Receiver].
func (s *stream) Request(seq uint64, r coherence.Change, parent string) {
	s.in.Tracker.Requested(seq, r, s.in.Clock.Now())
	s.in.counts.requests.Add(1)
	s.in.traceArrival("knell.request", parent, r)
}

// Malformed implements [natsio.Receiver].
func (s *stream) Malformed(seq uint64, err error) {
	in := s.in
	in.counts.malformed.Add(1)
	if !errors.Is(err, bus.ErrFormat) {
		in.log.Warn("malformed message", "stream_seq", seq, "error", err)
		return
	}
	in.Tracker.Drop(in.Clock.Now())
	in.counts.drops.Add(1)
	in.log.Warn("message in a newer format; dropping L1", "stream_seq", seq, "error", err)
}

// Lost implements [natsio.Receiver].
func (s *stream) Lost(first, last uint64) {
	s.in.Tracker.Lost(first, last, s.in.Clock.Now())
	s.in.log.Warn("stream messages are gone unread", "first", first, "last", last)
}

// Consumed implements [natsio.Receiver].
func (s *stream) Consumed(seq uint64) { s.in.Tracker.Consumed(seq) }

// Behind implements [natsio.Receiver].
func (s *stream) Behind() { s.cycle.kick() }

// Acked implements [natsio.Receiver].
func (s *stream) Acked(instance string, pos coherence.Position) {
	s.in.acks.acked(instance, pos, s.in.Clock.Now())
}

// Commit implements [natsio.Receiver].
func (s *stream) Commit(ctx context.Context, seq uint64) error {
	in := s.in
	pending := func() bool {
		for _, p := range in.parts {
			if in.Tracker.Vouch(p.index).Seq < seq {
				return true
			}
		}
		return false
	}
	for attempt := 0; pending(); attempt++ {
		if attempt == 3 {
			return errors.New("the request is not committed yet")
		}
		if in.Tracker.ConsumedThrough() < seq {
			if err := s.cycle.await(ctx); err != nil {
				return err
			}
		}
		var rounds []*round
		for _, p := range in.parts {
			if in.Tracker.Vouch(p.index).Seq < seq && p.failure() == nil {
				rounds = append(rounds, p.cycle.request(true))
			}
		}
		if err := waitAll(ctx, rounds); err != nil {
			return err
		}
	}
	return nil
}

// traceArrival continues a sender's trace.
func (in *Instance) traceArrival(name, parent string, c coherence.Change) {
	if in.opts.Tracer == nil || parent == "" {
		return
	}
	_, span := in.opts.Tracer.Start(traceparent.With(context.Background(), parent), name,
		trace.WithSpanKind(trace.SpanKindConsumer), in.changeAttributes(c))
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

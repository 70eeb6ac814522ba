package bus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/propagation"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
)

const (
	publishTimeout = 5 * time.Second
	traceHeader    = "traceparent"
)

// Publisher invalidates a namespace's entries with nothing but a NATS
// connection. It holds no resources, and is safe for concurrent use.
type Publisher struct {
	js jetstream.JetStream
	ns Subjects
}

// NewPublisher returns a publisher. The connection stays the caller's.
func NewPublisher(nc *nats.Conn, namespace string) (*Publisher, error) {
	if nc == nil {
		return nil, coherence.Invalidf("NATS connection: it is nil")
	}
	if err := coherence.CheckNamespace(namespace); err != nil {
		return nil, err
	}
	js, err := jetstream.New(nc)
	if err != nil {
		return nil, fmt.Errorf("use JetStream: %w", err)
	}
	return &Publisher{js, Subjects(namespace)}, nil
}

// Invalidate publishes a request for full keys, such as "product:42".
func (p *Publisher) Invalidate(ctx context.Context, keys ...string) error {
	return p.Publish(ctx, Request{Keys: keys})
}

// InvalidateTags publishes a request for tags.
func (p *Publisher) InvalidateTags(ctx context.Context, tags ...string) error {
	return p.Publish(ctx, Request{Tags: tags})
}

// Publish returns nil once the stream has stored the request, split into
// several if it is large. Instances then stop serving what it names within
// MaxStaleness; Publish does not wait for them, even in Strict mode.
//
// It returns [ErrNoStream] if no instance has ever opened the namespace. It waits
// at most five seconds for each message. Repeating a request is always safe.
func (p *Publisher) Publish(ctx context.Context, r Request) error {
	if err := r.Validate(); err != nil {
		return err
	}
	chunks := coherence.Pack(r)
	for i, chunk := range chunks {
		_, err := batch.Do(ctx, publishTimeout, func(ctx context.Context) (uint64, error) { return p.send(ctx, chunk) })
		if err != nil && len(chunks) > 1 {
			return fmt.Errorf("%d of %d messages were stored: %w", i, len(chunks), err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// send publishes one packed request and returns its stream sequence.
func (p *Publisher) send(ctx context.Context, r Request) (uint64, error) {
	msg := &nats.Msg{Subject: p.ns.Requests(), Data: EncodeRequest(r)}
	if trace := TraceOf(ctx); trace != "" {
		msg.Header = nats.Header{traceHeader: {trace}}
	}
	ack, err := p.js.PublishMsg(ctx, msg)
	if errors.Is(err, jetstream.ErrNoStreamResponse) {
		return 0, fmt.Errorf("publish request: %w answers on %s: check the namespace, and that an instance has opened it", ErrNoStream, msg.Subject)
	} else if err != nil {
		return 0, fmt.Errorf("publish request: %w", err)
	}
	return ack.Sequence, nil
}

// TraceOf returns the W3C traceparent of the span in ctx, if any.
func TraceOf(ctx context.Context) string {
	var c traceCarrier
	propagation.TraceContext{}.Inject(ctx, &c)
	return string(c)
}

// WithTrace returns ctx with the remote span that a traceparent names.
func WithTrace(ctx context.Context, traceparent string) context.Context {
	c := traceCarrier(traceparent)
	return propagation.TraceContext{}.Extract(ctx, &c)
}

type traceCarrier string

func (c *traceCarrier) Keys() []string { return []string{traceHeader} }

func (c *traceCarrier) Get(key string) string {
	if key != traceHeader {
		return ""
	}
	return string(*c)
}

func (c *traceCarrier) Set(key, value string) {
	if key == traceHeader {
		*c = traceCarrier(value)
	}
}

package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/nameforms"
	"github.com/knell/knell/internal/split"
	"github.com/knell/knell/internal/streams"
	"github.com/knell/knell/internal/traceparent"
)

const publishTimeout = 5 * time.Second

// Test for these with [errors.Is].
var (
	// ErrNoStream reports that no instance has opened the namespace.
	ErrNoStream = streams.ErrNoStream
	// ErrInvalid is knell.ErrInvalid: a name breaks a limit, and nothing was sent.
	ErrInvalid = limits.ErrInvalid
)

// Request names what to invalidate. Its JSON is the message on the wire.
type Request struct {
	// Keys are full keys, such as "product:42".
	Keys []string `json:"keys,omitempty"`
	// Tags span the namespace's caches.
	Tags []string `json:"tags,omitempty"`
	// Caches are cleared whole.
	Caches []string `json:"caches,omitempty"`
	// All clears the namespace.
	All bool `json:"all,omitempty"`
	// Soft expires the entries instead, so that they may be served stale. It
	// cannot go with All.
	Soft bool `json:"soft,omitempty"`
}

// Publisher sends requests to a namespace's stream. It holds no resources, and
// is safe for concurrent use.
type Publisher struct {
	js     jetstream.JetStream
	ns     Subjects
	domain string
}

// NewPublisher returns a publisher. The connection stays the caller's.
func NewPublisher(nc *nats.Conn, namespace string) (*Publisher, error) {
	return NewPublisherWithDomain(nc, namespace, "")
}

// NewPublisherWithDomain returns a publisher that takes only the word of a stream
// in that JetStream domain, which should be the instances' JetStreamDomain. With
// an empty domain it takes that of any stream.
func NewPublisherWithDomain(nc *nats.Conn, namespace, domain string) (*Publisher, error) {
	if nc == nil {
		return nil, limits.Invalidf("NATS connection: it is nil")
	}
	if err := cmp.Or(limits.CheckNamespace(namespace), limits.CheckDomain(domain)); err != nil {
		return nil, err
	}
	js, err := jetstream.New(nc)
	if err != nil {
		return nil, fmt.Errorf("use JetStream: %w", err)
	}
	return &Publisher{js, Subjects(namespace), domain}, nil
}

// InvalidateKeys publishes a request for full keys, such as "product:42".
func (p *Publisher) InvalidateKeys(ctx context.Context, keys ...string) error {
	return p.Publish(ctx, Request{Keys: keys})
}

// InvalidateTags publishes a request for tags.
func (p *Publisher) InvalidateTags(ctx context.Context, tags ...string) error {
	return p.Publish(ctx, Request{Tags: tags})
}

// Publish returns nil once the stream has stored the request, split into
// several if it is large. Instances then stop serving what it names within
// MaxStaleness; Publish does not wait for them, even in Strict mode. A name
// is sent in both its Unicode forms, NFC and NFD.
//
// It returns [ErrNoStream] if no instance has ever opened the namespace. It waits
// at most five seconds for each message. Repeating a request is always safe.
func (p *Publisher) Publish(ctx context.Context, r Request) error {
	change := coherence.Change(r)
	if err := change.Validate(); err != nil {
		return err
	}
	chunks := split.Chunks(nameforms.Expand(change))
	for i, chunk := range chunks {
		err := p.sendInParts(ctx, chunk)
		if err != nil && len(chunks) > 1 {
			return fmt.Errorf("%d of %d messages were stored: %w", i, len(chunks), err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// codeTooLarge is a stream's refusal of a message over its max_msg_size.
const codeTooLarge jetstream.ErrorCode = 10054

// sendInParts halves a request until it fits. A publisher may not ask for the stream's limit.
func (p *Publisher) sendInParts(ctx context.Context, c coherence.Change) error {
	err := batch.Run(ctx, publishTimeout, func(ctx context.Context) error { return p.send(ctx, c) })
	if c.Len() < 2 || (!errors.Is(err, nats.ErrMaxPayload) && !errors.Is(err, &jetstream.APIError{ErrorCode: codeTooLarge})) {
		return err
	}
	first, second := split.Halves(c)
	if err := p.sendInParts(ctx, first); err != nil {
		return err
	}
	return p.sendInParts(ctx, second)
}

func (p *Publisher) send(ctx context.Context, c coherence.Change) error {
	msg := &nats.Msg{Subject: p.ns.Requests(), Data: EncodeRequest(c)}
	if trace := traceparent.Of(ctx); trace != "" {
		msg.Header = nats.Header{traceparent.Header: {trace}}
	}
	ack, err := p.js.PublishMsg(ctx, msg)
	switch {
	case errors.Is(err, jetstream.ErrNoStreamResponse):
		return fmt.Errorf("publish request: %w answers on %s: check the namespace, and that an instance has opened it", ErrNoStream, msg.Subject)
	case err != nil:
		return fmt.Errorf("publish request: %w", err)
	case p.domain == "" || ack.Domain == p.domain:
		return nil
	}
	// A nearer stream holds the subject too, and has answered first.
	ctx, cancel := context.WithTimeout(ctx, publishTimeout/2)
	defer cancel()
	if streams.PublishUntil(ctx, p.js.Conn(), *msg, func(a streams.Answer) bool { return a.Error == nil && a.Domain == p.domain }) != nil {
		return fmt.Errorf("publish request: %w in domain %q answers on %s, though %s in domain %q does", ErrNoStream, p.domain, msg.Subject, ack.Stream, ack.Domain)
	}
	return nil
}

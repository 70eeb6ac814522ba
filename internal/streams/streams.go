// Package streams has the calls to JetStream that do not depend on what knell's
// messages mean: finding a stream, and reading it with every loss accounted for.
package streams

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/batch"
)

// ErrNoStream reports that no stream holds a subject.
var ErrNoStream = errors.New("no stream")

var errDown = errors.New("the connection is down")

// JetStream returns a client of a domain, or of the connected server's if that is empty.
func JetStream(nc *nats.Conn, domain string) (js jetstream.JetStream, err error) {
	if domain == "" {
		js, err = jetstream.New(nc)
	} else {
		js, err = jetstream.NewWithDomain(nc, domain)
	}
	if err != nil {
		return nil, fmt.Errorf("use JetStream: %w", err)
	}
	return js, nil
}

// Batch returns how many messages to pull at once from a consumer, at most wanted.
// A pull over the server's max_request_batch brings nothing, and no error.
func Batch(c jetstream.Consumer, wanted int) int {
	if info := c.CachedInfo(); info != nil && info.Config.MaxRequestBatch > 0 {
		return min(wanted, info.Config.MaxRequestBatch)
	}
	return wanted
}

// Find returns the stream that holds a subject, or [ErrNoStream].
func Find(ctx context.Context, js jetstream.JetStream, subject string) (jetstream.Stream, error) {
	name, err := js.StreamNameBySubject(ctx, subject)
	if err == nil {
		var stream jetstream.Stream
		if stream, err = js.Stream(ctx, name); err == nil {
			return stream, nil
		}
	}
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound):
		return nil, fmt.Errorf("%w holds %s", ErrNoStream, subject)
	case errors.Is(err, nats.ErrNoResponders) && js.Options().Domain != "":
		return nil, fmt.Errorf("find stream: the JetStream domain %q does not exist, or is out of reach: %w", js.Options().Domain, err)
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
		return nil, fmt.Errorf("find stream: JetStream is not enabled, not up yet, or behind a leaf node and in need of JetStreamDomain: %w", err)
	}
	return nil, fmt.Errorf("find stream: %w", err)
}

// Ask bounds a call to NATS. A connection that is down would buffer the call,
// and leave it to time out.
func Ask[T any](ctx context.Context, nc *nats.Conn, timeout time.Duration, ask func(context.Context) (T, error)) (out T, err error) {
	if err = errDown; nc.IsConnected() {
		out, err = batch.Do(ctx, timeout, ask)
	}
	if err != nil {
		err = fmt.Errorf("NATS: %w", err)
	}
	return out, err
}

// Source is whichever stream holds a subject at the time.
type Source struct {
	JS      jetstream.JetStream
	Subject string
	// Timeout bounds each call.
	Timeout time.Duration
}

// Open returns the stream, with fresh information.
func (s Source) Open(ctx context.Context) (jetstream.Stream, error) {
	return Ask(ctx, s.JS.Conn(), s.Timeout, func(ctx context.Context) (jetstream.Stream, error) { return Find(ctx, s.JS, s.Subject) })
}

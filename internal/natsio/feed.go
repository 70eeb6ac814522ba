package natsio

import (
	"context"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/streams"
	"github.com/knell/knell/internal/traceparent"
)

func (b *Bus) republished(msg *nats.Msg) {
	m, stream, ok := parseStreamHeaders(msg)
	link, from := b.linkOf(msg), b.checked.Load()
	if !ok {
		return
	}
	parsed := b.parse(m.Sequence, m.Time, m.Subject, m.Header, m.Data)
	// Its sequence may be one in another stream. Without a sequence, it is still applied.
	if b.secondStreamErr() != nil || (from != nil && from.name != stream) {
		parsed.Seq, parsed.Time = 0, 0
	}
	b.to.Step(control.Delivered{Message: parsed, Link: link})
}

// linkOf returns the current link only for a message that surely came over it.
func (b *Bus) linkOf(m *nats.Msg) uint64 {
	if link := b.link(); link != b.feedLink {
		b.feedLink = link
		b.feedBacklog, _, _ = m.Sub.Pending() // It counts m too.
		b.to.Step(control.Delivered{Link: link})
	}
	if b.feedBacklog > 0 {
		b.feedBacklog--
		return b.feedLink - 1
	}
	return b.feedLink
}

// consumeFeed stands in for RePublish on a stream that lacks it.
func (b *Bus) consumeFeed(ctx context.Context, stream string, after *uint64) error {
	for {
		link := b.link()
		if err := b.consumeOver(ctx, link, stream, after); ctx.Err() != nil || b.link() == link {
			return err
		}
	}
}

// consumeOver ends after a reconnect, since a consumer does not say which link a
// message in its buffer came over.
func (b *Bus) consumeOver(ctx context.Context, link uint64, stream string, after *uint64) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	consumer, err := b.js.OrderedConsumer(ctx, stream, jetstream.OrderedConsumerConfig{
		DeliverPolicy:     jetstream.DeliverByStartSequencePolicy,
		OptStartSeq:       *after + 1,
		InactiveThreshold: 30 * time.Second,
		MaxResetAttempts:  1,
	})
	if err != nil {
		return err
	}
	return pull(ctx, consumer, func(m jetstream.Msg, meta *jetstream.MsgMetadata) {
		if now := b.link(); now == link {
			*after = meta.Sequence.Stream
		} else {
			b.to.Step(control.Delivered{Link: now})
			stop()
		}
		b.to.Step(control.Delivered{Message: b.parse(meta.Sequence.Stream, meta.Timestamp, m.Subject(), m.Headers(), m.Data()), Link: link})
	})
}

// pullBuffer messages are fetched ahead. Half are replaced in each round trip, which
// at 50 ms is 2,500 a second. A consumer lets 1,000 wait for their acks by default, so
// more would leave none for the other instances while one is paused.
const pullBuffer = 256

// pull handles a consumer's messages until ctx ends or the consumer fails.
func pull(ctx context.Context, c jetstream.Consumer, handle func(jetstream.Msg, *jetstream.MsgMetadata)) error {
	messages, err := c.Messages(jetstream.PullMaxMessages(streams.Batch(c, pullBuffer)), jetstream.PullExpiry(10*time.Second))
	if err != nil {
		return err
	}
	defer messages.Stop()
	for {
		m, err := messages.Next(jetstream.NextContext(ctx))
		if err != nil {
			return err
		}
		if meta, err := m.Metadata(); err == nil {
			handle(m, meta)
		}
	}
}

func (b *Bus) parse(seq uint64, stored time.Time, subject string, header nats.Header, data []byte) control.Message {
	return control.ParseMessage(b.ns, seq, stored, subject, header.Get(traceparent.Header), data)
}

func (b *Bus) askedForMarker(m *nats.Msg) { b.to.Step(control.MarkerAsked{Reply: m.Reply}) }

func (b *Bus) acked(m *nats.Msg) {
	if ack, ok := control.ParseAck(m.Data); ok {
		b.to.Step(control.Acked{Ack: ack})
	}
}

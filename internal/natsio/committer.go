package natsio

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
)

// commitRequests takes this instance's share of the durable consumer, which
// picks one instance to commit each request. Nothing rests on it alone: any
// instance commits a request that is overdue.
func (b *Bus) commitRequests(ctx context.Context, stream string) error {
	consumer, err := b.committer(ctx, stream)
	if err != nil {
		return err
	}
	return pull(ctx, consumer, func(m jetstream.Msg, meta *jetstream.MsgMetadata) {
		r, malformed := bus.ParseRequest(m.Data())
		var failed error
		if !r.Empty() {
			failed = b.to.Commit(ctx, meta.Sequence.Stream)
		}
		// An answer that is lost only brings the message again.
		switch {
		case failed != nil:
			_ = m.NakWithDelay(5 * time.Second)
		case malformed != nil:
			_ = m.TermWithReason(malformed.Error())
		default:
			_ = m.Ack()
		}
	})
}

func (b *Bus) committer(ctx context.Context, stream string) (jetstream.Consumer, error) {
	ctx, cancel := context.WithTimeout(ctx, b.opts.Timeout)
	defer cancel()
	consumer, err := b.js.Consumer(ctx, stream, b.ns.Committer())
	if !errors.Is(err, jetstream.ErrConsumerNotFound) {
		return consumer, err
	}
	return b.js.CreateConsumer(ctx, stream, jetstream.ConsumerConfig{
		Durable:       b.ns.Committer(),
		Description:   "commits knell requests to Redis",
		FilterSubject: b.ns.Requests(),
		AckPolicy:     jetstream.AckExplicitPolicy,
		AckWait:       10 * time.Second,
		MaxWaiting:    maxInstances,
	})
}

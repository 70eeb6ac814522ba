package streams

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/poll"
)

// tailCheck is how long a tail waits in silence before it checks its consumer.
const tailCheck = time.Second

// tailBatch is how many messages a tail asks for at once.
const tailBatch = 256

// tailBytes bounds such a batch, unless the server allows very large messages.
const tailBytes = 4 << 20

var (
	errEnough      = errors.New("the reader wants no more")
	errReconnected = errors.New("the connection was made again")
	errBroken      = errors.New("the consumer has lost its place")
)

// Message is a stored message.
type Message struct {
	At      Cursor
	Stored  time.Time
	Subject string
	Data    []byte
}

// Tail reads a stream, and accounts for every sequence. It does not use an
// ordered consumer, which heals itself by skipping in silence what was purged,
// or all that a re-created stream holds up to its old position.
type Tail struct {
	Source
	// At is the cursor that the tail has reached.
	At Cursor

	// Message and Lost get each step forward, and return false to stop. Lost stands
	// for the messages after one cursor, up to another.
	Message func(Message) bool
	Lost    func(after, through Cursor) bool
	// Failed is called for each try that fails. A stream that is rewound meanwhile,
	// and grows past At again, shows no loss.
	Failed func(error)
	// Reading, if set, is called when a consumer is ready, and after each second of silence.
	Reading func()
}

// Run returns when a callback says so or ctx ends. It outlasts outages.
func (t *Tail) Run(ctx context.Context) {
	retry := backoff.NewExponentialBackOff(backoff.WithInitialInterval(50*time.Millisecond),
		backoff.WithMaxInterval(2*time.Second), backoff.WithMaxElapsedTime(0))
	for {
		from := t.At
		err := t.follow(ctx)
		if errors.Is(err, errEnough) || ctx.Err() != nil {
			return
		}
		if t.Failed(err); t.At != from {
			retry.Reset()
		}
		if !poll.Sleep(ctx, retry.NextBackOff()) {
			return
		}
	}
}

func (t *Tail) skip(through Cursor) bool {
	after := t.At
	t.At = through
	return t.Lost(after, through)
}

func (t *Tail) reading() {
	if t.Reading != nil {
		t.Reading()
	}
}

// follow reads through one consumer, until that fails.
func (t *Tail) follow(ctx context.Context) error {
	nc := t.JS.Conn()
	reconnects := nc.Stats().Reconnects
	stream, err := t.Open(ctx)
	if err != nil {
		return err
	}
	start, end := Start(stream.CachedInfo()), End(stream.CachedInfo())
	if (!t.At.Reaches(end) || t.At.Seq < start.Seq) && !t.skip(start) {
		return errEnough
	}
	// With no filter, a gap in the sequences can only be a loss.
	consumer, err := Ask(ctx, nc, t.Timeout, func(ctx context.Context) (jetstream.Consumer, error) {
		return stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
			Description: "knell event stream", DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: t.At.Seq + 1,
			AckPolicy: jetstream.AckNonePolicy, InactiveThreshold: 30 * time.Second, MemoryStorage: true, Replicas: 1,
		})
	})
	if err != nil {
		return err
	}
	name := consumer.CachedInfo().Name
	defer func() {
		// If this fails, the consumer expires.
		_, _ = Ask(context.WithoutCancel(ctx), nc, t.Timeout, func(ctx context.Context) (struct{}, error) {
			return struct{}{}, stream.DeleteConsumer(ctx, name)
		})
	}()
	// The consumer was made by name, perhaps on a stream that has just replaced ours.
	again, err := t.Open(ctx)
	if err != nil {
		return err
	}
	if End(again.CachedInfo()).Stream != t.At.Stream {
		return errBroken
	}
	t.reading()
	return t.consume(ctx, consumer, reconnects)
}

func (t *Tail) consume(ctx context.Context, consumer jetstream.Consumer, reconnects uint64) error {
	nc := t.JS.Conn()
	// A message over the limit on bytes would never be delivered.
	limit := jetstream.PullMaxMessagesWithBytesLimit(Batch(consumer, tailBatch), max(tailBytes, 2*int(nc.MaxPayload())))
	messages, err := consumer.Messages(limit, jetstream.PullExpiry(5*time.Second))
	if err != nil {
		return fmt.Errorf("pull messages: %w", err)
	}
	defer messages.Stop()
	defer context.AfterFunc(ctx, messages.Stop)()
	for delivered := uint64(0); ; {
		msg, err := messages.Next(jetstream.NextMaxWait(tailCheck))
		if nc.Stats().Reconnects != reconnects {
			return errReconnected
		}
		if errors.Is(err, nats.ErrTimeout) {
			// Silence is also the sound of a consumer that is gone, or of a lost delivery.
			info, err := Ask(ctx, nc, t.Timeout, consumer.Info)
			if err != nil || info.Delivered.Consumer != delivered {
				return errors.Join(errBroken, err)
			}
			if info.NumPending == 0 && info.Delivered.Stream > t.At.Seq {
				return errBroken // What came next was purged unread.
			}
			t.reading()
			continue
		}
		if err != nil {
			return err
		}
		meta, err := msg.Metadata()
		if delivered++; err != nil || meta.Sequence.Consumer != delivered {
			return errors.Join(errBroken, err)
		}
		at := Cursor{t.At.Stream, meta.Sequence.Stream}
		if at.Seq != t.At.Seq+1 && !t.skip(Cursor{at.Stream, at.Seq - 1}) {
			return errEnough
		}
		if t.At = at; !t.Message(Message{at, meta.Timestamp, msg.Subject(), msg.Data()}) {
			return errEnough
		}
	}
}

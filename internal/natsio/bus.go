// Package natsio makes an instance's calls to NATS.
package natsio

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
)

// Receiver is the instance's side of a [Bus]. Calls other than Commit and Acked
// never overlap, and must not block.
type Receiver interface {
	// Follow says that sequences now count in this stream. If it was rewound,
	// it is the same stream, but has lost its latest messages.
	Follow(id coherence.StreamID, rewound bool)
	// Event may come twice and out of order.
	Event(e bus.Event)
	Request(seq uint64, r coherence.Change, trace string)
	// Malformed reports a message that could not be read in full.
	Malformed(seq uint64, err error)
	// Lost reports messages that are gone unread.
	Lost(first, last uint64)
	// Consumed says that all up to seq was delivered, lost or skipped.
	Consumed(seq uint64)
	// Behind asks for a [Bus.Check] soon.
	Behind()
	// Skippable returns how far the instance has no use for missing messages.
	Skippable() uint64

	// Commit returns once the request at seq is committed, by anyone.
	Commit(ctx context.Context, seq uint64) error
	// Acked reports that an instance applied the event at pos. The zero
	// position means that the instance has closed.
	Acked(instance string, pos coherence.Position)
}

// Options configure a [Bus].
type Options struct {
	Namespace string
	Settings  coherence.Settings
	// Instance is a name that no other instance has.
	Instance string
	// Replicas is for a stream that the bus makes. Zero means 3 on a cluster, else 1.
	Replicas int
	// Timeout bounds the bus's own background calls.
	Timeout time.Duration
	Logger  *slog.Logger
}

// Bus is one instance's link to a namespace's stream. Methods that take a
// context can still block past it, on the lock of a connection that is stuck.
type Bus struct {
	nc   *nats.Conn
	js   jetstream.JetStream
	ns   bus.Subjects
	opts Options
	to   Receiver

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	feed    feed
	outbox  chan *nats.Msg
	markers markers

	// attaching guards the fields below, and is held across calls to NATS.
	attaching  sync.Mutex
	subs       []*nats.Subscription
	attached   attachment
	detach     context.CancelFunc
	reconnects uint64
	// shrunk is set if the last look found the stream shorter than it had been.
	shrunk bool
}

// attachment is what the bus's consumers depend on.
type attachment struct {
	name        string
	id          coherence.StreamID
	republishes bool
}

// New returns a bus that does nothing until [Bus.Check]. The connection stays the caller's.
func New(nc *nats.Conn, opts Options, to Receiver) (*Bus, error) {
	js, err := jetstream.New(nc)
	if err != nil {
		return nil, fmt.Errorf("use JetStream: %w", err)
	}
	b := &Bus{
		nc: nc, js: js, ns: bus.Subjects(opts.Namespace), opts: opts, to: to,
		outbox: make(chan *nats.Msg, outboxSize), detach: func() {},
	}
	b.feed.reached = make(chan struct{}, 1)
	b.markers.asks = make(chan markerAsk, maxInstances/8)
	b.ctx, b.cancel = context.WithCancel(context.Background())
	b.workers.Go(b.drainOutbox)
	b.workers.Go(b.gatherMarkers)
	return b, nil
}

// State is the stream as one [Bus.Check] found it.
type State struct {
	ID          coherence.StreamID
	First, Last uint64
	stream      jetstream.Stream
}

// ErrShrunk reports a stream that is shorter than it has been. It may be the
// answer of a leader that was just replaced: check again after a pause.
var ErrShrunk = errors.New("the stream has shrunk")

var errStuck = errors.New("an earlier call to NATS has not returned")

// Check asks for the stream's state. It makes the stream if there is none, and
// starts over if the stream is not the one it knew. known is a sequence that
// the stream reached before this call.
func (b *Bus) Check(ctx context.Context, known coherence.Progress) (State, error) {
	if !b.attaching.TryLock() {
		return State{}, errStuck
	}
	defer b.attaching.Unlock()
	if err := errors.Join(b.ctx.Err(), b.connected()); err != nil {
		return State{}, err
	}
	if err := b.subscribe(); err != nil {
		return State{}, fmt.Errorf("subscribe: %w", err)
	}
	newest, reconnects := b.feed.newestSeen(), b.nc.Stats().Reconnects
	stream, err := b.open(ctx, b.attached.name)
	if err != nil {
		return State{}, fmt.Errorf("check stream: %w", err)
	}
	info := stream.CachedInfo()
	if err := b.accept(&info.Config); err != nil {
		return State{}, err
	}
	now := attachment{info.Config.Name, coherence.StreamID(info.Created.UnixNano()), Republishes(&info.Config, string(b.ns))}
	state := State{now.id, info.State.FirstSeq, info.State.LastSeq, stream}

	rewound := false
	if now.id == b.attached.id {
		if known.Stream != now.id {
			known.Seq = 0
		}
		if rewound, err = b.rewound(ctx, state, max(known.Seq, newest.seq), newest, reconnects); err != nil {
			return State{}, err
		}
	}
	if now.id != b.attached.id || rewound {
		b.follow(now.id, rewound)
	}
	if now != b.attached || rewound {
		b.attach(now, state.Last)
	}
	b.reconnects = reconnects
	return state, nil
}

func (b *Bus) connected() error {
	if status := b.nc.Status(); status != nats.CONNECTED {
		return fmt.Errorf("the NATS connection is %v", status)
	}
	return nil
}

func (b *Bus) accept(cfg *jetstream.StreamConfig) error {
	if recorded, ok := cfg.Metadata[settingsKey(b.ns)]; ok {
		if err := b.opts.Settings.Agree(recorded); err != nil {
			return fmt.Errorf("stream %s: %w", cfg.Name, err)
		}
	}
	return CheckStream(cfg, string(b.ns))
}

// rewound reports whether the stream has lost messages that it once held, as
// after a power cut, and so reuses their sequences.
func (b *Bus) rewound(ctx context.Context, s State, reached uint64, newest sighting, reconnects uint64) (bool, error) {
	wasShrunk := b.shrunk
	if b.shrunk = s.Last < reached; b.shrunk {
		if !wasShrunk {
			return false, fmt.Errorf("%w from %d to %d", ErrShrunk, reached, s.Last)
		}
		b.shrunk = false
		return true, nil
	}
	if reconnects == b.reconnects || newest.seq < max(s.First, 1) {
		return false, nil
	}
	msg, err := s.stream.GetMsg(ctx, newest.seq)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("read message %d: %w", newest.seq, err)
	}
	return !msg.Time.Equal(newest.at), nil
}

func (b *Bus) subscribe() error {
	wanted := []struct {
		subject string
		handle  nats.MsgHandler
	}{
		{b.ns.Feed(), b.republished},
		{b.ns.Markers(b.opts.Instance), b.askedForMarker},
		{b.ns.Acks(b.opts.Instance), b.acked},
		{b.ns.Acks(everyone), b.acked},
	}
	if !b.opts.Settings.Strict {
		wanted = wanted[:2]
	}
	for _, w := range wanted[len(b.subs):] {
		sub, err := b.nc.Subscribe(w.subject, w.handle)
		if err != nil {
			return err
		}
		b.subs = append(b.subs, sub)
	}
	return nil
}

// attach replaces the consumers of the last stream with those of this one.
func (b *Bus) attach(a attachment, last uint64) {
	b.detach()
	var ctx context.Context
	ctx, b.detach = context.WithCancel(b.ctx)
	b.attached = a
	b.supervise(ctx, "commit requests", func(ctx context.Context) error { return b.commitRequests(ctx, a.name) })
	if !a.republishes {
		b.supervise(ctx, "consume the stream", func(ctx context.Context) error { return b.consumeFeed(ctx, a.name, last) })
	}
}

// supervise keeps a task running until ctx ends.
func (b *Bus) supervise(ctx context.Context, what string, task func(context.Context) error) {
	b.workers.Go(func() {
		pace := backoff.NewExponentialBackOff(
			backoff.WithInitialInterval(50*time.Millisecond), backoff.WithMaxInterval(2*time.Second), backoff.WithMaxElapsedTime(0))
		// The retries end only with ctx.
		_ = backoff.RetryNotify(func() error {
			began := time.Now()
			err := task(ctx)
			if time.Since(began) > pace.MaxInterval {
				pace.Reset()
			}
			return err
		}, backoff.WithContext(pace, ctx), func(err error, wait time.Duration) {
			b.opts.Logger.Warn("cannot "+what, "error", err, "retry_in", wait)
		})
	})
}

// Close sends what is in the outbox, stops the bus and waits for its goroutines.
func (b *Bus) Close(ctx context.Context) {
	b.cancel()
	b.attaching.Lock()
	for _, sub := range b.subs {
		_ = sub.Unsubscribe() // It fails only if the connection has closed.
	}
	b.attaching.Unlock()
	b.workers.Wait()
	if b.connected() == nil {
		_ = b.nc.FlushWithContext(ctx) // Whatever is lost here is republished from the log.
	}
}

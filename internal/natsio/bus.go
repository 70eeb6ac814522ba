// Package natsio makes an instance's calls to NATS.
package natsio

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/streams"
)

// Receiver is the instance's side of a [Bus].
type Receiver interface {
	// Step takes a message. It must not block, except in [Bus.SendNow].
	Step(control.Input)
	// Commit returns once the request at seq is committed, by anyone.
	Commit(ctx context.Context, seq uint64) error
}

// Options configure a [Bus].
type Options struct {
	Namespace string
	Settings  coherence.Settings
	// Domain is that of JetStream. Empty means the connected server's.
	Domain string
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

	outbox outbox
	// checked is the stream as the last check found it.
	checked atomic.Pointer[checked]
	// secondStream holds an error while a second stream has the namespace's subjects.
	secondStream atomic.Pointer[error]
	// feedStuck is set by a stored message that looks like a status. An ordered
	// consumer drops it, takes that for a loss, and fetches it again for ever.
	feedStuck atomic.Bool
	// refusal is the code with which the stream refused the last publish, or zero.
	refusal atomic.Uint32

	// The feed's handler owns these: the last link that it saw, and how many
	// of the waiting messages may have come over an earlier one.
	feedLink    uint64
	feedBacklog int

	// attaching guards the fields below, and is held across calls to NATS.
	attaching sync.Mutex
	subs      []*nats.Subscription
	opening   opening
	attached  attachment
	detach    context.CancelFunc
}

type checked struct {
	attachment
	control.StreamInfo
	// direct is set if messages must be read from any copy, and not from the leader.
	direct bool
}

// attachment is what the bus's consumers depend on.
type attachment struct {
	name        string
	id          uint64
	republishes bool
}

// New returns a bus that does nothing until [Bus.Check]. The connection stays the caller's.
func New(nc *nats.Conn, opts Options, to Receiver) (*Bus, error) {
	js, err := streams.JetStream(nc, opts.Domain)
	if err != nil {
		return nil, err
	}
	b := &Bus{
		nc: nc, js: js, ns: bus.Subjects(opts.Namespace), opts: opts, to: to,
		outbox: outbox{queue: make(chan *nats.Msg, outboxSize), wake: make(chan struct{}, 1)}, detach: func() {},
	}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	b.workers.Go(b.drainOutbox)
	return b, nil
}

var (
	errStuck       = errors.New("an earlier call to NATS has not returned")
	errReconnected = errors.New("the connection was lost during the call")
)

// Check asks for the stream's state, and makes the stream if there is none.
func (b *Bus) Check(ctx context.Context) (control.StreamInfo, error) {
	if !b.attaching.TryLock() {
		return control.StreamInfo{}, errStuck
	}
	defer b.attaching.Unlock()
	found, err := b.look(ctx)
	if errors.Is(err, errReconnected) {
		found, err = b.look(ctx)
	}
	if err != nil {
		return control.StreamInfo{}, err
	}
	before, stuck := b.checked.Swap(found), b.feedStuck.Swap(false) && !found.republishes
	// A consumer would sit past the end of a stream that was rewound.
	if found.attachment != b.attached || found.Last < before.Last || stuck {
		b.attach(found.attachment, found.Last)
	}
	return found.StreamInfo, b.secondStreamErr()
}

func (b *Bus) look(ctx context.Context) (*checked, error) {
	if err := errors.Join(b.ctx.Err(), b.connected()); err != nil {
		return nil, err
	}
	if err := b.subscribe(); err != nil {
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	link := b.link()
	stream, err := b.open(ctx)
	if err != nil {
		return nil, fmt.Errorf("check stream: %w", err)
	}
	info := stream.CachedInfo()
	cfg, id := &info.Config, uint64(info.Created.UnixNano())
	if err := b.accept(cfg); err != nil {
		return nil, err
	}
	found := &checked{
		attachment: attachment{cfg.Name, id, Republishes(cfg, string(b.ns))},
		StreamInfo: control.StreamInfo{
			ID: id, First: info.State.FirstSeq, Last: info.State.LastSeq, Link: link, MaxData: maxMessage(b.nc, cfg) - headerRoom,
		},
	}
	if info.State.Msgs > 0 {
		found.LastTime = info.State.LastTime.UnixMicro()
	}
	if cfg.AllowDirect {
		if found.direct, err = b.mustReadDirect(ctx, found); err != nil {
			return nil, fmt.Errorf("check permissions: %w", err)
		}
	}
	// Only a server with a domain is likely enough to have a second stream to wait for its answer.
	if b.attached.name == "" && (b.opts.Domain != "" || b.nc.ConnectedDomain() != "") {
		if err := checkAlone(ctx, b.nc, b.ns, true, min(farAnswer, b.opts.Timeout)); err != nil {
			return nil, err
		}
	}
	if b.link() != link {
		return nil, errReconnected
	}
	return found, nil
}

// mustReadDirect is for a user who was granted only what the first release used.
func (b *Bus) mustReadDirect(ctx context.Context, now *checked) (bool, error) {
	before := b.checked.Load()
	if before != nil && before.attachment == now.attachment && before.Link == now.Link {
		return before.direct || Denied(b.nc, APIPrefix(b.js)+LeaderGet+now.name), nil
	}
	allowed, err := permitted(ctx, b.js, LeaderGet+now.name)
	if err == nil && !allowed {
		b.opts.Logger.Warn("reading from any copy of the stream, so one that lags can clear the cache", "allow_publish", APIPrefix(b.js)+LeaderGet+now.name)
	}
	return !allowed, err
}

// link counts reconnects. Answers over different links may be from different histories.
func (b *Bus) link() uint64 { return b.nc.Stats().Reconnects }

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
	return CheckStream(b.js, cfg, string(b.ns))
}

func (b *Bus) subscribe() error {
	wanted := []struct {
		subject string
		handle  nats.MsgHandler
	}{
		{b.ns.Feed(), b.republished},
		{b.ns.Markers(b.opts.Instance), b.askedForMarker},
		{b.ns.Acks(b.opts.Instance), b.acked},
		{b.ns.Acks(control.Everyone), b.acked},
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
	b.workers.Go(func() { b.watchSecondStream(ctx) })
	b.supervise(ctx, "commit requests", func(ctx context.Context) error { return b.commitRequests(ctx, a.name) })
	if !a.republishes {
		b.supervise(ctx, "consume the stream", func(ctx context.Context) error { return b.consumeFeed(ctx, a.name, &last) })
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

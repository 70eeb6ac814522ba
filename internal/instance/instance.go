// Package instance is one member of a namespace, below the level of typed
// caches. It keeps the lease, commits and applies invalidations, and reads and
// writes L2 under the guards. The knell package puts caches on it, and the
// service uses it directly.
package instance

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/l2"
)

// Errors that callers act on. The knell package documents them.
var (
	ErrClosed        = errors.New("knell: client is closed")
	ErrUnavailable   = errors.New("knell: unavailable")
	ErrConflict      = errors.New("knell: the entry has changed")
	ErrNotReplicated = errors.New("knell: committed, but not on enough replicas")
)

// Options configure an [Instance]. The knell package's Config documents those
// that it shares, and zero values mean the same.
type Options struct {
	Redis     redis.UniversalClient
	NATS      *nats.Conn
	Namespace string
	coherence.Settings
	AdoptSettings  bool
	StartDegraded  bool
	Timeout        time.Duration
	WaitReplicas   int
	StreamReplicas int
	Name           string
	Logger         *slog.Logger
	// Tracer and Meter are nil when off.
	Tracer trace.Tracer
	Meter  metric.Meter

	// Sink receives what must leave L1. It may be nil.
	Sink coherence.Sink
	// Describe, if set, adds the caches' figures to a presence report.
	Describe func(*bus.Presence)

	// Tuning changes what is otherwise fixed, so that tests can force rare cases.
	Tuning Tuning
}

// Tuning overrides internal constants. Zero values change nothing.
type Tuning struct {
	// Tick is the time between unprompted renewals.
	Tick                 time.Duration
	Tombstones, LogBytes int
}

// Instance is safe for concurrent use.
type Instance struct {
	Clock   Clock
	Tracker *coherence.Tracker

	epoch coherence.Epoch
	id    string
	opts  Options
	log   *slog.Logger
	store *l2.Store   // nil in a lone process
	bus   *natsio.Bus // nil without NATS

	parts   []*partition
	stream  stream
	upkeep  upkeep
	acks    acks
	counts  counters
	metrics metrics

	// requests queues invalidations in the stream while Redis is out of reach.
	requests *batch.Queue[coherence.Change, struct{}]
	// finished removes the records of operations that every partition has.
	finished *batch.Queue[string, struct{}]
	// lone orders the writes of a process that has no Redis.
	lone sync.Mutex

	ctx     context.Context
	cancel  context.CancelFunc
	loops   sync.WaitGroup
	closing atomic.Bool
	state   atomic.Value // State, as last logged
}

// New validates the options and returns an instance that [Instance.Start] must
// start. It talks to the servers only to learn the recorded settings.
func New(ctx context.Context, opts Options) (*Instance, error) {
	if err := opts.complete(ctx); err != nil {
		return nil, err
	}
	epoch := coherence.Epoch(rand.Uint64() | 1)
	in := &Instance{Clock: Clock{start: time.Now()}, epoch: epoch, id: epoch.String(), opts: opts, log: opts.Logger.With("namespace", opts.Namespace)}
	in.Tracker = coherence.NewTracker(opts.Settings, coherence.Sources{Redis: opts.Redis != nil, Stream: opts.NATS != nil}, opts.Sink)
	in.state.Store(Healthy)
	if opts.Redis != nil {
		in.store = l2.New(opts.Redis, l2.Options{
			Namespace: opts.Namespace, Settings: opts.Settings, Timeout: opts.Timeout,
			Tombstones: opts.Tuning.Tombstones, LogBytes: opts.Tuning.LogBytes,
		})
		for i := range opts.Partitions {
			in.parts = append(in.parts, newPartition(in, i))
		}
	}
	in.stream.init(in)
	in.upkeep.init(in)
	in.requests = batch.New(batch.Options{Workers: 1, Size: commitWeight, Timeout: opts.Timeout}, in.sendRequests)
	in.finished = batch.New(batch.Options{Workers: 1, Size: 256, Timeout: opts.Timeout}, in.finishOps)
	if opts.NATS != nil {
		var err error
		in.bus, err = natsio.New(opts.NATS, natsio.Options{
			Namespace: opts.Namespace, Settings: opts.Settings, Instance: in.id,
			Replicas: opts.StreamReplicas, Timeout: opts.Timeout, Logger: in.log,
		}, &in.stream)
		if err != nil {
			return nil, err
		}
	}
	in.ctx, in.cancel = context.WithCancel(context.Background())
	return in, nil
}

// Start joins the namespace and commits the requests that are waiting. If it
// fails, the instance is closed.
func (in *Instance) Start(ctx context.Context) error {
	err := in.metrics.start(in, in.opts.Meter)
	if in.store == nil {
		in.Tracker.Adopt(coherence.Position{Epoch: in.LocalEpoch()}, coherence.Progress{}, false, in.Clock.Now())
	} else if err == nil {
		err = in.join(ctx)
	}
	if err != nil {
		_ = in.Close() // It has invalidated nothing, so it has nothing to report.
	}
	return err
}

func (in *Instance) join(ctx context.Context) error {
	fatal := func(err error) bool {
		return err != nil && (!in.opts.StartDegraded || ctx.Err() != nil || refuses(err) || errors.Is(err, natsio.ErrUnfit))
	}
	// The stream comes first, so that a new head starts at its end. The heads
	// come before catching up, which starts where they say.
	if in.bus != nil {
		if err := in.stream.attach(ctx); fatal(err) {
			return fmt.Errorf("NATS: %w", err)
		}
	}
	for _, p := range in.parts {
		in.loop(&p.cycle, p.round)
	}
	if err := in.renewAll(ctx, false); fatal(err) {
		return err
	}
	in.loop(&in.upkeep.cycle, in.upkeep.round)
	if in.bus == nil {
		return nil
	}
	in.loop(&in.stream.cycle, in.stream.round)
	unfollowed := func(p *partition) bool { return in.stream.unfollowed(p.index) }
	// Moving a head to another stream takes a check, and a head read after it.
	for range 3 {
		if err := in.stream.cycle.await(ctx); fatal(err) {
			return fmt.Errorf("NATS: %w", err)
		}
		if in.Tracker.Owed() > 0 || slices.ContainsFunc(in.parts, unfollowed) {
			if err := in.renewAll(ctx, true); fatal(err) {
				return err
			}
		}
		if !slices.ContainsFunc(in.parts, unfollowed) {
			break
		}
	}
	in.report(in.State())
	return nil
}

func (in *Instance) loop(c *cycle, round func(context.Context, bool) error) {
	in.loops.Go(func() { c.run(in.ctx, in.opts.Tuning.Tick, round) })
}

// ID returns the instance's random name.
func (in *Instance) ID() string { return in.id }

// Settings returns the settings in force.
func (in *Instance) Settings() coherence.Settings { return in.opts.Settings }

// Timeout returns the bound on one call to a server.
func (in *Instance) Timeout() time.Duration { return in.opts.Timeout }

// Shared reports whether the instance has an L2.
func (in *Instance) Shared() bool { return in.store != nil }

// Context ends when the instance closes.
func (in *Instance) Context() context.Context { return in.ctx }

// Closed reports whether [Instance.Close] was called.
func (in *Instance) Closed() bool { return in.closing.Load() }

// PartitionOf returns the partition that holds key.
func (in *Instance) PartitionOf(key string) int {
	return coherence.PartitionOf(key, in.opts.Partitions)
}

// LocalEpoch is the epoch of versions that were never stored in Redis.
func (in *Instance) LocalEpoch() coherence.Epoch { return in.epoch }

// Close stops the instance. It fails if some invalidation has still reached
// neither server. Later calls return nil.
func (in *Instance) Close() error {
	if in.closing.Swap(true) {
		return nil
	}
	in.Tracker.Close()
	err := in.flush()
	in.cancel()
	in.loops.Wait()

	// Leaving is a courtesy: others wait out the lease of an instance that cannot.
	var leaving sync.WaitGroup
	leave := func(step func(context.Context) error) {
		leaving.Go(func() { _ = batch.Run(context.Background(), in.opts.Timeout, step) })
	}
	for _, p := range in.parts {
		if in.opts.Strict && p.failure() == nil {
			leave(func(ctx context.Context) error { return in.store.Deregister(ctx, p.index, in.id) })
		}
	}
	leaving.Wait()
	if in.bus != nil {
		if in.opts.Strict {
			in.bus.Leave()
		}
		in.report(Closed)
		leave(func(ctx context.Context) error { in.bus.Close(ctx); return nil })
		leaving.Wait()
	}
	in.acks.releaseAll()
	return errors.Join(err, in.metrics.stop())
}

// flush gives the instance's own debts a last chance.
func (in *Instance) flush() error {
	unsent := func() (n int) {
		for _, p := range in.parts {
			n += len(in.Tracker.Unsent(p.index))
		}
		return n
	}
	if unsent() == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(in.ctx, 2*in.opts.Timeout)
	defer cancel()
	err := in.renewAll(ctx, false)
	if in.bus != nil {
		err = errors.Join(err, in.queueUnsent(ctx))
	}
	if n := unsent(); n > 0 {
		return errors.Join(fmt.Errorf("%w: %d invalidations reached neither Redis nor NATS before closing", ErrUnavailable, n), err)
	}
	return nil
}

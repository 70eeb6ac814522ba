// Package instance is one member of a namespace, below the level of typed
// caches. It drives the control plane's state machine, and reads and writes L2
// under the guards. The knell package puts caches on it, and the service uses it
// directly.
package instance

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/internal/presence"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/l2"
)

// Errors that callers act on. The knell package documents them.
var (
	ErrClosed        = control.ErrClosed
	ErrUnavailable   = control.ErrUnavailable
	ErrNotReplicated = control.ErrNotReplicated
	ErrConflict      = errors.New("knell: the entry has changed")
)

// Instance is safe for concurrent use.
type Instance struct {
	Clock Clock
	Guard *coherence.Guard
	// Inputs has the names that derived entries depend on.
	Inputs *derived.Table

	epoch coherence.Epoch
	opts  Options
	cfg   control.Config
	log   *slog.Logger
	store *l2.Store       // nil in a standalone process
	space *keyspace.Space // the store's
	bus   *natsio.Bus     // nil without NATS
	parts []*partition

	driver
	followers followers
	counts    counters
	metrics   metrics
	// reported holds a *func() presence.Follower for each follower that runs here.
	reported sync.Map

	// standalone orders the writes of a process that has no Redis, and guards standaloneSeq.
	standalone    sync.Mutex
	standaloneSeq uint64

	ctx      context.Context
	cancel   context.CancelFunc
	reporter sync.WaitGroup
	closing  atomic.Bool
}

// New validates the options and returns an instance that [Instance.Start] must
// start. It talks to the servers only to learn the recorded settings, and
// what Redis allows.
func New(ctx context.Context, opts Options) (*Instance, error) {
	if err := opts.complete(ctx); err != nil {
		return nil, err
	}
	in := &Instance{
		Clock: Clock{start: time.Now()},
		epoch: coherence.Epoch(rand.Uint64() | 1), opts: opts, log: opts.Logger.With("namespace", opts.Namespace),
	}
	in.Inputs = derived.NewTable(opts.Partitions, in.Clock.Now, opts.Sink)
	in.Guard = in.Inputs.Guard
	in.cfg = control.Config{
		Subjects: bus.Subjects(opts.Namespace), Instance: in.epoch.String(), NATS: opts.NATS != nil,
		WaitReplicas: opts.WaitReplicas, Timeout: opts.Timeout, Tick: opts.tuning.Tick, Seed: rand.Uint64(),
	}
	// A standalone process's machine has no partitions, and only keeps count.
	if opts.Redis != nil {
		in.cfg.Settings = opts.Settings
		in.space = keyspace.New(opts.Redis, keyspace.Options{
			Namespace: opts.Namespace, Settings: opts.Settings, Tombstones: opts.tuning.Tombstones, LogBytes: opts.tuning.LogBytes,
			NoTagIndex: opts.NoTagIndex, Examined: in.reportTraits,
		})
		in.store = redisio.NewStore(in.space)
		if err := in.examine(ctx); err != nil {
			return nil, err
		}
		for i := range opts.Partitions {
			in.parts = append(in.parts, newPartition(in, i))
		}
	}
	in.machine, in.calls, in.callers.jobs = control.New(in.cfg), make(map[control.CallID]*answer), make(chan func())
	if opts.NATS != nil {
		var err error
		in.bus, err = natsio.New(opts.NATS, natsio.Options{
			Namespace: opts.Namespace, Settings: opts.Settings, Instance: in.ID(), Domain: opts.JetStreamDomain,
			Replicas: opts.StreamReplicas, Timeout: opts.Timeout, Logger: in.log,
		}, receiver{in})
		if err != nil {
			return nil, err
		}
	}
	in.ctx, in.cancel = context.WithCancel(context.Background())
	return in, nil
}

// examine comes before anything is made, like the check of the settings. A degraded
// start leaves it to the first renewal, which saves waiting twice for a silent Redis.
func (in *Instance) examine(ctx context.Context) error {
	if in.opts.StartDegraded {
		return nil
	}
	_, err := batch.Do(ctx, in.opts.Timeout, func(ctx context.Context) (keyspace.Traits, error) { return in.space.Examine(ctx, 0) })
	if err != nil {
		return unavailable(ctx, err)
	}
	return nil
}

func (in *Instance) reportTraits(t keyspace.Traits) {
	for _, w := range t.Weaknesses() {
		in.log.Warn("weaker on this Redis: "+w.What, "remedy", w.Remedy)
	}
}

// Start joins the namespace and commits the requests that are waiting. If it
// fails, the instance is closed.
func (in *Instance) Start(ctx context.Context) error {
	err := in.metrics.start(in, in.opts.Meter)
	if in.store == nil {
		in.Guard.Reset(coherence.Position{Epoch: in.LocalEpoch()}, in.Clock.Now())
		in.Guard.SetLeases([]coherence.Lease{{L1: coherence.Forever}})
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
		return err != nil && (!in.opts.StartDegraded || ctx.Err() != nil || control.Refuses(err) || errors.Is(err, natsio.ErrUnfit))
	}
	verdict := func(done control.Done) error {
		switch {
		case fatal(done.Err):
			return done.Err
		case fatal(done.StreamErr):
			return fmt.Errorf("NATS: %w", done.StreamErr)
		}
		return nil
	}
	// The stream comes first, so that a new head starts at its end.
	if in.bus != nil {
		if err := verdict(in.call(ctx, func(id control.CallID) control.Input { return control.Attach{ID: id} })); err != nil {
			return err
		}
	}
	if err := verdict(in.call(ctx, func(id control.CallID) control.Input { return control.Open{ID: id} })); err != nil {
		return err
	}
	if in.bus != nil {
		in.report()
		in.reporter.Go(func() {
			for poll.Sleep(in.ctx, presence.Interval) {
				in.report()
			}
		})
	}
	return nil
}

// Sync commits every request that the stream holds now, and applies every event
// that Redis has committed. If NATS is out of reach it does only the latter.
func (in *Instance) Sync(ctx context.Context) error {
	switch {
	case in.Closed():
		return ErrClosed
	case in.store == nil || ctx.Err() != nil:
		return ctx.Err()
	}
	return in.call(ctx, func(id control.CallID) control.Input { return control.Sync{ID: id} }).Err
}

// ID returns the instance's random name.
func (in *Instance) ID() string { return in.cfg.Instance }

// Options returns the options in force, for what runs on top of the instance.
func (in *Instance) Options() Options { return in.opts }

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
	in.Guard.Close()
	err := in.call(context.Background(), func(id control.CallID) control.Input { return control.Close{ID: id} }).Err
	in.stopDriver()
	in.cancel()
	in.reporter.Wait()
	if in.bus != nil {
		in.report()
		// Whatever a stuck connection keeps back is republished from the log.
		_ = batch.Run(context.Background(), in.opts.Timeout, func(ctx context.Context) error { in.bus.Close(ctx); return nil })
	}
	return errors.Join(err, in.metrics.registrations.Stop())
}

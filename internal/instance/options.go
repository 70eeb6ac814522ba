package instance

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/presence"
	"github.com/knell/knell/internal/streams"
)

const (
	defaultTimeout      = 2 * time.Second
	defaultMaxStaleness = time.Second
)

// Options configure an [Instance]. The knell package's Config documents those
// that it shares, and zero values mean the same.
type Options struct {
	Redis     redis.UniversalClient
	NATS      *nats.Conn
	Namespace string
	coherence.Settings
	AdoptSettings   bool
	StartDegraded   bool
	NoTagIndex      bool
	Timeout         time.Duration
	WaitReplicas    int
	StreamReplicas  int
	JetStreamDomain string
	Name            string
	Logger          *slog.Logger
	// Tracer and Meter are nil when off.
	Tracer trace.Tracer
	Meter  metric.Meter

	// Sink receives what must leave L1. It may be nil.
	Sink coherence.Sink
	// Describe, if set, adds the caches' figures to a presence report.
	Describe func(*presence.Report)

	tuning Tuning
}

// Tuning overrides internal constants, so that tests can force rare cases. Zero values change nothing.
type Tuning struct {
	// Tick is the time between unprompted renewals.
	Tick                 time.Duration
	Tombstones, LogBytes int
}

type tuningKey struct{}

// WithTuning returns a context that tunes the instances made with it.
func WithTuning(ctx context.Context, t Tuning) context.Context {
	return context.WithValue(ctx, tuningKey{}, t)
}

// complete validates the options and fills in what is unset.
func (o *Options) complete(ctx context.Context) error {
	if o.Redis == nil {
		o.Namespace = cmp.Or(o.Namespace, "local")
	}
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	o.MaxStaleness = cmp.Or(o.MaxStaleness, defaultMaxStaleness)
	o.Partitions = cmp.Or(o.Partitions, keyspace.DefaultPartitions(o.Redis))
	if err := o.validate(); err != nil {
		return err
	}
	if o.Redis == nil {
		o.Partitions = 1
	} else if err := o.reconcile(ctx); err != nil {
		return err
	}
	o.tuning, _ = ctx.Value(tuningKey{}).(Tuning)
	o.tuning.Tick = cmp.Or(o.tuning.Tick, limits.RenewalInterval(o.MaxStaleness))
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	if o.Sink == nil {
		o.Sink = func(int, coherence.Change, coherence.Order, coherence.Instant) {}
	}
	if o.Name == "" {
		o.Name, _ = os.Hostname() // The name is only a label.
	}
	return nil
}

func (o *Options) validate() error {
	switch {
	case o.Redis == nil && o.NATS != nil:
		return limits.Invalidf("Redis: it is nil but NATS is set; set both, or use bus.Publisher to invalidate with NATS alone")
	case o.Timeout < time.Millisecond:
		return limits.Invalidf("Timeout %v: the least is 1ms", o.Timeout)
	case o.WaitReplicas < 0:
		return limits.Invalidf("WaitReplicas %d: the least is 0", o.WaitReplicas)
	case o.StreamReplicas < 0 || o.StreamReplicas > 5:
		return limits.Invalidf("StreamReplicas %d: the range is 0 to 5", o.StreamReplicas)
	case len(o.Name) > 256:
		return limits.Invalidf("Name: %d bytes, over the limit of 256", len(o.Name))
	}
	return errors.Join(limits.CheckNamespace(o.Namespace), limits.CheckDomain(o.JetStreamDomain), o.Validate(), keyspace.CheckClient(o.Redis))
}

// reconcile holds the settings against those recorded in Redis. It comes before
// anything is made, so that a client that is refused leaves nothing behind.
func (o *Options) reconcile(ctx context.Context) error {
	recorded, err := o.recorded(ctx, func(ctx context.Context) (coherence.Settings, bool, error) {
		return keyspace.RecordedSettings(ctx, o.Redis, o.Namespace)
	})
	if err != nil && (!o.StartDegraded || control.Refuses(err)) {
		return unavailable(ctx, err)
	}
	if recorded == nil && o.AdoptSettings && o.NATS != nil {
		// Attaching to the stream reports whatever is wrong with it.
		recorded, _ = o.recorded(ctx, o.streamSettings)
	}
	switch {
	case recorded == nil:
		return nil
	case o.AdoptSettings:
		o.Settings = *recorded
		return nil
	}
	return o.Agree(recorded.String())
}

func (o *Options) recorded(ctx context.Context, read func(context.Context) (coherence.Settings, bool, error)) (*coherence.Settings, error) {
	return batch.Do(ctx, o.Timeout, func(ctx context.Context) (*coherence.Settings, error) {
		settings, ok, err := read(ctx)
		if !ok {
			return nil, err
		}
		return &settings, nil
	})
}

func (o *Options) streamSettings(ctx context.Context) (coherence.Settings, bool, error) {
	js, err := streams.JetStream(o.NATS, o.JetStreamDomain)
	if err != nil {
		return coherence.Settings{}, false, err
	}
	stream, err := natsio.FindStream(ctx, js, o.Namespace)
	if err != nil {
		return coherence.Settings{}, false, err
	}
	return natsio.RecordedSettings(&stream.CachedInfo().Config, o.Namespace)
}

// unavailable wraps a failure of Redis, unless the caller gave up first.
func unavailable(ctx context.Context, err error) error {
	return cmp.Or(ctx.Err(), control.Unavailable(err))
}

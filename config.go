package knell

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

const (
	defaultMaxValueBytes = 8 << 20
	// maxMaxValueBytes leaves room under Redis's 512 MiB limit on a string.
	maxMaxValueBytes = 256 << 20
)

// Config configures a [Client]. The zero Config gives a cache for one process.
type Config struct {
	// Redis holds L2. It stays the caller's, to be closed after the client. It
	// must read from primaries, without client-side caching. It may be wrapped.
	Redis redis.UniversalClient
	// NATS carries invalidations, and needs JetStream. It stays the caller's.
	// Connect with nats.MaxReconnects(-1), or it gives up in a long outage.
	//
	// With Redis alone, instances learn of invalidations when they renew their
	// leases: within MaxStaleness, instead of at once.
	NATS *nats.Conn
	// JetStreamDomain names the domain that holds the stream, where leaf nodes
	// join several. Give every instance the same. The default is the connected server's.
	JetStreamDomain string
	// Namespace is shared by the instances that cache the same data: up to 64
	// ASCII letters, digits, '-' and '_'.
	Namespace string

	// MaxStaleness is the longest that another instance may return a value after
	// it was invalidated. The default is 1 s, and the range 10 ms to 24 h.
	MaxStaleness time.Duration
	// Strict makes an invalidation wait until no instance can return the old value.
	Strict bool
	// Partitions is how many hash slots the namespace spreads over. The default
	// is 16 on Redis Cluster, else 1.
	Partitions int
	// AdoptSettings uses the three settings above only if the namespace has
	// none recorded. Otherwise a client that disagrees gets [ErrSettings].
	AdoptSettings bool

	// Timeout bounds each call to Redis or NATS, whatever their clients are set
	// to. The default is 2 s.
	Timeout time.Duration
	// StartDegraded lets Open succeed while Redis or NATS is out of reach. The
	// client then behaves as in an outage, until they answer.
	StartDegraded bool
	// WaitReplicas makes an invalidation wait, for up to half of Timeout, until
	// that many Redis replicas have it.
	WaitReplicas int
	// StreamReplicas applies if the client has to make the stream. The default
	// is 3 on a NATS cluster, else 1. Open fails if too few servers are up.
	StreamReplicas int
	// MaxValueBytes limits an encoded value, before compression. The default is
	// 8 MiB. A larger loaded value is returned uncached; Set refuses one.
	MaxValueBytes int
	// NoTagIndex saves Redis memory and time by keeping no list of each tag's keys.
	// Invalidation needs none. [Client.TagMembers] then scans the whole namespace,
	// and on a client without this setting it ends with [ErrIncomplete].
	NoTagIndex bool

	// Name labels this instance for operators. The default is the host name.
	Name string
	// Logger, MeterProvider and TracerProvider are off if nil. Keys and values
	// never appear in metrics or spans.
	Logger         *slog.Logger
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider
}

func (cfg *Config) validate() error {
	if cfg.MaxValueBytes < 0 || cfg.MaxValueBytes > maxMaxValueBytes {
		return limits.Invalidf("MaxValueBytes %d: the range is 1 to %d", cfg.MaxValueBytes, maxMaxValueBytes)
	}
	return nil
}

func (cfg *Config) forEngine() engine.Config {
	opts := instance.Options{
		Redis: cfg.Redis, NATS: cfg.NATS, JetStreamDomain: cfg.JetStreamDomain, Namespace: cfg.Namespace,
		Settings:      coherence.Settings{Partitions: cfg.Partitions, MaxStaleness: cfg.MaxStaleness, Strict: cfg.Strict},
		AdoptSettings: cfg.AdoptSettings, StartDegraded: cfg.StartDegraded, NoTagIndex: cfg.NoTagIndex,
		Timeout: cfg.Timeout, WaitReplicas: cfg.WaitReplicas, StreamReplicas: cfg.StreamReplicas,
		Name: cfg.Name, Logger: cfg.Logger,
	}
	const instrumentation = "github.com/knell/knell"
	if cfg.TracerProvider != nil {
		opts.Tracer = cfg.TracerProvider.Tracer(instrumentation)
	}
	if cfg.MeterProvider != nil {
		opts.Meter = cfg.MeterProvider.Meter(instrumentation)
	}
	return engine.Config{Options: opts, MaxValueBytes: cmp.Or(cfg.MaxValueBytes, defaultMaxValueBytes), Panicked: newPanicError}
}

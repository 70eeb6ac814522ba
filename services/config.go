package services

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/store"
)

// Config configures a [Server]. Only Redis and NATS are required.
type Config struct {
	// Redis and NATS stay the caller's, to close after the server.
	Redis redis.UniversalClient
	NATS  *nats.Conn
	// JetStreamDomain is that of knell.Config.
	JetStreamDomain string

	// Namespaces, if not empty, are the only ones served. They are made at start.
	Namespaces []string
	// MaxNamespaces bounds those served when there is no such list. The default is 64.
	MaxNamespaces int
	// MaxStaleness, Strict and Partitions are those of knell.Config, for a
	// namespace that the service makes. An existing one keeps its own.
	MaxStaleness time.Duration
	Strict       bool
	Partitions   int
	// DefaultTTL is for an entry that is put without one. The default is an hour.
	DefaultTTL time.Duration
	// Timeout, WaitReplicas and StreamReplicas are those of knell.Config.
	Timeout        time.Duration
	WaitReplicas   int
	StreamReplicas int

	// Tokens are the bearer tokens that the server accepts.
	Tokens []Token
	// Verify, if set, judges the requests that bear none of Tokens.
	Verify Verifier
	// TLS, if set, makes [Server.Serve] speak HTTPS; see [LoadTLS]. If it requires
	// a verified client certificate, and there are no Tokens and no Verify, the
	// certificate grants everything.
	TLS *tls.Config
	// AllowUnauthenticated lets a server with no authentication listen beyond loopback.
	AllowUnauthenticated bool
	// AllowedHosts are the names by which clients may call the server, besides
	// localhost and IP addresses. "*" allows any, as does an empty list on a
	// server with authentication.
	AllowedHosts []string

	Limits Limits
	// Logger is silent if nil.
	Logger *slog.Logger
	// Name labels this replica in lists of instances. The default is "knell serve" and the host's name.
	Name string
	// Version is what GET /v1 reports.
	Version string

	tuning tuning
}

// tuning is fixed, except in tests that force rare cases.
type tuning struct {
	// sweep is the time between searches for namespaces.
	sweep time.Duration
	// backlog is how many events a reader may fall behind.
	backlog int
	// scanSteps bounds the work for one page of keys.
	scanSteps int
}

// Limits bound what clients can ask of a server. Zero values mean the defaults.
type Limits struct {
	// MaxValueBytes bounds one value. The default is 8 MiB. A batch may take twice as much.
	MaxValueBytes int
	// MaxConcurrent bounds the requests in flight, over HTTP and NATS together. The default is 256.
	MaxConcurrent int
	// MaxStreams bounds the open event streams. The default is 128.
	MaxStreams int
	// RequestTimeout bounds a request, the reading of its body included. The default is 10s.
	RequestTimeout time.Duration
	// DrainDelay is how long a draining server goes on taking requests while
	// /readyz fails, for a load balancer to notice. The default is none.
	DrainDelay time.Duration
	// DrainTimeout bounds the wait for requests in flight after that. The default is 15s.
	DrainTimeout time.Duration
}

// Redis takes no string over 512 MiB, and an entry is more than its value.
const maxValueLimit = 256 << 20

// completed returns a valid copy of the configuration with its defaults filled in.
func (c Config) completed() (Config, error) {
	c.Namespaces = slices.Compact(slices.Sorted(slices.Values(c.Namespaces)))
	c.AllowedHosts = slices.Clone(c.AllowedHosts)
	c.MaxNamespaces = cmp.Or(c.MaxNamespaces, 64)
	c.DefaultTTL = cmp.Or(c.DefaultTTL, time.Hour)
	c.Timeout = cmp.Or(c.Timeout, 2*time.Second)
	c.Partitions = cmp.Or(c.Partitions, keyspace.DefaultPartitions(c.Redis))
	c.MaxStaleness = cmp.Or(c.MaxStaleness, time.Second)
	c.Version = cmp.Or(c.Version, "devel")
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	c.tuning.sweep = cmp.Or(c.tuning.sweep, 5*time.Second)
	c.tuning.backlog = cmp.Or(c.tuning.backlog, 4096)
	c.tuning.scanSteps = cmp.Or(c.tuning.scanSteps, 1024)
	if c.Name == "" {
		host, _ := os.Hostname() // The name is only a label.
		c.Name = fmt.Sprintf("knell serve on %.200s", host)
	}
	l := &c.Limits
	l.MaxValueBytes = cmp.Or(l.MaxValueBytes, 8<<20)
	l.MaxConcurrent = cmp.Or(l.MaxConcurrent, 256)
	l.MaxStreams = cmp.Or(l.MaxStreams, 128)
	l.RequestTimeout = cmp.Or(l.RequestTimeout, 10*time.Second)
	l.DrainTimeout = cmp.Or(l.DrainTimeout, 15*time.Second)
	return c, c.validate()
}

func (c *Config) settings() coherence.Settings {
	return coherence.Settings{Partitions: c.Partitions, MaxStaleness: c.MaxStaleness, Strict: c.Strict}
}

func (c *Config) validate() error {
	if c.Redis == nil || c.NATS == nil {
		return limits.Invalidf("Config: the service needs both Redis and NATS")
	}
	l := &c.Limits
	errs := []error{
		keyspace.CheckClient(c.Redis), c.settings().Validate(), checkTokens(c.Tokens),
		within("MaxNamespaces", c.MaxNamespaces, 1, 1<<16),
		within("DefaultTTL", c.DefaultTTL, time.Millisecond, store.MaxTTL),
		within("Timeout", c.Timeout, time.Millisecond, time.Hour),
		within("WaitReplicas", c.WaitReplicas, 0, 1<<10),
		within("StreamReplicas", c.StreamReplicas, 0, 5),
		limits.CheckDomain(c.JetStreamDomain),
		within("length of Name", len(c.Name), 0, 256),
		within("MaxValueBytes", l.MaxValueBytes, 1, maxValueLimit),
		within("MaxConcurrent", l.MaxConcurrent, 1, 1<<20),
		within("MaxStreams", l.MaxStreams, 1, 1<<20),
		within("RequestTimeout", l.RequestTimeout, time.Millisecond, 48*time.Hour),
		within("DrainDelay", l.DrainDelay, 0, time.Hour),
		within("DrainTimeout", l.DrainTimeout, time.Millisecond, 48*time.Hour),
	}
	for _, name := range c.Namespaces {
		errs = append(errs, limits.CheckNamespace(name))
	}
	for _, host := range c.AllowedHosts {
		errs = append(errs, access.CheckAllowedHost(host))
	}
	return errors.Join(errs...)
}

func within[T int | time.Duration](name string, value, least, most T) error {
	if value < least || value > most {
		return limits.Invalidf("%s %v: the range is %v to %v", name, value, least, most)
	}
	return nil
}

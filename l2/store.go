// Package l2 is the shared tier in Redis. A namespace is split into partitions,
// each in one hash slot with its own head, tombstones and log; docs/protocol.md
// has the layout. Reads are plain MGETs, and writes are the scripts in lua/,
// each safe to run twice.
//
// Methods block for as long as the Redis client does, which may be past their
// context. Those that return a [Call] only prepare it.
package l2

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

// Options configure a [Store].
type Options struct {
	Namespace string
	Settings  coherence.Settings
	// Tombstones and LogBytes bound those structures, over all partitions.
	// Zero means at least 65,536 and 8 MiB; docs/protocol.md has the rule.
	Tombstones, LogBytes int
	// Random gives the numbers that name epochs and operations. The default is [rand.Uint64].
	Random func() uint64
}

// Store is a namespace in Redis. It is safe for concurrent use.
type Store struct {
	rdb      redis.UniversalClient
	opts     Options
	settings string
	parts    []*partition
	// maxTombstones and logHalf are each partition's share of the bounds.
	maxTombstones, logHalf int
}

// New returns a store on a client that [CheckClient] accepts.
func New(rdb redis.UniversalClient, opts Options) *Store {
	if opts.Random == nil {
		opts.Random = rand.Uint64
	}
	// Both must reach back to where an instance without NATS stands: one renewal
	// behind, and the round trips to read the head, the log, and then to fill. A tag
	// counts in every partition.
	n, reach := opts.Settings.Partitions, limits.NamesIn(opts.Settings.Interval()+3*limits.RoundTrip)
	s := &Store{
		rdb: rdb, opts: opts, settings: opts.Settings.String(),
		maxTombstones: max(65536/n, reach), logHalf: max(4<<20/n, reach*limits.NameBytes),
	}
	if opts.Tombstones > 0 {
		s.maxTombstones = max(opts.Tombstones/n, 1)
	}
	if opts.LogBytes > 0 {
		s.logHalf = opts.LogBytes / n / 2
	}
	for i := range n {
		s.parts = append(s.parts, newPartition(opts.Namespace, i))
	}
	return s
}

func (s *Store) partitionOf(key string) *partition {
	return s.parts[coherence.PartitionOf(key, len(s.parts))]
}

// Rediscover makes a Cluster client ask for the slot map, without waiting. By
// itself it would go on dialling a dead primary for up to a minute.
func (s *Store) Rediscover(ctx context.Context) {
	if cluster, ok := s.rdb.(*redis.ClusterClient); ok {
		cluster.ReloadState(ctx)
	}
}

// DefaultPartitions is the number of partitions that suits a client.
func DefaultPartitions(rdb redis.UniversalClient) int {
	if _, ok := rdb.(*redis.ClusterClient); ok {
		return 16
	}
	return 1
}

// CheckClient fails for a client whose reads may not see the latest writes.
func CheckClient(rdb redis.UniversalClient) error {
	var fault string
	switch c := rdb.(type) {
	case *redis.Ring:
		fault = "a Ring moves keys between servers without their history; use a Client or ClusterClient"
	case *redis.Client:
		if c == nil {
			fault = "it is a nil pointer"
		} else if o := c.Options(); o.ClientSideCache != nil || o.ClientSideCacheConfig != nil {
			fault = "client-side caching can return invalidated values; give knell a client without it"
		}
	case *redis.ClusterClient:
		if c == nil {
			fault = "it is a nil pointer"
		} else if o := c.Options(); o.ReadOnly || o.RouteRandomly || o.RouteByLatency {
			fault = "ReadOnly, RouteRandomly and RouteByLatency read replicas, which can hold invalidated values"
		} else if o.ClientSideCacheConfig != nil {
			fault = "client-side caching can return invalidated values; give knell a client without it"
		}
	}
	if fault != "" {
		return limits.Invalidf("Redis client: %s", fault)
	}
	return nil
}

// RecordedSettings returns the settings that a namespace was set up with, and
// false if Redis has none.
func RecordedSettings(ctx context.Context, rdb redis.UniversalClient, namespace string) (coherence.Settings, bool, error) {
	raw, err := rdb.Get(ctx, newPartition(namespace, 0).head()).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return coherence.Settings{}, false, fmt.Errorf("read head: %w", err)
	}
	h := parseHead(0, raw)
	if h.Epoch == 0 {
		return coherence.Settings{}, false, nil
	}
	settings, err := coherence.ParseSettings(h.details().settings)
	return settings, err == nil, err
}

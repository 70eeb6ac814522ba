// Package l2 is the shared tier in Redis. A namespace is split into partitions,
// each in one hash slot with its own head, tombstones and log; docs/protocol.md
// has the layout. Reads are MGETs, and writes are the scripts in lua/, each safe to
// run twice. [Traits] are the ways in which a server may differ from plain Redis.
//
// Methods block for as long as the Redis client does, which may be past their
// context. Those that return a [Call] only prepare it.
package l2

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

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
	// NoTagIndex leaves entries out of the indexes of their tags. [Store.Members] then says so.
	NoTagIndex bool
	// Random gives the numbers that name epochs and operations. The default is [rand.Uint64].
	Random func() uint64
	// Examined, if set, hears of each change in the server's traits. It also makes
	// renewals call [Store.Examine], first and whenever the server may be another.
	Examined func(Traits)
}

// Store is a namespace in Redis. It is safe for concurrent use.
type Store struct {
	// inner is the client that rdb is or wraps, if that can be told.
	rdb, inner redis.UniversalClient
	// examined is nil until the server has been.
	examined atomic.Pointer[Traits]
	// noConfirm is set once the server has rejected a command of [Store.Confirm].
	noConfirm atomic.Bool
	opts      Options
	settings  string
	parts     []*partition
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
	n, reach := opts.Settings.Partitions, limits.NamesIn(limits.RenewalInterval(opts.Settings.MaxStaleness)+3*limits.RoundTrip)
	s := &Store{
		rdb: rdb, inner: unwrap(rdb), opts: opts, settings: opts.Settings.String(),
		maxTombstones: max(65536/n, reach), logHalf: max(4<<20/n, reach*limits.NameBytes),
	}
	if opts.Tombstones > 0 {
		s.maxTombstones = max(opts.Tombstones/n, 1)
	}
	if opts.LogBytes > 0 {
		s.logHalf = opts.LogBytes / n / 2
	}
	for i := range n {
		s.parts = append(s.parts, newPartition(opts.Namespace, i, s.traits))
	}
	return s
}

func (s *Store) partitionOf(key string) *partition {
	return s.parts[coherence.PartitionOf(key, len(s.parts))]
}

// RecordedSettings returns the settings that a namespace was set up with, and
// false if Redis has none.
func RecordedSettings(ctx context.Context, rdb redis.UniversalClient, namespace string) (coherence.Settings, bool, error) {
	return PartitionSettings(ctx, rdb, namespace, 0)
}

// PartitionSettings is [RecordedSettings] by the head of any partition.
func PartitionSettings(ctx context.Context, rdb redis.UniversalClient, namespace string, partition int) (coherence.Settings, bool, error) {
	raw, err := rdb.Get(ctx, newPartition(namespace, partition, nil).head()).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return coherence.Settings{}, false, fmt.Errorf("read head: %w", err)
	}
	h := parseHead(partition, raw)
	if h.Epoch == 0 {
		return coherence.Settings{}, false, nil
	}
	settings, err := coherence.ParseSettings(h.details().settings)
	return settings, err == nil, err
}

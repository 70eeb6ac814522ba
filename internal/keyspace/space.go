// Package keyspace is a namespace in Redis, below its entries: the names of its keys,
// the heads, and the way to run scripts on whatever server there is. docs/protocol.md has
// the layout. Package l2 builds the store of entries on it. What only an instance needs is
// here too: renewals, the Strict registry, fill locks, inputs' stamps, proofs and listings.
//
// Writes are scripts, each safe to run twice. Methods block for as long as the Redis client
// does, which may be past their context. Those that return a [Call] only prepare it.
package keyspace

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

// Options configure a [Space].
type Options struct {
	Namespace string
	Settings  coherence.Settings
	// Tombstones and LogBytes bound those structures, over all partitions.
	// Zero means at least 65,536 and 8 MiB; docs/protocol.md has the rule.
	Tombstones, LogBytes int
	// NoTagIndex leaves entries out of the indexes of their tags. [Space.Members] then says so.
	NoTagIndex bool
	// Random gives the numbers that name epochs and operations. The default is [rand.Uint64].
	Random func() uint64
	// Examined, if set, hears of each change in the server's traits. It also makes
	// renewals call [Space.Examine], first and whenever the server may be another.
	Examined func(Traits)
}

// Space is a namespace in Redis. It is safe for concurrent use.
type Space struct {
	Client     redis.UniversalClient
	Options    Options
	Partitions []*Partition
	// MaxTombstones and LogHalf are each partition's share of the bounds.
	MaxTombstones, LogHalf int

	// inner is the client that Client is or wraps, if that can be told.
	inner redis.UniversalClient
	// examined is nil until the server has been.
	examined atomic.Pointer[Traits]
	// noConfirm is set once the server has rejected a command of [Space.Confirm].
	noConfirm atomic.Bool
	settings  string
}

// New returns a namespace on a client that [CheckClient] accepts.
func New(rdb redis.UniversalClient, opts Options) *Space {
	if opts.Random == nil {
		opts.Random = rand.Uint64
	}
	// Both must reach back to where an instance without NATS stands: one renewal
	// behind, and the round trips to read the head, the log, and then to fill. A tag
	// counts in every partition.
	n, reach := opts.Settings.Partitions, limits.NamesIn(limits.RenewalInterval(opts.Settings.MaxStaleness)+3*limits.RoundTrip)
	s := &Space{
		Client: rdb, inner: unwrap(rdb), Options: opts, settings: opts.Settings.String(),
		MaxTombstones: max(65536/n, reach), LogHalf: max(4<<20/n, reach*limits.NameBytes),
	}
	if opts.Tombstones > 0 {
		s.MaxTombstones = max(opts.Tombstones/n, 1)
	}
	if opts.LogBytes > 0 {
		s.LogHalf = opts.LogBytes / n / 2
	}
	for i := range n {
		s.Partitions = append(s.Partitions, newPartition(opts.Namespace, i, s.traits))
	}
	return s
}

// PartitionOf returns the partition that holds a key.
func (s *Space) PartitionOf(key string) *Partition {
	return s.Partitions[coherence.PartitionOf(key, len(s.Partitions))]
}

// RecordedSettings returns the settings that a namespace was set up with, and
// false if Redis has none.
func RecordedSettings(ctx context.Context, rdb redis.UniversalClient, namespace string) (coherence.Settings, bool, error) {
	return PartitionSettings(ctx, rdb, namespace, 0)
}

// PartitionSettings is [RecordedSettings] by the head of any partition.
func PartitionSettings(ctx context.Context, rdb redis.UniversalClient, namespace string, partition int) (coherence.Settings, bool, error) {
	raw, err := rdb.Get(ctx, newPartition(namespace, partition, nil).Head()).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return coherence.Settings{}, false, fmt.Errorf("read head: %w", err)
	}
	h := ParseHead(partition, raw)
	if h.Epoch == 0 {
		return coherence.Settings{}, false, nil
	}
	settings, err := coherence.ParseSettings(h.details().settings)
	return settings, err == nil, err
}

// Room fails with [ErrNoRoom] if a partition's server would refuse a value of that size.
func (s *Space) Room(ctx context.Context, partition, size int) error {
	p := s.Partitions[partition]
	write := redis.NewStatusCmd(ctx, p.Route("set", []string{p.scratch()}, make([]byte, size), "px", 1)...)
	return s.explain("try a write", Process(ctx, s.Client, write).Err())
}

// Package l2 is a versioned store in Redis, in which an invalidation holds. A value
// whose load began before its key or a tag was invalidated is refused by a tombstone, a
// write can be made to depend on what was read, and a log has the recent invalidations.
// If Redis evicts or loses what an entry rests on, the entry is a miss.
//
// It is knell's shared tier, and docs/protocol.md has its layout. Used alone, it needs a
// namespace of its own, and nothing watches for a failover: if one loses invalidations,
// the old entries can be read until the partition's next Set or invalidation. Where scripts
// may not call INFO, that may not end them either.
//
// Calls block for as long as the Redis client does, which may be past their context.
package l2

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"math"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
)

// Test for these with [errors.Is].
var (
	// ErrInvalid is knell.ErrInvalid: a name or an option breaks a limit, and nothing was changed.
	ErrInvalid = limits.ErrInvalid
	// ErrNoRoom reports a write that Redis refused because its memory is full.
	ErrNoRoom = keyspace.ErrNoRoom
)

// These fields hold what only knell's own instances put in a struct, or read from it.
type (
	privateCalls      = private.Field[calls]
	privateCommit     = private.Field[keyspace.Commit]
	privateDerivation = private.Field[keyspace.Derivation]
	privateHead       = private.Field[keyspace.Head]
	privateWriter     = private.Field[*keyspace.Writer]
)

//go:embed lua/*.lua
var sources embed.FS

var (
	invalidateScript = keyspace.Compose(sources, "head", "epoch", "stamped", "commit", "invalidate")
	setScript        = keyspace.Compose(sources, "head", "epoch", "stamped", "commit", "stamp", "entry", "set")
	fillScript       = keyspace.Compose(sources, "head", "stamp", "entry", "fill").Merging(3)
	touchScript      = keyspace.Compose(sources, "head", "stamp", "entry", "touch")
)

// Options configure a [Store].
type Options struct {
	// Namespace is in the name of each Redis key. It has up to 64 letters, digits, '-' and '_'.
	Namespace string
	// Partitions is how many hash slots the keys are spread over. Each orders its own
	// invalidations. The default is 16 on a Cluster, and otherwise 1.
	Partitions int
}

// Store is a namespace in Redis, from [Open]. It holds no resources, and is safe for concurrent use.
type Store struct {
	privateCalls
	// lone is false for the store of an instance, which checks its own arguments and starts its own epochs.
	lone bool
}

// Open returns the store of a namespace, which it makes if need be. It fails for a client
// that may read from a replica or a cache, and with [coherence.ErrSettings] if the namespace has
// another number of partitions. A flush forgets that number, so give all users the same one.
func Open(ctx context.Context, rdb redis.UniversalClient, opts Options) (*Store, error) {
	if rdb == nil {
		return nil, limits.Invalidf("Redis client: it is nil")
	}
	// A lone store grants no leases, so its bound only sizes the tombstones and the log.
	settings := coherence.Settings{Partitions: cmp.Or(opts.Partitions, keyspace.DefaultPartitions(rdb)), MaxStaleness: time.Second}
	if err := errors.Join(limits.CheckNamespace(opts.Namespace), settings.Validate(), keyspace.CheckClient(rdb)); err != nil {
		return nil, err
	}
	s := new(private.With(Store{lone: true}, calls{keyspace.New(rdb, keyspace.Options{Namespace: opts.Namespace, Settings: settings})}))
	if _, err := s.space().Examine(ctx, 0); err != nil {
		return nil, err
	}
	if err := s.startEpoch(ctx, 0); err != nil {
		return nil, err
	}
	return s, nil
}

// calls are the store's operations without the checks of their arguments. Writes are only
// prepared, so that an instance can send many in one round trip.
type calls struct{ Space *keyspace.Space }

func (s *Store) space() *keyspace.Space { return private.Of(s).Space }

var errNotOpen = limits.Invalidf("store: it is not from Open")

// check validates the store and, unless an instance has, a call's arguments.
func (s *Store) check(arguments func() error) error {
	if s.space() == nil {
		return errNotOpen
	} else if s.lone {
		return arguments()
	}
	return nil
}

// startEpoch gives a partition a head, unless it has one.
func (s *Store) startEpoch(ctx context.Context, partition int) error {
	renewal := keyspace.Renewal{Overdue: math.MaxInt64 / 2}
	renewal.Partition = partition
	_, err := s.space().Renew(ctx, renewal)
	return err
}

func (s *Store) partition(index int) (*keyspace.Partition, error) {
	if s.space() == nil {
		return nil, errNotOpen
	}
	all := s.space().Partitions
	if index < 0 || index >= len(all) {
		return nil, limits.Invalidf("partition %d: the range is 0 to %d", index, len(all)-1)
	}
	return all[index], nil
}

package knell

import (
	"time"

	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/misses"
)

// State says which servers a client can use.
type State string

// The states. docs/operations.md says how each behaves.
const (
	Healthy = State(instance.Healthy)
	// RedisDown: some partition is out of reach. Misses load into L1 alone, and
	// invalidations are queued in the stream.
	RedisDown = State(instance.RedisDown)
	// NATSDown: invalidations spread through Redis, within MaxStaleness.
	NATSDown = State(instance.NATSDown)
	// Isolated: both are out of reach. L1 is off, but for Immutable values.
	Isolated = State(instance.Isolated)
	// Refused: the namespace now has other settings or a newer format. Reads are as in Isolated.
	Refused = State(instance.Refused)
	Closed  = State(instance.Closed)
)

// Stats describe a client. The counts are totals since it opened.
type Stats struct {
	// State says which servers the client can use, and Err why not.
	State State
	Err   error
	// Leased reports whether L1 may be served now, in every partition.
	Leased bool
	// LeaseAge is the time since Redis last renewed the oldest partition's lease.
	LeaseAge time.Duration
	// Lag is how many events the last renewals had to replay from the log.
	Lag uint64
	// Pending counts the invalidations that the client knows Redis may lack.
	Pending int

	// Invalidations counts this client's own invalidations and writes, and
	// Queued those that went to the stream because Redis was out of reach.
	Invalidations, Queued int64
	// Events counts other instances' events that came over the bus, Replayed
	// those that came from the log, and Republished those that the stream lacked.
	Events, Replayed, Republished int64
	// Requests counts the requests seen, and RequestsCommitted those committed
	// here, once for each partition.
	Requests, RequestsCommitted int64
	// Malformed counts messages that could not be read in full.
	Malformed int64
	// Drops counts the times that L1 was dropped because missed events could not
	// be replayed, and EpochChanges those when Redis was flushed, restarted or
	// failed over.
	Drops, EpochChanges int64
	// Lapses counts the times that a call had to wait for the lease.
	Lapses int64
	// RedisFailures counts the times that a partition was found out of reach.
	RedisFailures int64
	// Overruns counts the times that the load exceeded a bound. Each costs misses,
	// and docs/operations.md lists the bounds.
	Overruns int64

	// Caches holds each cache's figures by its name.
	Caches map[string]CacheStats
}

// CacheStats describe a cache on one instance.
type CacheStats struct {
	// Each key that is read counts as one of these three.
	L1Hits, L2Hits, Misses int64
	// MissCauses add up to Misses.
	MissCauses MissCauses
	// StaleHits counts the hits that returned a stale value.
	StaleHits int64
	// Loads counts calls of a loader, and LoadErrors those that failed.
	Loads, LoadErrors int64
	// LoadTime is the sum of the times of those that have ended.
	LoadTime time.Duration
	// Refreshes counts the keys for which a background refresh began.
	Refreshes int64
	// LockWaits counts the loads that waited for another instance's.
	LockWaits int64
	// CooldownHits counts the loads that a cooldown turned away.
	CooldownHits int64
	// RefusedFills counts loaded values that an invalidation overtook.
	RefusedFills int64
	// Oversized and EncodeErrors count loaded values that were returned uncached.
	// Oversized includes those with too many tags or inputs.
	Oversized, EncodeErrors int64
	// Unshared counts values that were kept out of L2, and cached in L1 alone,
	// because they would have come back from the codec changed, or for their inputs.
	Unshared int64
	// DecodeErrors counts L2 entries that were of another type or revision, or unreadable.
	DecodeErrors int64

	// Entries and Bytes are what L1 holds now. Invalidated and expired entries
	// count until they are swept, within 30 s. Bytes is an estimate that errs high.
	Entries, Bytes int64
	// Evictions counts entries that left L1 to keep it within its bounds.
	Evictions int64
}

// MissCauses divide a cache's misses by why neither tier answered. Callers that
// share a load share its cause.
//
// They rest on what Redis still holds of a key, and on a bounded memory of why keys
// left this instance's L1. A miss that neither explains counts as NeverLoaded.
type MissCauses struct {
	// NeverLoaded: the instance knows of no earlier value.
	NeverLoaded int64
	// Expired: the value or an input was past its TTL, or was expired with Expire.
	Expired int64
	// Invalidated: the key, a tag, the cache or the namespace was invalidated.
	Invalidated int64
	// InputDied: an entry that the value was derived from was invalidated or set.
	InputDied int64
	// Evicted: Redis or L1 dropped the value for lack of room, or Redis lost it to
	// a flush, a restart or a failover.
	Evicted int64
	// NoLease: a tier may have had the value, but could not be read or trusted. Redis
	// was out of reach or slow, or the follower of the source was behind.
	NoLease int64
	// RefusedFill: an invalidation overtook the last load.
	RefusedFill int64
	// OtherType: L2 held a value of another type, codec or revision, or an unreadable one.
	OtherType int64
	// NotStored: the last load's result was not to be cached, or could not be. See
	// [NoStore], NotFoundTTL, Oversized and EncodeErrors.
	NotStored int64
	// LoadFailed: the last load returned an error, or the key is cooling down.
	LoadFailed int64
}

// Stats returns the figures of the client and its caches.
func (c *Client) Stats() Stats {
	s := c.engine.Instance().Stats()
	stats := Stats{
		State: State(s.State), Err: s.Err, Leased: s.Leased, LeaseAge: s.LeaseAge, Lag: s.Lag, Pending: s.Pending,
		Invalidations: s.Invalidations, Queued: s.Queued, Events: s.Events, Replayed: s.Replayed, Republished: s.Republished,
		Requests: s.Requests, RequestsCommitted: s.RequestsCommitted, Malformed: s.Malformed,
		Drops: s.Drops, EpochChanges: s.EpochChanges, Lapses: s.Lapses, RedisFailures: s.RedisFailures, Overruns: s.Overruns,
		Caches: make(map[string]CacheStats),
	}
	for name, totals := range c.engine.Totals() {
		stats.Caches[name] = cacheStats(totals)
	}
	return stats
}

// Stats returns the cache's figures.
func (c *Cache[K, V]) Stats() CacheStats {
	return cacheStats(c.engine.Totals())
}

func cacheStats(t engine.Totals) CacheStats {
	n := &t.Causes
	return CacheStats{
		L1Hits: t.L1Hits, L2Hits: t.L2Hits, Misses: t.Misses, StaleHits: t.StaleHits,
		MissCauses: MissCauses{
			NeverLoaded: n[misses.NeverLoaded], Expired: n[misses.Expired], Invalidated: n[misses.Invalidated],
			InputDied: n[misses.InputDied], Evicted: n[misses.Evicted], NoLease: n[misses.NoLease], RefusedFill: n[misses.RefusedFill],
			OtherType: n[misses.OtherType], NotStored: n[misses.NotStored], LoadFailed: n[misses.LoadFailed],
		},
		Loads: t.Loads, LoadErrors: t.LoadErrors, LoadTime: t.LoadTime, Refreshes: t.Refreshes,
		LockWaits: t.LockWaits, CooldownHits: t.CooldownHits, RefusedFills: t.RefusedFills,
		Oversized: t.Oversized, EncodeErrors: t.EncodeErrors, DecodeErrors: t.DecodeErrors, Unshared: t.Unshared,
		Entries: t.Entries, Bytes: t.Bytes, Evictions: t.Evictions,
	}
}

package knell

import (
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/l2"
)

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

// fields is in the order of [misses.Cause].
func (m *MissCauses) fields() [misses.Causes]*int64 {
	return [...]*int64{
		misses.NeverLoaded: &m.NeverLoaded, misses.Expired: &m.Expired, misses.Invalidated: &m.Invalidated,
		misses.InputDied: &m.InputDied, misses.Evicted: &m.Evicted, misses.NoLease: &m.NoLease, misses.RefusedFill: &m.RefusedFill,
		misses.OtherType: &m.OtherType, misses.NotStored: &m.NotStored, misses.LoadFailed: &m.LoadFailed,
	}
}

// explain says why a key has missed. read is nil if L2 was not read, and decoded
// is set if it gave a value, which was then too old.
func (c *Cache[K, V]) explain(r ref[K], read *instance.Read, decoded bool) misses.Cause {
	here := c.store.Why(r.id, c.clock.Now())
	switch held, lapsed := c.lookUp(r); {
	case lapsed != nil && (read == nil || read.State == l2.Missing):
		return misses.NoLease
	case held != nil && !here.OfLoad(): // It is stale, or this is its refresh.
		here = misses.Expired
	}
	switch {
	case read == nil && c.shared && (here == misses.NeverLoaded || here == misses.Evicted):
		return misses.NoLease
	case read == nil:
		return here
	case read.State == l2.Unreadable || (read.Live() != nil && c.in.Fresh(r.partition, &read.Entry) && !decoded):
		return misses.OtherType
	case here.OfLoad(): // What Redis holds is from before that load.
		return here
	}
	switch read.State {
	case l2.OtherEpoch:
		return misses.Evicted
	case l2.NamespaceCleared, l2.CacheCleared, l2.TagInvalidated:
		return misses.Invalidated
	case l2.InputInvalidated:
		return misses.InputDied
	}
	switch {
	case read.State == l2.Missing:
		return here
	case read.Doubted:
		return misses.Invalidated
	case read.State == l2.Unchecked && here == misses.InputDied:
		return here
	case read.State == l2.Unchecked:
		return misses.NoLease
	}
	return misses.Expired
}

// noteOutcome remembers why a load has left nothing, for the key's next miss.
func (c *Cache[K, V]) noteOutcome(f *fill[K, V]) {
	var cause misses.Cause
	switch got := f.result; {
	case f.refused:
		cause = misses.RefusedFill
	case got.batchErr != nil || (got.err != nil && !got.Absent):
		cause = misses.LoadFailed
	case !f.cached || f.erases:
		cause = misses.NotStored
	default:
		return
	}
	// After a refresh, or a later load that ended sooner, the key still has a value.
	if found := c.residentNow(f.ref); found == nil || found.stale {
		c.store.Note(f.id, cause)
	}
}

package engine

import (
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/l2"
)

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
	case read.AwaitsCommit:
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
	if found := c.fromL1(f.ref); found == nil || found.stale {
		c.store.Note(f.id, cause)
	}
}

package engine

import (
	"iter"
	"sync/atomic"
	"time"

	"github.com/knell/knell/internal/misses"
)

// Totals are what a cache has done so far, and what it holds. knell.CacheStats documents them.
type Totals struct {
	L1Hits, L2Hits, Misses, StaleHits               int64
	Causes                                          misses.Counts
	Loads, LoadsEnded, LoadErrors, Refreshes        int64
	LoadTime                                        time.Duration
	LockWaits, CooldownHits, RefusedFills           int64
	Oversized, EncodeErrors, DecodeErrors, Unshared int64
	Entries, Bytes, Evictions                       int64
}

type cacheCounters struct {
	misses                                [misses.Causes]atomic.Int64
	loadsEnded, loadNanos                 atomic.Int64
	l2Hits, staleHits                     atomic.Int64
	loads, loadErrors, refreshes          atomic.Int64
	lockWaits, cooldownHits, refusedFills atomic.Int64
	oversized, encodeErrors, decodeErrors atomic.Int64
	unshared                              atomic.Int64
}

// Totals reads the counters one by one, so they may be of slightly different moments.
func (c *Cache[K, V]) Totals() Totals {
	n, usage := &c.counts, c.store.Usage()
	t := Totals{
		L1Hits: c.l1Hits.total(), L2Hits: n.l2Hits.Load(), StaleHits: n.staleHits.Load(),
		Loads: n.loads.Load(), LoadsEnded: n.loadsEnded.Load(), LoadErrors: n.loadErrors.Load(),
		LoadTime: time.Duration(n.loadNanos.Load()), Refreshes: n.refreshes.Load(),
		LockWaits: n.lockWaits.Load(), CooldownHits: n.cooldownHits.Load(), RefusedFills: n.refusedFills.Load(),
		Oversized: n.oversized.Load(), EncodeErrors: n.encodeErrors.Load(), DecodeErrors: n.decodeErrors.Load(), Unshared: n.unshared.Load(),
		Entries: int64(usage.Entries), Bytes: usage.Bytes, Evictions: usage.Evictions,
	}
	for cause := range misses.Causes {
		t.Causes[cause] = n.misses[cause].Load()
		t.Misses += t.Causes[cause]
	}
	return t
}

// Totals visits those of each cache, by name.
func (c *Client) Totals() iter.Seq2[string, Totals] {
	return func(yield func(string, Totals) bool) {
		for name, m := range *c.caches.Load() {
			if !yield(name, m.Totals()) {
				return
			}
		}
	}
}

package engine

import (
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/misses"
)

// Item is a knell.Item.
type Item[V any] struct {
	Value   V
	Tier    Tier
	Version coherence.Version
	Stale   bool
	TTL     time.Duration
}

// Tier is what answered a read.
type Tier uint8

// The tiers have the numbers of package knell's.
const (
	FromL1 Tier = iota + 1
	FromL2
	FromLoader
)

// result is what a tier or a load came up with.
type result[V any] struct {
	// The entry's Fresh takes soft expiry into account.
	entries.Entry[V]
	// tags are not filled in for an L1 entry, which is checked by reading it again.
	tags  []string
	tier  Tier
	stale bool
	err   error
	// cause is why it is from neither tier.
	cause misses.Cause
	// overtaken is set if Redis refused the fill, or might have.
	overtaken bool
	// batchErr is an error that came with a batch, and that may be about another key.
	batchErr error
}

// Item describes an entry.
func (c *Cache[K, V]) Item(e *entries.Entry[V], from Tier) Item[V] {
	return Item[V]{Value: e.Value, Tier: from, Version: e.Version, TTL: e.Fresh.Sub(c.clock.Now())}
}

// answer turns a result into what a caller gets, and counts it.
func (c *Cache[K, V]) answer(found *result[V]) (Item[V], error) {
	switch found.tier {
	case FromL1:
		c.l1Hits.add()
	case FromL2:
		c.counts.l2Hits.Add(1)
	default:
		c.counts.misses[found.cause].Add(1)
	}
	if found.stale {
		c.counts.staleHits.Add(1)
	}
	if found.err != nil && !found.Absent {
		return Item[V]{}, found.err
	}
	item := c.Item(&found.Entry, found.tier)
	item.Stale = found.stale
	switch {
	case found.err != nil:
		return item, found.err
	case found.Absent:
		return item, ErrNotFound
	}
	var err error
	if item.Value, err = c.copy(found.Value); err != nil {
		return Item[V]{}, Wrap("copy value", err)
	}
	return item, nil
}

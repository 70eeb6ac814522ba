package engine

import (
	"context"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/instance"
)

// Hit returns the key's entry if serving it needs no further thought. Every read
// begins here, and this is where L1 counts it as a use of the key.
func (c *Cache[K, V]) Hit(ctx context.Context, key K) *entries.Entry[V] {
	now, followed := c.begin()
	view, e := coherence.ReadWithView(c.guard, func() *entries.Entry[V] {
		switch c.kind {
		case stringKey:
			return c.l1.Get(stringOf(key))
		case integerKey:
			return c.l1.Get(new(entries.Packed).Key(bitsOf(key)))
		default:
			return c.l1.Get(c.format(key))
		}
	})
	if e == nil || !followed || !c.serve(ctx, view, &e.Header, now) {
		return nil
	}
	return e
}

// hitPath is what a hit uses of a cache, whatever its types. Generic code is compiled in
// the user's package, which cannot inline the small calls that these methods make.
type hitPath struct {
	guard     *coherence.Guard
	clock     *instance.Clock
	bound     follow.Bound
	scope     entries.Scope
	l1Hits    stripedCounter
	kind      keyKind
	copies    bool
	immutable bool
}

// begin reads the clock, which stalls the processor, before the loads that can overlap.
// Any reading taken during the call will do.
func (p *hitPath) begin() (now coherence.Instant, followed bool) {
	now = p.clock.Now()
	return now, p.bound.Holds(now)
}

// serve counts a hit on an entry, and reports false if it needs further thought.
func (p *hitPath) serve(ctx context.Context, view *coherence.View, h *entries.Header, now coherence.Instant) bool {
	if p.copies || readerOf(ctx) != nil || h.Absent || now >= h.Due || !p.leased(view, h, now) || !h.Untouched(p.scope) {
		return false
	}
	p.l1Hits.add()
	return true
}

func (p *hitPath) leased(view *coherence.View, h *entries.Header, now coherence.Instant) bool {
	return (view.TrustsL1(int(h.Partition), now) && h.Inputs.Leased(now)) || (p.immutable && !h.Absent && !view.Closed())
}

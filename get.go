package knell

import (
	"context"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/instance"
)

// Get returns the key's value from L1, else from L2, else from the loader.
// Concurrent calls share one load, here and across instances. It returns
// [ErrNotFound] if the source has no such key, and a loader's other errors as
// they are. If Redis or NATS is out of reach, it loads.
//
// A read with a loader's context is an input of that loader's entry: see [Untracked].
//
// Unless CopyOnRead is set, callers share the value and must not change it.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (V, error) {
	if e := c.hit(ctx, key); e != nil {
		return e.Value, nil
	}
	item, err := c.fetch(ctx, key, c.source())
	return item.Value, err
}

// GetWith is [Cache.Get] with a loader for this call. If another call's load of
// the key is running, that one's result is shared. The loader can outlive the call.
func (c *Cache[K, V]) GetWith(ctx context.Context, key K, load func(context.Context, K) (V, error)) (V, error) {
	if e := c.hit(ctx, key); e != nil {
		return e.Value, nil
	}
	item, err := c.fetch(ctx, key, source[K, V]{one: load})
	return item.Value, err
}

// GetItem is [Cache.Get], and also says what answered, the version, and whether
// the value is stale. With [ErrNotFound], the item describes the absence.
func (c *Cache[K, V]) GetItem(ctx context.Context, key K) (Item[V], error) {
	if e := c.hit(ctx, key); e != nil {
		return c.item(e, FromL1), nil
	}
	return c.fetch(ctx, key, c.source())
}

// Peek returns what L1 or L2 holds, and never loads. It returns [ErrMiss] if
// they hold nothing or cannot be trusted just now, and [ErrNotFound] for a cached
// absence. It returns a stale value within StaleWhileRevalidate or StaleIfError.
func (c *Cache[K, V]) Peek(ctx context.Context, key K) (Item[V], error) {
	if e := c.hit(ctx, key); e != nil {
		return c.item(e, FromL1), nil
	}
	r, err := c.admit(key)
	if err != nil {
		return Item[V]{}, err
	}
	input := c.beginInput(readerOf(ctx), r)
	w := new(instance.Patience)
	found := c.resident(ctx, w, r)
	var seen *instance.Read
	if (found == nil || found.stale) && c.usesL2(ctx, w) {
		if read, err := c.in.Query(ctx, w, c.query(r)); err == nil {
			seen, found = &read, c.take(r, &read)
		} else {
			found = c.residentNow(r)
		}
	}
	decoded := found != nil
	if found != nil && found.stale && !c.servable(r, found, c.opts.grace()) {
		found = nil
	}
	switch input.end(found); {
	case found != nil:
		return c.answer(found)
	case c.in.Closed():
		return Item[V]{}, ErrClosed
	case ctx.Err() != nil:
		return Item[V]{}, ctx.Err()
	}
	c.counts.misses[c.explain(r, seen, decoded)].Add(1)
	return Item[V]{}, ErrMiss
}

// hit returns the key's entry if serving it needs no further thought. Every read
// begins here, and this is where L1 counts it as a use of the key.
func (c *Cache[K, V]) hit(ctx context.Context, key K) *entries.Entry[V] {
	now, followed := c.begin()
	view, e := coherence.Under(c.guard, func() *entries.Entry[V] {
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
	return (view.Holds(int(h.Partition), now) && h.Inputs.Leased(now)) || (p.immutable && !h.Absent && !view.Closed())
}

func (c *Cache[K, V]) admit(key K) (ref[K], error) {
	if c.in.Closed() {
		return ref[K]{}, ErrClosed
	}
	r, err := c.refer(key)
	return r, wrap("get", err)
}

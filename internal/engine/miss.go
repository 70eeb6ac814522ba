package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/negcache"
)

// GetSlow is for a key that [Cache.Hit] has not answered.
func (c *Cache[K, V]) GetSlow(ctx context.Context, key K) (Item[V], error) {
	return c.getSlow(ctx, key, c.source())
}

// GetSlowWith is [Cache.GetSlow] with another loader.
func (c *Cache[K, V]) GetSlowWith(ctx context.Context, key K, load func(context.Context, K) (V, error)) (Item[V], error) {
	return c.getSlow(ctx, key, source[K, V]{one: load})
}

// miss is a call that L1 could not simply answer.
type miss[K comparable, V any] struct {
	steps[K, V]
	// tick is the guard's from when the call began.
	tick uint64
	// many is set for GetMany, which can take the rows of a batch that failed.
	many bool

	call *loads.Call[*fetchData[K, V]]
	// softDeadline is when the wait turns to a stale value, or zero.
	softDeadline time.Time
}

// joined is a fetch as one of its callers sees it.
type joined[K comparable, V any] struct {
	fetch *loads.Fetch[*fetchData[K, V]]
	leads bool
}

func (c *Cache[K, V]) getSlow(ctx context.Context, key K, src source[K, V]) (Item[V], error) {
	r, err := c.refForRead(key)
	if err != nil {
		return Item[V]{}, err
	}
	if src.none() {
		return c.Peek(ctx, key)
	}
	input := c.beginInput(readerOf(ctx), r)
	found, err := c.find(ctx, r, src)
	if input.end(found); err != nil {
		return Item[V]{}, err
	}
	return c.answer(found)
}

func (c *Cache[K, V]) find(ctx context.Context, r ref[K], src source[K, V]) (*result[V], error) {
	m := miss[K, V]{steps: steps[K, V]{Cache: c, src: src}, tick: c.guard.Tick()}
	for {
		found := c.fromL1Waiting(ctx, &m.budget, r)
		ok, refresh := c.ready(found)
		if !ok || (found.stale && c.inOwnBatch(ctx, r)) {
			m.begin(ctx)
			j, err := m.join(ctx, r)
			if err != nil {
				return nil, err
			}
			m.start(ctx)
			found, refresh = m.await(ctx, j)
			if m.call.End(ctx); found == nil {
				continue
			}
		}
		if refresh {
			c.refresh(ctx, []ref[K]{r}, src)
		}
		return found, nil
	}
}

// inOwnBatch reports whether a loader asks for one of its several keys. It must not get a
// stale value, since what it makes of that would be stored as fresh.
func (c *Cache[K, V]) inOwnBatch(ctx context.Context, r ref[K]) bool {
	reader := readerOf(ctx)
	return c.isLoadedBy(reader, r) && len(reader.keys) > 1
}

func (m *miss[K, V]) begin(ctx context.Context) {
	var caller *loads.Job
	loader := loaderStateOf(ctx)
	if loader != nil {
		caller = loader.job
	}
	m.call = m.loads.Call(loader.jobOn(m.client), caller)
	if m.opts.SoftTimeout > 0 {
		m.softDeadline = time.Now().Add(m.opts.SoftTimeout)
	}
}

func (m *miss[K, V]) join(ctx context.Context, r ref[K]) (j joined[K, V], err error) {
	switch {
	case m.in.Closed():
		return j, instance.ErrClosed
	case ctx.Err() != nil:
		return j, ctx.Err()
	}
	j.fetch, j.leads, err = m.call.Join(r.name, m.newFetchData(r, m.inOwnBatch(ctx, r)), func(d *fetchData[K, V]) bool {
		return m.judge(d) == coherence.Valid || d.ticket.Basis().Tick > m.tick
	})
	if err != nil {
		return j, fmt.Errorf("%w, in cache %q", ErrRecursiveLoad, m.name)
	}
	return j, nil
}

// start runs the fetches that the call leads. A hit in L2 for one key is served on
// the caller's own goroutine. Anything slower moves to another, so that it can leave.
func (m *miss[K, V]) start(ctx context.Context) {
	if !m.call.Leads() {
		return
	}
	steps, inline := &m.steps, !m.many && m.opts.SoftTimeout == 0
	if inline {
		m.call.Read(ctx, steps)
	}
	if m.call.Leads() {
		m.call.Start(m.client.detach(ctx), steps, inline && ctx.Err() == nil)
	}
}

// await waits for a fetch. It returns nil if the caller must try again.
func (m *miss[K, V]) await(ctx context.Context, j joined[K, V]) (found *result[V], refresh bool) {
	d, timeout := j.fetch.Data, loads.Forever
	if !m.softDeadline.IsZero() {
		timeout = time.Until(m.softDeadline)
	}
	// L2 may yet bring a stale value, so it looks again after each timeout.
	for ; !m.call.Wait(ctx, j.fetch, timeout); timeout = m.opts.SoftTimeout {
		if ctx.Err() != nil {
			return &result[V]{err: ctx.Err(), cause: d.missCause()}, false
		}
		if stale := m.fallback(ctx, d); stale != nil {
			j.fetch.Keep()
			return stale, false
		}
	}
	switch got := d.result; {
	case got.stale && !m.servable(d.ref, got, m.opts.StaleWhileRevalidate):
		return nil, false
	case got.stale:
		return got, true
	case !j.leads && !m.mayShare(ctx, d):
		return nil, false
	case got.err != nil && !sourceHasNone(got.err):
		if stale := m.fallback(ctx, d); stale != nil {
			return stale, false
		}
	}
	return d.result, false
}

// mayShare applies guard 5 for a caller that joined a fetch.
func (m *miss[K, V]) mayShare(ctx context.Context, d *fetchData[K, V]) bool {
	got := d.result
	switch {
	case got.tier == FromL1: // The caller can read L1 itself.
		return false
	case got.batchErr != nil && !m.many:
		return false
	case errors.Is(got.err, errNoLoader) && !m.src.none():
		return false
	case got.Basis.Tick > m.tick:
		// The leader checked the bound before it waited for L2, and so perhaps before this call.
		return got.tier != FromL2 || m.bound.Source == nil || (m.bound.Holds(m.clock.Now()) && m.verdictOn(d.ref, got) != coherence.Dead)
	case got.overtaken:
		return false
	case m.opts.Immutable && got.err == nil && !got.Absent:
		return m.verdictOn(d.ref, got) == coherence.Valid
	}
	m.awaitLeases(ctx, &m.budget, d.partition, got.Inputs) // Renewing is cheaper than loading again.
	now := m.clock.Now()
	return m.bound.Holds(now) && m.guard.MayShare(d.partition, d.name, got.tags, got.Basis, m.tick, now) && got.Inputs.Leased(now) && got.Inputs.Untouched()
}

func sourceHasNone(err error) bool {
	class, _ := negcache.ClassOf(err)
	return class == negcache.NotFound || errors.Is(err, ErrNotFound)
}

// fallback returns a value to stand in for a load that failed or is slow.
func (m *miss[K, V]) fallback(ctx context.Context, d *fetchData[K, V]) *result[V] {
	if m.opts.StaleIfError == 0 {
		return nil
	}
	held := m.fromL1Waiting(ctx, &m.budget, d.ref)
	for _, found := range []*result[V]{held, d.stale.Load()} {
		if found != nil && !found.Absent && m.servable(d.ref, found, m.opts.StaleIfError) {
			return found
		}
	}
	return nil
}

// detached has a caller's values, and ends only with the client.
type detached struct {
	context.Context
	caller context.Context
}

func (c *Client) detach(caller context.Context) context.Context {
	return detached{c.in.Context(), context.WithoutCancel(caller)}
}

// The client's context has no values but the one by which its children find it.
func (d detached) Value(key any) any {
	if own := d.Context.Value(key); own != nil {
		return own
	}
	return d.caller.Value(key)
}

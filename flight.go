package knell

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/l2"
)

// errNoLoader ends a flight that missed and has nothing to load with.
var errNoLoader = fmt.Errorf("%w, and there is no loader", ErrMiss)

// source is the loader of a call.
type source[K comparable, V any] struct {
	one  func(context.Context, K) (V, error)
	many func(context.Context, []K) (map[K]V, error)
	// batched prefers many even for one key.
	batched bool
}

func (s source[K, V]) none() bool { return s.one == nil && s.many == nil }

func (c *Cache[K, V]) source() source[K, V] {
	return source[K, V]{one: c.opts.Load, many: c.opts.LoadMany}
}

// flight is one attempt to get a key from L2 or the source, shared by its callers.
type flight[K comparable, V any] struct {
	ref[K]
	// refresh is set for a flight that wants a value that is not due.
	refresh bool

	// result is set before done is closed.
	done   chan struct{}
	result *result[V]
	// stale is a value from L2 that can stand in for the load.
	stale atomic.Pointer[result[V]]

	// Only the goroutine that runs the flight uses these.
	ticket coherence.Ticket
	// hold keeps guard 4's memory reaching back to the ticket, once there may be a load.
	hold coherence.Hold
	// read is the key's state in L2, or nil if it is yet to be read or cannot be.
	read   *instance.Read
	readOK bool
	claim  l2.Claim

	// progress is set once the load begins, for callers that wonder whether to join.
	progress atomic.Pointer[progress]
}

// progress is what is known of a running load.
type progress struct {
	basis coherence.Basis
	// writer names the fill, and holds the fill lock if locked is set.
	writer string
	locked bool
	load   *loading

	release sync.Once
}

func (f *flight[K, V]) landed() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}

// gave reports whether found is the flight's own result.
func (f *flight[K, V]) gave(found *result[V]) bool { return f.landed() && f.result == found }

// join returns the key's flight, and whether the caller must start it.
func (c *Cache[K, V]) join(ctx context.Context, r ref[K]) (f *flight[K, V], leads bool, err error) {
	switch {
	case c.in.Closed():
		return nil, false, ErrClosed
	case ctx.Err() != nil:
		return nil, false, ctx.Err()
	case loadingFrom(ctx).includes(c, r.id):
		return nil, false, fmt.Errorf("%w, in cache %q", ErrRecursiveLoad, c.name)
	}
	f, leads = c.enter(r, false)
	return f, leads, nil
}

func (c *Cache[K, V]) enter(r ref[K], refresh bool) (f *flight[K, V], leads bool) {
	return c.flights.Join(r.name, c.abandonIfOvertaken, func() *flight[K, V] {
		return &flight[K, V]{ref: r, refresh: refresh, done: make(chan struct{}), ticket: c.guard.Begin(r.partition)}
	})
}

// abandonIfOvertaken reports whether a running load is known to be refused. If
// so it frees the fill lock, so that nobody waits for that load.
func (c *Cache[K, V]) abandonIfOvertaken(f *flight[K, V]) bool {
	p := f.progress.Load()
	if p == nil || c.guard.Judge(f.partition, f.name, p.load.tagsOf(f.id), p.basis) == coherence.Valid {
		return false
	}
	c.unlock(f, p)
	return true
}

func (c *Cache[K, V]) unlock(f *flight[K, V], p *progress) {
	if p.locked {
		p.release.Do(func() { c.in.Hold(f.name, p.writer, 0) })
	}
}

// land ends a flight. Whatever it had to store is stored by now.
func (c *Cache[K, V]) land(f *flight[K, V], got *result[V]) {
	c.flights.Land(f.name, f)
	f.hold.Release()
	f.result = got
	close(f.done)
}

func (c *Cache[K, V]) fail(f *flight[K, V], err error) {
	got := &result[V]{err: err}
	got.Basis = f.ticket.Basis()
	c.land(f, got)
}

// lead starts a flight. An L2 hit is served on the caller's own goroutine;
// anything slower moves to another, so that the caller can leave.
func (c *Cache[K, V]) lead(ctx context.Context, f *flight[K, V], src source[K, V]) {
	flights := []*flight[K, V]{f}
	if c.opts.SoftTimeout == 0 {
		flights = c.consult(ctx, flights)
	}
	c.launch(ctx, flights, src, nil)
}

// launch runs flights in the background, detached from the caller's
// cancellation. ended, if set, is called when they have all landed.
func (c *Cache[K, V]) launch(ctx context.Context, flights []*flight[K, V], src source[K, V], ended func()) {
	run := func() {
		ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
		defer cancel()
		defer context.AfterFunc(c.in.Context(), cancel)()
		c.fly(ctx, flights, src)
		if ended != nil {
			ended()
		}
	}
	if len(flights) > 0 && c.client.spawn(run) {
		return
	}
	for _, f := range flights {
		c.fail(f, ErrClosed)
	}
	if ended != nil {
		ended()
	}
}

// refresh reloads keys in the background, unless they are being loaded already
// or too many refreshes are running.
func (c *Cache[K, V]) refresh(ctx context.Context, refs []ref[K], src source[K, V]) {
	if len(refs) == 0 || src.none() {
		return
	}
	if len(refs) > 1 && src.many == nil {
		// Each key is a call of the loader, and so takes a place of its own.
		for i := range refs {
			c.refresh(ctx, refs[i:i+1], src)
		}
		return
	}
	select {
	case c.refreshes <- struct{}{}:
	default:
		return
	}
	var flights []*flight[K, V]
	for _, r := range refs {
		if c.cooldowns.running(r.id) {
			continue
		}
		if f, leads := c.enter(r, true); leads {
			flights = append(flights, f)
		}
	}
	c.counts.refreshes.Add(int64(len(flights)))
	// Nobody waits for a refresh, so it cannot deadlock a loader that started it.
	c.launch(withLoading(ctx, nil), flights, src, func() { <-c.refreshes })
}

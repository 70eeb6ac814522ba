package loads

import (
	"context"
	"slices"
	"time"
)

// Call is one caller's wait for some keys. It joins them, starts those that it
// leads, waits for each, and ends.
type Call[D any] struct {
	cache *Cache[D]
	// from is the job whose loader makes the call, or nil.
	from *Job
	waits
	led     []*Fetch[D]
	lending bool
	// foreign is another scheduler's job whose loader makes the call. It lends its
	// slot too, but cycles through it are not seen.
	foreign        *Job
	foreignLending bool
}

// Call begins a call. Each job may be nil: from is the nearest of this scheduler among
// those that caused the call, and caller the one whose loader makes it.
func (c *Cache[D]) Call(from, caller *Job) *Call[D] {
	call := &Call[D]{cache: c, from: from}
	if caller != nil && caller.scheduler != c.Scheduler {
		call.foreign = caller
	}
	return call
}

// Join returns the fetch to wait for, and whether it is a new one that carries
// data. mayShare judges a fetch that is loading, and must not block.
func (c *Call[D]) Join(name string, data D, mayShare func(D) bool) (f *Fetch[D], leads bool, err error) {
	s := c.cache
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.from != nil && c.from.state == ended {
		c.from = nil
	}
	breaksCycle := false
	if k := s.keys[name]; k != nil {
		if c.from.isNeededFor(&k.runningLoads) {
			return nil, false, ErrCycle
		}
		for _, g := range k.fetches {
			if g.started() && !mayShare(g.Data) {
				continue
			}
			if !c.from.holdsUp(&g.fetch) {
				f = g
				break
			}
			breaksCycle = true
		}
		breaksCycle = breaksCycle || (f == nil && c.from.holdsUp(&fetch{loads: &k.runningLoads}))
	}
	if leads = f == nil; leads {
		f = s.newFetch(name, data)
		f.breaksCycle, c.led = breaksCycle, append(c.led, f)
	}
	f.callers++
	if c.fetches = append(c.fetches, &f.fetch); c.from != nil {
		if len(c.fetches) == 1 {
			c.from.waits = append(c.from.waits, &c.waits)
		}
	}
	if c.from != nil || c.foreign != nil {
		f.need(!leads)
	}
	return f, leads, nil
}

// need moves a fetch that a loader waits for ahead of the queues.
func (f *fetch) need(urgent bool) {
	f.needed, f.urgent = true, f.urgent || urgent
	switch {
	case f.state == heldBack && urgent:
		f.release()
	case f.state == queued && f.job != nil:
		f.job.prioritize()
	}
}

// Read reads the fetches that the call leads on the caller's own goroutine, which
// spares a hit in L2 another. It is optional.
func (c *Call[D]) Read(ctx context.Context, steps Steps[D]) {
	c.led = steps.Read(ctx, c.led)
}

// Leads reports whether the call has fetches to start.
func (c *Call[D]) Leads() bool { return len(c.led) > 0 }

// Start runs the fetches that the call leads. ctx must outlive the call. With
// read, [Call.Read] has read them to the end.
func (c *Call[D]) Start(ctx context.Context, steps Steps[D], read bool) {
	r := &run[D]{c.cache, ctx, steps}
	r.fork(c.led, func(fetches []*Fetch[D]) {
		if !read {
			fetches = steps.Read(ctx, fetches)
		}
		r.split(fetches)
	})
	c.led = nil
}

// Wait reports whether a fetch finished before the timeout, and before ctx ended.
func (c *Call[D]) Wait(ctx context.Context, f *Fetch[D], timeout time.Duration) bool {
	s := c.cache
	s.mu.Lock()
	finished := f.state == done
	if !finished && c.from != nil && !c.lending {
		c.lending = true
		c.from.lend()
	}
	s.mu.Unlock()
	if j := c.foreign; !finished && j != nil && !c.foreignLending {
		c.foreignLending = true
		j.scheduler.mu.Lock()
		j.lend()
		j.scheduler.mu.Unlock()
	}
	return finished || f.finished.Wait(ctx, timeout)
}

// End must follow the last wait. A loader may have to wait here to get its slot back.
func (c *Call[D]) End(ctx context.Context) {
	c.leave(ctx)
	if j := c.foreign; c.foreignLending {
		j.scheduler.mu.Lock()
		defer j.scheduler.mu.Unlock()
		j.reclaim(ctx)
	}
}

func (c *Call[D]) leave(ctx context.Context) {
	s := c.cache
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range c.fetches {
		if f.callers--; f.abandoned() {
			f.runner.wake()
		}
	}
	if j := c.from; j != nil {
		j.waits = slices.DeleteFunc(j.waits, func(w *waits) bool { return w == &c.waits })
		if c.lending {
			j.reclaim(ctx)
		}
	}
}

// Refresh reloads keys that nobody waits for, and returns how many. It passes over
// those with a fetch that mayShare accepts, and does nothing if too many
// refreshes are running. It takes one slot, so several keys need a batch loader.
func (c *Cache[D]) Refresh(ctx context.Context, steps Steps[D], names []string, data []D, mayShare func(D) bool) int {
	var fetches []*Fetch[D]
	slot, enough := &refresh{}, func(f *Fetch[D]) bool { return !f.started() || mayShare(f.Data) }
	c.mu.Lock()
	for i, name := range names {
		if k := c.keys[name]; c.refreshes < c.limits.Refreshes && (k == nil || !slices.ContainsFunc(k.fetches, enough)) {
			f := c.newFetch(name, data[i])
			f.kept, f.refresh, fetches = true, slot, append(fetches, f)
		}
	}
	if slot.fetches = len(fetches); len(fetches) > 0 {
		c.refreshes++
	}
	c.mu.Unlock()
	(&Call[D]{cache: c, led: fetches}).Start(ctx, steps, false)
	return len(fetches)
}

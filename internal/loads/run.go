package loads

import (
	"context"
	"slices"
	"time"
)

// singleLoads is how many keys of one call are loaded at once without a batch loader.
const singleLoads = 16

// Steps are a cache's part in the fetches of one call. They may block, but for Fail.
type Steps[D any] interface {
	// Batched reports whether Load takes several fetches.
	Batched() bool
	// Read finishes the fetches that need no load or may have none, and returns the others.
	Read(ctx context.Context, fetches []*Fetch[D]) []*Fetch[D]
	// Lock notes where each fetch's load begins, and tries its fill lock. With
	// force, it takes the lock from its holder.
	Lock(ctx context.Context, fetches []*Fetch[D], force bool) []Lock
	// Watch looks at busy locks again. One is Changed once its holder can store nothing more.
	Watch(ctx context.Context, fetches []*Fetch[D]) []Lock
	// Load calls the loader. It returns within the timeout, and ends the job when the loader returns.
	Load(ctx context.Context, job *Job, fetches []*Fetch[D], timeout time.Duration)
	// Store stores what Load brought, and reports for each fetch whether an invalidation refused it.
	Store(ctx context.Context, fetches []*Fetch[D]) []bool
	// Fail gives a fetch an error for its callers.
	Fail(f *Fetch[D], err error)
}

// Lock is what came of trying a fill lock.
type Lock uint8

// The outcomes.
const (
	// Free means that the fetch may load, with the lock or without.
	Free Lock = iota
	Busy
	// Blocked is Busy, with a holder that [Job.WaitsForFleet]. No loader waits for such a
	// one, since instances cannot see the cycles between them.
	Blocked
	// Changed means that L2 is no longer as the fetch read it.
	Changed
)

// run takes the fetches that one call leads through their states.
type run[D any] struct {
	*Cache[D]
	ctx   context.Context
	steps Steps[D]
}

// attempt is a group of fetches that have missed, on their way to the loader.
type attempt[D any] struct {
	fetches []*Fetch[D]
	// They stop waiting for other instances at giveUp. deadline is zero unless they are queued.
	giveUp, deadline time.Duration
}

func (r *run[D]) fork(fetches []*Fetch[D], next func([]*Fetch[D])) {
	if len(fetches) > 0 && !r.rt.Go(func() { next(fetches) }) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.fail(fetches, ErrStopped, func(*Fetch[D]) bool { return true })
	}
}

// fail finishes the chosen fetches, and returns the others.
func (r *run[D]) fail(fetches []*Fetch[D], err error, chosen func(*Fetch[D]) bool) []*Fetch[D] {
	failed, rest := divide(fetches, chosen)
	for _, f := range failed {
		r.steps.Fail(f, err)
		f.finish()
	}
	return rest
}

// drop is for fetches that are about to wait.
func (r *run[D]) drop(fetches []*Fetch[D]) []*Fetch[D] {
	return r.fail(fetches, ErrStopped, func(f *Fetch[D]) bool { return f.abandoned() || r.ctx.Err() != nil })
}

func divide[D any](fetches []*Fetch[D], chosen func(*Fetch[D]) bool) (yes, no []*Fetch[D]) {
	if !slices.ContainsFunc(fetches, chosen) {
		return nil, fetches
	}
	for _, f := range fetches {
		if chosen(f) {
			yes = append(yes, f)
		} else {
			no = append(no, f)
		}
	}
	return yes, no
}

// split groups the fetches that have missed into calls of the loader.
func (r *run[D]) split(fetches []*Fetch[D]) {
	if len(fetches) <= 1 {
		r.begin(fetches)
		return
	}
	batched := r.steps.Batched()
	r.mu.Lock()
	apart, fetches := divide(fetches, func(f *Fetch[D]) bool { return f.breaksCycle || (f.urgent && !batched) })
	for _, f := range fetches {
		if !batched {
			f.state, f.release = heldBack, func() {
				if r.rt.Go(func() { r.begin([]*Fetch[D]{f}) }) {
					f.state = queued
				}
			}
		}
	}
	r.mu.Unlock()
	for _, f := range apart {
		r.fork([]*Fetch[D]{f}, r.begin)
	}
	if batched {
		r.begin(fetches)
	} else {
		r.loadEach(fetches)
	}
}

// loadEach works through fetches that are held back, but for those that a loader has released.
func (r *run[D]) loadEach(fetches []*Fetch[D]) {
	taken, workers := 0, min(len(fetches), singleLoads)
	next := func() (one []*Fetch[D]) {
		r.mu.Lock()
		defer r.mu.Unlock()
		for ; len(one) == 0 && taken < len(fetches); taken++ {
			if f := fetches[taken]; f.state == heldBack {
				if f.state, one = queued, []*Fetch[D]{f}; taken >= workers {
					one = r.drop(one)
				}
			}
		}
		return one
	}
	work := func() {
		for one := next(); len(one) > 0; one = next() {
			r.begin(one)
		}
	}
	for range workers - 1 {
		r.rt.Go(work)
	}
	work()
}

func (r *run[D]) begin(fetches []*Fetch[D]) {
	r.advance(attempt[D]{fetches: fetches, giveUp: r.rt.Now() + r.limits.FleetWait})
}

// advance finishes an attempt's fetches. Those that must wait while others can go on
// move to a goroutine of their own, so no key waits for another's sake.
func (r *run[D]) advance(a attempt[D]) {
	for len(a.fetches) > 0 {
		if a.deadline == 0 {
			a.deadline = r.rt.Now() + r.limits.Timeout
		}
		if job := r.queue(&a); job != nil {
			busy, changed := r.lock(job, &a)
			if len(a.fetches) > 0 {
				r.fork(changed, func(fetches []*Fetch[D]) {
					r.advance(attempt[D]{fetches: r.steps.Read(r.ctx, fetches), giveUp: a.giveUp})
				})
				r.fork(busy, func(fetches []*Fetch[D]) { r.advance(r.awaitFleet(fetches, nil, a.giveUp)) })
				r.load(job, a)
				return
			}
			job.End()
			a = r.awaitFleet(busy, changed, a.giveUp)
		} else if len(a.fetches) > 0 {
			a.fetches = r.steps.Read(r.ctx, a.fetches) // The load that they waited for may have stored a value.
		}
	}
}

// queue returns a job with a slot, for the fetches that it leaves in a. It
// returns nil if none is left, or if they have waited for their keys' running loads.
func (r *run[D]) queue(a *attempt[D]) *Job {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, f := range a.fetches {
		f.state, f.job = queued, nil
	}
	behind, free := divide(a.fetches, func(f *Fetch[D]) bool { return f.behindItsKey() })
	if len(free) == 0 {
		for len(a.fetches) > 0 && !slices.ContainsFunc(a.fetches, func(f *Fetch[D]) bool { return !f.behindItsKey() }) {
			r.waitInQueue(a, r.newWaker())
		}
		return nil
	}
	later := attempt[D]{behind, a.giveUp, a.deadline}
	if len(behind) > 0 && !r.rt.Go(func() { r.advance(later) }) {
		r.fail(behind, ErrStopped, func(*Fetch[D]) bool { return true })
	}

	job, queue := &Job{scheduler: r.Scheduler, slots: &r.slots}, &r.slots.others
	for _, f := range free {
		if f.job = job; f.needed {
			queue = &r.slots.needed
		}
	}
	a.fetches = free
	for job.ask(queue); job.state == inQueue && len(a.fetches) > 0; {
		job.waker = r.newWaker()
		r.waitInQueue(a, job.waker)
	}
	if len(a.fetches) == 0 {
		job.end()
		return nil
	}
	for _, f := range a.fetches {
		f.state = locking
	}
	return job
}

// waitInQueue sleeps once, and finishes the fetches that can wait no longer.
func (r *run[D]) waitInQueue(a *attempt[D], w *waker) {
	if a.fetches = r.drop(a.fetches); len(a.fetches) == 0 {
		return
	}
	for _, f := range a.fetches {
		f.runner = w
	}
	r.sleep(r.ctx, w, a.deadline-r.rt.Now())
	late := r.rt.Now() >= a.deadline
	a.fetches = r.fail(r.drop(a.fetches), ErrNoRoom, func(*Fetch[D]) bool { return late })
}

// lock leaves in a the fetches that may load, and returns the others.
func (r *run[D]) lock(job *Job, a *attempt[D]) (busy, changed []*Fetch[D]) {
	locks := r.steps.Lock(r.ctx, a.fetches, r.rt.Now() >= a.giveUp)
	r.mu.Lock()
	defer r.mu.Unlock()
	var ready []*Fetch[D]
	for i, f := range a.fetches {
		f.wasted = max(f.wasted, r.wasted.of(f.name, r.rt.Now()))
		switch {
		case locks[i] == Changed:
			f.state, changed = reading, append(changed, f)
		case f.waitsFor(locks[i]) && f.wasted < maxWasted:
			f.state, busy = waitingForFleet, append(busy, f)
		default:
			f.state, f.loads.running, ready = loading, append(f.loads.running, job), append(ready, f)
		}
	}
	a.fetches, job.keys = ready, len(ready)
	return busy, changed
}

func (r *run[D]) load(job *Job, a attempt[D]) {
	r.steps.Load(r.ctx, job, a.fetches, a.deadline-r.rt.Now())
	r.mu.Lock()
	for _, f := range a.fetches {
		f.state = storing
	}
	r.mu.Unlock()
	refused := r.steps.Store(r.ctx, a.fetches)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, f := range a.fetches {
		if refused[i] {
			r.wasted.add(f.name, f.wasted+1, r.rt.Now()+r.limits.FleetWait)
		} else {
			r.wasted.forget(f.name)
		}
		f.finish()
	}
}

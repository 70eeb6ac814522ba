package loads

import (
	"context"
	"slices"
	"time"
)

// singleLoads is how many keys of one call are loaded at once without a batch loader.
const singleLoads = 16

// Steps are a cache's part in the flights of one call. They may block, but for Fail.
type Steps[D any] interface {
	// Batched reports whether Load takes several flights.
	Batched() bool
	// Read lands the flights that need no load or may have none, and returns the others.
	Read(ctx context.Context, flights []*Flight[D]) []*Flight[D]
	// Lock notes where each flight's load begins, and tries its fill lock. With
	// force, it takes the lock from its holder.
	Lock(ctx context.Context, flights []*Flight[D], force bool) []Lock
	// Watch looks at busy locks again. One is Changed once its holder can store nothing more.
	Watch(ctx context.Context, flights []*Flight[D]) []Lock
	// Load calls the loader. It returns within the timeout, and ends the job when the loader returns.
	Load(ctx context.Context, job *Job, flights []*Flight[D], timeout time.Duration)
	// Store stores what Load brought, and reports for each flight whether an invalidation refused it.
	Store(ctx context.Context, flights []*Flight[D]) []bool
	// Fail gives a flight an error for its callers.
	Fail(f *Flight[D], err error)
}

// Lock is what came of trying a fill lock.
type Lock uint8

// The outcomes.
const (
	// Free means that the flight may load, with the lock or without.
	Free Lock = iota
	Busy
	// Blocked is Busy, with a holder that [Job.WaitsForFleet]. No loader waits for such a
	// one, since instances cannot see the cycles between them.
	Blocked
	// Changed means that L2 is no longer as the flight read it.
	Changed
)

// run takes the flights that one call leads through their states.
type run[D any] struct {
	*Cache[D]
	ctx   context.Context
	steps Steps[D]
}

// attempt is a group of flights that have missed, on their way to the loader.
type attempt[D any] struct {
	flights []*Flight[D]
	// They stop waiting for other instances at giveUp. deadline is zero unless they are queued.
	giveUp, deadline time.Duration
}

func (r *run[D]) fork(flights []*Flight[D], next func([]*Flight[D])) {
	if len(flights) > 0 && !r.rt.Go(func() { next(flights) }) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.fail(flights, ErrStopped, func(*Flight[D]) bool { return true })
	}
}

// fail lands the chosen flights, and returns the others.
func (r *run[D]) fail(flights []*Flight[D], err error, chosen func(*Flight[D]) bool) []*Flight[D] {
	failed, rest := divide(flights, chosen)
	for _, f := range failed {
		r.steps.Fail(f, err)
		f.land()
	}
	return rest
}

// drop is for flights that are about to wait.
func (r *run[D]) drop(flights []*Flight[D]) []*Flight[D] {
	return r.fail(flights, ErrStopped, func(f *Flight[D]) bool { return f.abandoned() || r.ctx.Err() != nil })
}

func divide[D any](flights []*Flight[D], chosen func(*Flight[D]) bool) (yes, no []*Flight[D]) {
	if !slices.ContainsFunc(flights, chosen) {
		return nil, flights
	}
	for _, f := range flights {
		if chosen(f) {
			yes = append(yes, f)
		} else {
			no = append(no, f)
		}
	}
	return yes, no
}

// split groups the flights that have missed into calls of the loader.
func (r *run[D]) split(flights []*Flight[D]) {
	if len(flights) <= 1 {
		r.begin(flights)
		return
	}
	batched := r.steps.Batched()
	r.mu.Lock()
	apart, flights := divide(flights, func(f *Flight[D]) bool { return f.alone || (f.urgent && !batched) })
	for _, f := range flights {
		if !batched {
			f.state, f.release = heldBack, func() {
				if r.rt.Go(func() { r.begin([]*Flight[D]{f}) }) {
					f.state = queued
				}
			}
		}
	}
	r.mu.Unlock()
	for _, f := range apart {
		r.fork([]*Flight[D]{f}, r.begin)
	}
	if batched {
		r.begin(flights)
	} else {
		r.loadEach(flights)
	}
}

// loadEach works through flights that are held back, but for those that a loader has released.
func (r *run[D]) loadEach(flights []*Flight[D]) {
	taken, workers := 0, min(len(flights), singleLoads)
	next := func() (one []*Flight[D]) {
		r.mu.Lock()
		defer r.mu.Unlock()
		for ; len(one) == 0 && taken < len(flights); taken++ {
			if f := flights[taken]; f.state == heldBack {
				if f.state, one = queued, []*Flight[D]{f}; taken >= workers {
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

func (r *run[D]) begin(flights []*Flight[D]) {
	r.advance(attempt[D]{flights: flights, giveUp: r.rt.Now() + r.limits.FleetWait})
}

// advance lands an attempt's flights. Those that must wait while others can go on
// move to a goroutine of their own, so no key waits for another's sake.
func (r *run[D]) advance(a attempt[D]) {
	for len(a.flights) > 0 {
		if a.deadline == 0 {
			a.deadline = r.rt.Now() + r.limits.Timeout
		}
		if job := r.queue(&a); job != nil {
			busy, changed := r.lock(job, &a)
			if len(a.flights) > 0 {
				r.fork(changed, func(flights []*Flight[D]) {
					r.advance(attempt[D]{flights: r.steps.Read(r.ctx, flights), giveUp: a.giveUp})
				})
				r.fork(busy, func(flights []*Flight[D]) { r.advance(r.awaitFleet(flights, nil, a.giveUp)) })
				r.load(job, a)
				return
			}
			job.End()
			a = r.awaitFleet(busy, changed, a.giveUp)
		} else if len(a.flights) > 0 {
			a.flights = r.steps.Read(r.ctx, a.flights) // The load that they waited for may have stored a value.
		}
	}
}

// queue returns a job with a place, for the flights that it leaves in a. It
// returns nil if none is left, or if they have waited for their keys' running loads.
func (r *run[D]) queue(a *attempt[D]) *Job {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, f := range a.flights {
		f.state, f.job = queued, nil
	}
	behind, free := divide(a.flights, func(f *Flight[D]) bool { return f.behindItsKey() })
	if len(free) == 0 {
		for len(a.flights) > 0 && !slices.ContainsFunc(a.flights, func(f *Flight[D]) bool { return !f.behindItsKey() }) {
			r.waitInQueue(a, r.newWaker())
		}
		return nil
	}
	later := attempt[D]{behind, a.giveUp, a.deadline}
	if len(behind) > 0 && !r.rt.Go(func() { r.advance(later) }) {
		r.fail(behind, ErrStopped, func(*Flight[D]) bool { return true })
	}

	job, line := &Job{scheduler: r.Scheduler, places: &r.places}, &r.places.others
	for _, f := range free {
		if f.job = job; f.needed {
			line = &r.places.needed
		}
	}
	a.flights = free
	for job.ask(line); job.state == inLine && len(a.flights) > 0; {
		job.waker = r.newWaker()
		r.waitInQueue(a, job.waker)
	}
	if len(a.flights) == 0 {
		job.end()
		return nil
	}
	for _, f := range a.flights {
		f.state = locking
	}
	return job
}

// waitInQueue sleeps once, and lands the flights that can wait no longer.
func (r *run[D]) waitInQueue(a *attempt[D], w *waker) {
	if a.flights = r.drop(a.flights); len(a.flights) == 0 {
		return
	}
	for _, f := range a.flights {
		f.runner = w
	}
	r.sleep(r.ctx, w, a.deadline-r.rt.Now())
	late := r.rt.Now() >= a.deadline
	a.flights = r.fail(r.drop(a.flights), ErrNoRoom, func(*Flight[D]) bool { return late })
}

// lock leaves in a the flights that may load, and returns the others.
func (r *run[D]) lock(job *Job, a *attempt[D]) (busy, changed []*Flight[D]) {
	locks := r.steps.Lock(r.ctx, a.flights, r.rt.Now() >= a.giveUp)
	r.mu.Lock()
	defer r.mu.Unlock()
	var ready []*Flight[D]
	for i, f := range a.flights {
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
	a.flights, job.keys = ready, len(ready)
	return busy, changed
}

func (r *run[D]) load(job *Job, a attempt[D]) {
	r.steps.Load(r.ctx, job, a.flights, a.deadline-r.rt.Now())
	r.mu.Lock()
	for _, f := range a.flights {
		f.state = storing
	}
	r.mu.Unlock()
	refused := r.steps.Store(r.ctx, a.flights)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, f := range a.flights {
		if refused[i] {
			r.wasted.add(f.name, f.wasted+1, r.rt.Now()+r.limits.FleetWait)
		} else {
			r.wasted.forget(f.name)
		}
		f.land()
	}
}

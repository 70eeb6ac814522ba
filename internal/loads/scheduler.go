// Package loads decides when a key is loaded, and who waits for whom. It knows
// nothing of values or servers: a cache gives it [Steps], and a [Runtime] gives it
// time and goroutines, so that a simulator can run it too.
//
//   - A key has at most two running loads and one that is pending.
//   - A loader that waits for another load lends its slot under every cap.
//   - A real cycle fails at once. One that only a batch has made is broken.
//   - Work that would have to wait, and that nobody waits for, is dropped.
//
// A fetch is one attempt to get a key, from L2 or by a load. A job is one call of a
// loader, for one fetch or a batch of them, and takes a slot under the cache's cap.
//
// Read it in this order:
//
//	fetch.go    a fetch and its states
//	call.go     joining a fetch, and waiting for it
//	run.go      taking fetches through their states
//	fleet.go    waiting for another instance's load
//	slots.go    the cap on a cache's loads
//	cycles.go   which loader waits for which
package loads

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"
)

// Errors that end a fetch or refuse a call.
var (
	// ErrCycle refuses a loader that would wait for itself.
	ErrCycle = errors.New("the load would wait for itself")
	// ErrNoRoom ends a fetch that was still queued at its timeout.
	ErrNoRoom = errors.New("the load was still queued")
	// ErrStopped ends a fetch whose context has ended, or that nobody waits for.
	ErrStopped = errors.New("the load was stopped")
)

// Forever is a timeout that never comes.
const Forever = time.Duration(math.MaxInt64)

// Runtime is a clock and a way to run things at once.
type Runtime interface {
	// Now is the time since some fixed moment.
	Now() time.Duration
	// Go reports false if it can start nothing any more.
	Go(func()) bool
	NewSignal() Signal
}

// Signal fires at most once.
type Signal interface {
	Fire()
	// Wait reports whether it fired before the timeout, and before ctx ended.
	Wait(ctx context.Context, timeout time.Duration) bool
}

// Scheduler is shared by an instance's caches, since their loaders call each other.
type Scheduler struct {
	rt Runtime

	// mu guards the state of all caches, fetches and jobs. Nothing waits under it.
	mu sync.Mutex
	// searches numbers the searches for a cycle.
	searches uint64
}

// NewScheduler returns a scheduler without caches.
func NewScheduler(rt Runtime) *Scheduler { return &Scheduler{rt: rt} }

// Limits are a cache's.
type Limits struct {
	// Loads caps the calls of the loader, unless it is zero. Refreshes caps those that nobody waits for.
	Loads, Refreshes int
	// Timeout bounds a load with its time in the queue.
	Timeout time.Duration
	// FleetWait bounds the wait for other instances.
	FleetWait time.Duration
}

// Cache schedules the loads of one cache, whose fetches each carry a D.
type Cache[D any] struct {
	*Scheduler
	limits Limits

	// keys has those with a fetch.
	keys      map[string]*key[D]
	slots     slots
	refreshes int
	wasted    wastedLoads
}

// NewCache adds a cache to a scheduler.
func NewCache[D any](s *Scheduler, limits Limits) *Cache[D] {
	c := &Cache[D]{Scheduler: s, limits: limits, keys: make(map[string]*key[D])}
	if c.slots.limit = limits.Loads; limits.Loads == 0 {
		c.slots.limit = math.MaxInt
	}
	return c
}

// Refreshing returns how many refreshes are running.
func (c *Cache[D]) Refreshing() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.refreshes
}

// waker is a signal that may be fired again, under the scheduler's lock.
type waker struct {
	Signal
	fired bool
}

func (s *Scheduler) newWaker() *waker { return &waker{Signal: s.rt.NewSignal()} }

func (w *waker) wake() {
	if w != nil && !w.fired {
		w.fired = true
		w.Fire()
	}
}

// sleep gives up the lock until the waker fires, a time comes or ctx ends.
func (s *Scheduler) sleep(ctx context.Context, w *waker, timeout time.Duration) {
	s.mu.Unlock()
	defer s.mu.Lock()
	w.Wait(ctx, timeout)
}

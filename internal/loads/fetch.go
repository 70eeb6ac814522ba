package loads

import "slices"

// maxRunning leaves room for a new load beside one that an invalidation has
// overtaken, and bounds what a hot name costs the source.
const maxRunning = 2

type state uint8

// A fetch goes down this list, but from locking it may go back to reading, by
// way of waitingForFleet. Until it is loading, any caller may share it.
const (
	reading state = iota
	// heldBack is for a key of a large call that has no batch loader.
	heldBack
	// queued waits for one of the key's running loads to end, and then for a slot.
	queued
	locking
	waitingForFleet
	loading
	storing
	done
)

// Fetch is one attempt to get a key from L2 or the source, shared by its callers.
type Fetch[D any] struct {
	// Data belongs to whoever runs the fetch's steps and, once it has finished, to its callers.
	Data D
	fetch
	name  string
	cache *Cache[D]
}

// fetch is what the scheduler knows of one, whatever it carries.
type fetch struct {
	state state
	loads *runningLoads
	// job is set from when it asks for a slot.
	job *Job
	// breaksCycle is set if it breaks a cycle through a batch. It must wait neither for
	// that batch's fill lock nor for the key's other loads.
	breaksCycle bool
	// wasted counts the loads of the key in a row that stored nothing, here or elsewhere.
	wasted int

	// callers wait for it. needed is set once a loader is among them, and
	// urgent once that is another than its leader.
	callers        int
	needed, urgent bool
	// kept is set if it goes on without callers.
	kept    bool
	refresh *refresh
	// release starts it while it is held back.
	release func()
	// runner is set while whoever runs it is asleep.
	runner   *waker
	finished Signal
}

// runningLoads has the jobs of a key's fetches that are loading or storing.
type runningLoads struct {
	running []*Job
}

type key[D any] struct {
	runningLoads
	// fetches are in the order of their making.
	fetches []*Fetch[D]
}

// refresh is one slot under the cap on refreshes.
type refresh struct{ fetches int }

func (f *fetch) started() bool { return f.state >= loading }

func (f *fetch) abandoned() bool { return f.callers == 0 && !f.kept }

// behindItsKey reports whether it must wait for one of the key's running loads.
func (f *fetch) behindItsKey() bool { return !f.breaksCycle && len(f.loads.running) >= maxRunning }

// BreaksCycle reports whether the fetch must do without the fill lock.
func (f *Fetch[D]) BreaksCycle() bool { return f.breaksCycle }

func (c *Cache[D]) newFetch(name string, data D) *Fetch[D] {
	k := c.keys[name]
	if k == nil {
		k = &key[D]{}
		c.keys[name] = k
	}
	f := &Fetch[D]{Data: data, name: name, cache: c, fetch: fetch{loads: &k.runningLoads, finished: c.rt.NewSignal()}}
	k.fetches = append(k.fetches, f)
	return f
}

// Finish ends the fetch, and hands its data to its callers.
func (f *Fetch[D]) Finish() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.finish()
}

func (f *Fetch[D]) finish() {
	c := f.cache
	k := c.keys[f.name]
	if f.started() {
		k.running = slices.DeleteFunc(k.running, func(j *Job) bool { return j == f.job })
	}
	if k.fetches = slices.DeleteFunc(k.fetches, func(g *Fetch[D]) bool { return g == f }); len(k.fetches) == 0 {
		delete(c.keys, f.name)
	}
	for _, g := range k.fetches {
		if g.state == queued && g.job == nil {
			g.runner.wake()
		}
	}
	if r := f.refresh; r != nil {
		if r.fetches--; r.fetches == 0 {
			c.refreshes--
		}
	}
	f.state = done
	f.finished.Fire()
}

// Keep lets the fetch go on when its callers have left.
func (f *Fetch[D]) Keep() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.kept = true
}

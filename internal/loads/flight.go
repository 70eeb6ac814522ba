package loads

import "slices"

// maxRunning leaves room for a new load beside one that an invalidation has
// overtaken, and bounds what a hot name costs the source.
const maxRunning = 2

type state uint8

// A flight goes down this list, but from locking it may go back to reading, by
// way of waitingForFleet. Until it is loading, any caller may share it.
const (
	reading state = iota
	// heldBack is for a key of a large call that has no batch loader.
	heldBack
	// queued waits for one of the key's running loads to end, and then for a place.
	queued
	locking
	waitingForFleet
	loading
	storing
	done
)

// Flight is one attempt to get a key from L2 or the source, shared by its callers.
type Flight[D any] struct {
	// Data belongs to whoever runs the flight's steps and, once it has landed, to its callers.
	Data D
	flight
	name  string
	cache *Cache[D]
}

// flight is what the scheduler knows of one, whatever it carries.
type flight struct {
	state state
	loads *keyLoads
	// job is set from when it asks for a place.
	job *Job
	// alone is set if it breaks a cycle through a batch. It must wait neither for
	// that batch's fill lock nor for the key's other loads.
	alone bool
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
	runner *waker
	landed Signal
}

// keyLoads has the jobs of a key's flights that are loading or storing.
type keyLoads struct {
	running []*Job
}

type key[D any] struct {
	keyLoads
	// flights are in the order of their making.
	flights []*Flight[D]
}

// refresh is one place under the cap on refreshes.
type refresh struct{ flights int }

func (f *flight) started() bool { return f.state >= loading }

func (f *flight) abandoned() bool { return f.callers == 0 && !f.kept }

// behindItsKey reports whether it must wait for one of the key's running loads.
func (f *flight) behindItsKey() bool { return !f.alone && len(f.loads.running) >= maxRunning }

// Alone reports whether the flight must do without the fill lock.
func (f *Flight[D]) Alone() bool { return f.alone }

func (c *Cache[D]) newFlight(name string, data D) *Flight[D] {
	k := c.keys[name]
	if k == nil {
		k = &key[D]{}
		c.keys[name] = k
	}
	f := &Flight[D]{Data: data, name: name, cache: c, flight: flight{loads: &k.keyLoads, landed: c.rt.NewSignal()}}
	k.flights = append(k.flights, f)
	return f
}

// Land ends the flight, and hands its data to its callers.
func (f *Flight[D]) Land() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.land()
}

func (f *Flight[D]) land() {
	c := f.cache
	k := c.keys[f.name]
	if f.started() {
		k.running = slices.DeleteFunc(k.running, func(j *Job) bool { return j == f.job })
	}
	if k.flights = slices.DeleteFunc(k.flights, func(g *Flight[D]) bool { return g == f }); len(k.flights) == 0 {
		delete(c.keys, f.name)
	}
	for _, g := range k.flights {
		if g.state == queued && g.job == nil {
			g.runner.wake()
		}
	}
	if r := f.refresh; r != nil {
		if r.flights--; r.flights == 0 {
			c.refreshes--
		}
	}
	f.state = done
	f.landed.Fire()
}

// Keep lets the flight go on when its callers have left.
func (f *Flight[D]) Keep() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.kept = true
}

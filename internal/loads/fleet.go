package loads

import "time"

const (
	// A waiter looks at the locks at these bounds, doubling from one to the other.
	firstPoll, slowestPoll = time.Millisecond, 32 * time.Millisecond

	// maxWasted is how many loads of a key may store nothing before nobody waits
	// for the next. After only one, the fleet would stampede on every race.
	maxWasted = 2
	// maxWastedKeys bounds the memory of such keys. Forgetting costs only a wait.
	maxWastedKeys = 4096
)

func (f *fetch) waitsFor(lock Lock) bool { return lock == Busy || (lock == Blocked && !f.needed) }

// awaitFleet waits until some of the busy fetches need to wait no longer, and
// returns those of them that L2 cannot answer. The changed ones need not wait.
func (r *run[D]) awaitFleet(busy, changed []*Fetch[D], giveUp time.Duration) attempt[D] {
	for pause := firstPoll; len(busy) > 0 && len(changed) == 0; pause = min(2*pause, slowestPoll) {
		r.rt.NewSignal().Wait(r.ctx, pause)
		r.mu.Lock()
		busy = r.drop(busy)
		r.mu.Unlock()
		if r.rt.Now() >= giveUp {
			busy, changed = nil, busy
		} else if len(busy) > 0 {
			watched, locks := busy, r.steps.Watch(r.ctx, busy)
			busy = nil
			r.mu.Lock()
			for i, f := range watched {
				if f.waitsFor(locks[i]) {
					busy = append(busy, f)
				} else if changed = append(changed, f); locks[i] == Changed {
					f.wasted++ // It counts only if the read misses.
				}
			}
			r.mu.Unlock()
		}
	}
	r.fork(busy, func(fetches []*Fetch[D]) { r.advance(r.awaitFleet(fetches, nil, giveUp)) })
	r.mu.Lock()
	for _, f := range changed {
		f.state = reading
	}
	r.mu.Unlock()
	return attempt[D]{fetches: r.steps.Read(r.ctx, changed), giveUp: giveUp}
}

// wastedLoads has the keys whose last loads on this instance were refused.
type wastedLoads struct{ keys map[string]wastedKey }

type wastedKey struct {
	loads int
	until time.Duration
}

func (w *wastedLoads) of(name string, now time.Duration) int {
	if k := w.keys[name]; now < k.until {
		return k.loads
	}
	return 0
}

func (w *wastedLoads) add(name string, loads int, until time.Duration) {
	if w.keys == nil || len(w.keys) >= maxWastedKeys {
		w.keys = make(map[string]wastedKey)
	}
	w.keys[name] = wastedKey{min(loads, maxWasted), until}
}

func (w *wastedLoads) forget(name string) { delete(w.keys, name) }

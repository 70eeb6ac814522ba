package knell

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/l2"
)

const (
	// lockTTL is what a dead holder costs. A live one extends it every lockBeat.
	lockTTL  = 1500 * time.Millisecond
	lockBeat = lockTTL / 3

	// A waiter polls the lock at these bounds, doubling from one to the other.
	firstPoll, slowestPoll = time.Millisecond, 32 * time.Millisecond

	// singleLoads is how many keys of one GetMany are loaded at once without LoadMany.
	singleLoads = 16
)

// fly takes flights from L2, through the fill lock, to the source.
func (c *Cache[K, V]) fly(ctx context.Context, flights []*flight[K, V], src source[K, V]) {
	flights = c.consult(ctx, flights)
	if len(flights) <= 1 || src.many != nil || src.none() {
		c.contend(ctx, flights, src)
		return
	}
	var each errgroup.Group
	each.SetLimit(singleLoads)
	for _, f := range flights {
		each.Go(func() error {
			c.contend(ctx, []*flight[K, V]{f}, src)
			return nil
		})
	}
	_ = each.Wait() // Errors go to the flights.
}

// consult lands the flights that a tier can answer, and returns the others.
func (c *Cache[K, V]) consult(ctx context.Context, flights []*flight[K, V]) (open []*flight[K, V]) {
	asking, queries := make([]*flight[K, V], 0, 1), make([]l2.Query, 0, 1)
	for _, f := range flights {
		if f.readOK {
			open = append(open, f)
			continue
		}
		// An earlier flight may have landed since the caller looked.
		if found := c.residentNow(f.ref); found != nil && !found.stale && c.suits(f, found) {
			c.land(f, found)
		} else if c.shared {
			asking, queries = append(asking, f), append(queries, c.query(f.ref))
		} else {
			open = append(open, f)
		}
	}
	c.in.ReadAll(ctx, queries, func(i int, read instance.Read, err error) {
		f := asking[i]
		// If only the leader gave up, the flight's own goroutine reads again.
		if f.read, f.readOK = nil, ctx.Err() == nil; err != nil {
			open = append(open, f)
			return
		}
		f.read, f.readOK = &read, true
		found := c.take(f.ref, &read)
		if found != nil && c.suits(f, found) {
			c.land(f, found)
			return
		}
		f.stale.Store(found)
		open = append(open, f)
	})
	return open
}

func (c *Cache[K, V]) suits(f *flight[K, V], found *result[V]) bool {
	ok, due := c.ready(found)
	return ok && (!f.refresh || !due)
}

// query guesses an entry's tags from a dead copy in L1, which can save a round trip.
func (c *Cache[K, V]) query(r ref[K]) l2.Query {
	q := l2.Query{Key: r.name}
	if old := c.store.Find(r.id); old != nil {
		q.Tags = old.Tags()
	}
	return q
}

// contend loads the flights whose fill locks it gets, and waits for the holders
// of the others. It never waits with a lock that it has not started to use, so
// instances that want overlapping batches cannot block each other.
func (c *Cache[K, V]) contend(ctx context.Context, flights []*flight[K, V], src source[K, V]) {
	var loads sync.WaitGroup
	defer loads.Wait()
	giveUp := time.Now().Add(c.opts.FleetWait)
	for pause, first := firstPoll, true; len(flights) > 0; first = false {
		flights = slices.DeleteFunc(flights, func(f *flight[K, V]) bool { return c.turnAway(ctx, f, src) })
		ready, waiting, busy := c.lock(ctx, flights, time.Now().After(giveUp))
		if len(waiting) == 0 {
			c.load(ctx, ready, src)
			return
		}
		if len(ready) > 0 {
			loads.Go(func() { c.load(ctx, ready, src) })
		}
		if first {
			c.counts.lockWaits.Add(int64(busy))
		}
		if busy == len(waiting) {
			poll.Sleep(ctx, pause-rand.N(pause/4))
			pause = min(2*pause, slowestPoll)
		}
		flights = c.consult(ctx, waiting)
	}
}

// turnAway fails a flight that must not reach the source.
func (c *Cache[K, V]) turnAway(ctx context.Context, f *flight[K, V], src source[K, V]) bool {
	var err error
	switch {
	case ctx.Err() != nil:
		err = ErrClosed
	case src.none():
		err = errNoLoader
	default:
		f.hold.Release()
		f.hold = c.guard.Hold(f.partition, c.opts.LoadTimeout)
		f.ticket = c.guard.Begin(f.partition)
		if err = c.cooldowns.Check(f.id); err == nil {
			return false
		}
		c.counts.cooldownHits.Add(1)
	}
	c.fail(f, err)
	return true
}

// cleared is a flight that may load.
type cleared[K comparable, V any] struct {
	*flight[K, V]
	*progress
}

// lock tries the flights' fill locks. Safety never rests on them, so a flight
// that cannot ask for its lock just loads. busy counts the waiting flights whose
// locks are held; the others found a new entry.
func (c *Cache[K, V]) lock(ctx context.Context, flights []*flight[K, V], force bool) (ready []cleared[K, V], waiting []*flight[K, V], busy int) {
	attempts := make([]cleared[K, V], len(flights))
	calls := make([]instance.Call[l2.Locked], len(flights))
	for i, f := range flights {
		attempts[i] = cleared[K, V]{f, &progress{writer: instance.NewWriter()}}
		if attempts[i].locked = f.read != nil && !f.read.Doubted && c.opts.FleetWait > 0; attempts[i].locked {
			calls[i] = c.in.Lock(f.name, attempts[i].writer, f.read, lockTTL, force)
		}
	}
	for i, a := range attempts {
		if a.read != nil {
			// The claim must be a head read before the load, which any earlier one is.
			a.claim = a.read.Head.Claim()
		}
		if a.locked {
			got, err := calls[i].Wait(ctx)
			switch {
			case err != nil:
			case got.Status == l2.Held:
				a.claim = got.Head.Claim()
			case got.Status == l2.Changed && force:
				a.read, a.locked = nil, false
			case got.Status == l2.Changed:
				a.readOK = false
				waiting = append(waiting, a.flight)
				continue
			default:
				waiting, busy = append(waiting, a.flight), busy+1
				continue
			}
		}
		a.ticket = a.ticket.Reach(a.claim.Position)
		ready = append(ready, a)
	}
	return ready, waiting, busy
}

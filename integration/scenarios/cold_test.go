package scenarios

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
)

const coldKeys = 40

// joinCold returns an instance that has found nothing in L2 for a while, and counts its reads of entries there.
func (f *fleet) joinCold(setups ...setup) (*node, *atomic.Int64) {
	var reads atomic.Int64
	n := f.join(append(setups, beforeRedis(func(cmd redis.Cmder) {
		if cmd.Name() == "mget" && strings.Contains(cmd.String(), ":e:") {
			reads.Add(1)
		}
	}))...)
	f.warm(n, coldKeys)
	reads.Store(0)
	return n, &reads
}

func TestColdCacheGoesStraightToTheLock(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, reads := f.joinCold()
	f.db.put(100, "new")
	a.expect(100, "new", knell.FromLoader)
	equal(t, "reads of L2", reads.Load(), 0)
	f.join().expect(100, "new", knell.FromL2)
}

func TestColdCacheFindsWhatL2Has(t *testing.T) {
	t.Parallel()
	for _, wait := range []time.Duration{time.Nanosecond, time.Hour, -1} {
		f := newFleet(t)
		a, reads := f.joinCold(withOptions(func(o *knell.Options[int, string]) { o.FleetWait = wait }))
		f.db.put(100, "stored")
		f.db.put(101, "new")
		f.join().expect(100, "stored", knell.FromLoader)
		a.expect(100, "stored", knell.FromL2)
		a.expect(101, "new", knell.FromLoader)
		equal(t, "reads of L2", reads.Load(), 2)
	}
}

func TestColdCacheWaitsForAnothersLoad(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, _ := f.joinCold(withOptions(func(o *knell.Options[int, string]) { o.FleetWait = time.Hour }))
	f.db.put(100, "once")
	g := f.db.hold(t, 100)
	holder := f.join().start(100)
	g.await()
	waiter := a.start(100)
	a.until("the wait for the lock", func(s knell.Stats) bool { return s.Caches["product"].LockWaits == 1 })
	g.open()
	holder.expect("once")
	waiter.expect("once")
	equal(t, "loads", f.db.loads.Load(), coldKeys+1)
}

func TestColdCacheStoresNothingThatWasOvertaken(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, _ := f.joinCold(withoutNATS)
	b := f.join()
	f.db.put(100, "old", "brand:7")
	g := f.db.hold(t, 100)
	read := a.start(100)
	g.await()
	f.db.put(100, "new", "brand:7")
	must(t, b.client.InvalidateTags(f.ctx, "brand:7"))
	g.open()
	read.expect("old")
	b.expect(100, "new", knell.FromLoader)
	a.expect(100, "new", knell.FromL2)
}

package scenarios

import (
	"io"
	"testing"
	"time"

	"github.com/knell/knell"
)

func TestColdCacheReadsL2IfTheLockFails(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, _ := f.joinCold()
	f.db.put(100, "stored")
	f.join().expect(100, "stored", knell.FromLoader)
	a.redis.on(f.script("lock"), func(func() error) error { return io.EOF })
	a.expect(100, "stored", knell.FromL2)
}

func TestColdCacheDoesNotWaitForItsOwnLostLock(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, _ := f.joinCold(withOptions(func(o *knell.Options[int, string]) { o.FleetWait = time.Hour }))
	f.db.put(100, "new")
	a.redis.on(f.script("lock"), func(send func() error) error {
		must(t, send())
		// Only a release can end it now.
		locks := f.rdb.Keys(f.ctx, testPrefix+"l:*100").Val()
		equal(t, "locks", len(locks), 1)
		must(t, f.rdb.Persist(f.ctx, locks[0]).Err())
		return io.EOF
	})
	a.expect(100, "new", knell.FromLoader)
	f.join().expect(100, "new", knell.FromL2)
}

// Without INFO, such a head is all that reveals a failover.
func TestColdCacheNoticesAHeadThatWentBack(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, _ := f.joinCold(withoutNATS)
	head := f.rdb.Get(f.ctx, testPrefix+"head").Val()
	must(t, a.Invalidate(f.ctx, 0))
	must(t, f.rdb.Set(f.ctx, testPrefix+"head", head, 0).Err())
	f.db.put(100, "new")
	a.expect(100, "new", knell.FromLoader)
	a.expect(100, "new", knell.FromL1)
}

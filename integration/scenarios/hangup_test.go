package scenarios

import (
	"io"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestTwoHangUpsOnAnInvalidationClearNothing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.warm(a, 2)
	for range 2 {
		a.redis.on(f.script("invalidate"), func(func() error) error { return io.EOF })
	}
	f.db.put(0, "new")
	must(t, a.Invalidate(f.ctx, 0))
	testenv.EventuallyNoError(t, "the invalidation to be committed", func() error { return a.client.Sync(f.ctx) })
	b := f.join()
	b.expect(0, "new", knell.FromLoader)
	b.expect(1, "old", knell.FromL2)
}

func TestInvalidationThatIsAlwaysHungUpOnHoldsAsAClear(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, invalidates := f.join(), f.script("invalidate")
	f.warm(a, 1)
	named := func(cmd redis.Cmder) bool { return invalidates(cmd) && strings.Contains(cmd.String(), ":e:") }
	for range 100 {
		a.redis.on(named, func(func() error) error { return io.EOF })
	}
	f.db.put(0, "new")
	must(t, a.Invalidate(f.ctx, 0))
	testenv.EventuallyNoError(t, "the clear to be committed", func() error { return a.client.Sync(f.ctx) })
	equal(t, "entries that were not removed by name", f.rdb.Exists(f.ctx, f.rdb.Keys(f.ctx, testPrefix+"e:*").Val()...).Val(), 1)
	f.join().expect(0, "new", knell.FromLoader)
}

package scenarios

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

const rereadKeys = 100

// countReads counts the instance's plain reads and its reads of the head.
func (f *fleet) countReads(reads *atomic.Int64) setup {
	renews := f.script("renew")
	return beforeRedis(func(cmd redis.Cmder) {
		if cmd.Name() == "mget" || renews(cmd) {
			reads.Add(1)
		}
	})
}

func TestGetManyReadsAgainAllAtOnceInANewEpoch(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var reads atomic.Int64
	a := f.join(f.countReads(&reads))
	for key := range rereadKeys {
		f.db.put(key, "loaded")
	}
	must(t, f.rdb.FlushAll(f.ctx).Err())
	reads.Store(0)
	a.expectAll(rereadKeys, "loaded")
	atMost(t, "reads", reads.Load(), 10)
}

// A wait of half a second for each key would take longer than the test may.
func TestGetManyWaitsOnceForARequestWhoseCommitIsStuck(t *testing.T) {
	f := newFleet(t)
	// A busy machine can make the first renewal outlast so short a lease.
	short := withConfig(func(cfg *knell.Config) { cfg.MaxStaleness, cfg.StartDegraded = 2*time.Second, true })
	writer := f.join(short, withoutNATS)
	for key := range rereadKeys {
		must(t, writer.Set(f.ctx, key, "old", knell.WithTags("brand:7")))
		f.db.put(key, "new", "brand:7")
	}
	a := f.join(short, hourTimeout)
	testenv.EventuallyNoError(t, "a lease", func() error { return a.client.Sync(f.ctx) })

	commit := a.redis.holdRequest(t, f.script("invalidate"))
	defer commit.open()
	must(t, f.publisher().InvalidateTags(f.ctx, "brand:7"))
	commit.await()
	a.expectAll(rereadKeys, "new")
}

package scenarios

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestAHotTagCostsTwoLoadsAtOnce(t *testing.T) {
	t.Parallel()
	virtually(t, func(t *testing.T, client *knell.Client) {
		var version atomic.Int64
		var loading peak
		c := intCache(t, client, "hot", knell.Options[int, int]{Load: func(ctx context.Context, _ int) (int, error) {
			knell.Tag(ctx, "hot")
			read := version.Load()
			loading.during(time.Second)
			return int(read), nil
		}})
		var reads sync.WaitGroup
		for want := range 300 {
			version.Store(int64(want))
			must(t, client.InvalidateTags(t.Context(), "hot"))
			reads.Go(func() {
				began := time.Now()
				if got, err := c.Get(t.Context(), 1); err != nil || got < want || time.Since(began) > 3*time.Second {
					t.Errorf("got version %d and error %v after %v, want at least %d within three loads", got, err, time.Since(began), want)
				}
			})
			time.Sleep(10 * time.Millisecond)
		}
		reads.Wait()
		equal(t, "loads at once", loading.most.Load(), 2)
	})
}

func TestWaitersGiveUpOnHoldersThatStoreNothing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n, lock := f.join(withOptions(func(o *knell.Options[int, string]) { o.FleetWait = time.Hour })), f.script("lock")
	f.db.put(1, "one")
	// Each holder hands the lock to the next, and none stores a value.
	f.holdLock(n, 1, 1)
	waiter := n.start(1)
	n.until("the waiter to find the lock busy", func(s knell.Stats) bool { return s.Caches["product"].LockWaits == 1 })
	for holder := 2; holder <= 3; holder++ {
		tried := n.redis.holdReply(t, lock)
		f.holdLock(n, 1, holder)
		tried.await()
		equal(t, "loads so far", f.db.loads.Load(), 0)
		tried.open()
	}
	waiter.expect("one")
}

func TestWaitersWatchLocksWithoutScripts(t *testing.T) {
	t.Parallel()
	const keys = 500
	f := newFleet(t)
	var tries, looks atomic.Int64
	lock := f.script("lock")
	n := f.join(withOptions(func(o *knell.Options[int, string]) {
		o.FleetWait, o.LoadMany = time.Hour, func(_ context.Context, ids []int) (map[int]string, error) {
			rows := make(map[int]string)
			for _, id := range ids {
				rows[id] = "row"
			}
			return rows, nil
		}
	}), beforeRedis(func(cmd redis.Cmder) {
		if lock(cmd) {
			for _, arg := range cmd.Args() {
				if strings.HasPrefix(fmt.Sprint(arg), testPrefix+"l:") {
					tries.Add(1)
				}
			}
		} else if cmd.Name() == "mget" && strings.HasPrefix(fmt.Sprint(cmd.Args()[1]), testPrefix+"l:") {
			looks.Add(int64(len(cmd.Args()) - 1))
		}
	}))
	var locks []string
	for key := range keys {
		locks = append(locks, f.holdLock(n, key, 1))
	}
	var read sync.WaitGroup
	read.Go(func() {
		if rows, err := n.GetMany(f.ctx, upTo(keys)...); err != nil || len(rows) != keys {
			t.Errorf("got %d rows and error %v", len(rows), err)
		}
	})
	testenv.Eventually(t, "ten looks at each lock", func() bool { return looks.Load() >= 10*keys })
	equal(t, "locks that scripts tried", tries.Load(), keys)
	must(t, f.rdb.Del(f.ctx, locks...).Err())
	read.Wait()
}

// holdLock takes a key's fill lock for a holder that never stores, and returns the lock's name.
func (f *fleet) holdLock(in *node, key, holder int) string {
	name := fmt.Sprint(testPrefix, "l:product:", key)
	must(f.t, f.rdb.Set(f.ctx, name, fmt.Sprintf("%016x %v 0", holder, in.in.Guard.Begin(0).Epoch), time.Hour).Err())
	return name
}

func TestALoadThatExpireOvertookIsStoredAsStale(t *testing.T) {
	t.Parallel()
	stale := withOptions(func(o *knell.Options[int, string]) { o.StaleWhileRevalidate = time.Hour })
	local := withOptions(func(o *knell.Options[int, string]) { o.LocalOnly = true })
	for name, setups := range map[string][]setup{"shared": {stale}, "unheard": {stale, withoutNATS}, "LocalOnly": {stale, local}} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			n, peer := f.join(setups...), f.join(stale)
			f.db.put(1, "v0", "hot")
			n.expect(1, "v0")
			must(t, n.client.ExpireTags(f.ctx, "hot"))
			for version := 1; version <= 3; version++ {
				f.db.put(1, fmt.Sprint("v", version), "hot")
				refresh := f.db.hold(t, 1)
				item, err := n.GetItem(f.ctx, 1)
				must(t, err)
				equal(t, "value", item.Value, fmt.Sprint("v", version-1))
				equal(t, "stale", item.Stale, true)
				refresh.await()
				must(t, peer.client.ExpireTags(f.ctx, "hot"))
				if name != "unheard" {
					n.sync()
				}
				refresh.open()
				n.idle()
			}
			if name != "LocalOnly" {
				item, err := peer.Peek(f.ctx, 1)
				must(t, err)
				equal(t, "the peer's value", item.Value, "v3")
				equal(t, "stale for the peer", item.Stale, true)
			}

			// An invalidation among the expiries still refuses the load.
			refresh := f.db.hold(t, 1)
			n.get(1)
			refresh.await()
			must(t, peer.client.InvalidateTags(f.ctx, "hot"))
			must(t, peer.client.ExpireTags(f.ctx, "hot"))
			refresh.open()
			n.idle()
			n.sync()
			for _, reader := range []*node{n, peer} {
				_, err := reader.Peek(f.ctx, 1)
				wantErr(t, err, knell.ErrMiss)
			}
		})
	}
}

package knell

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/testkit/testenv"
)

func TestAHotTagCostsTwoLoadsAtOnce(t *testing.T) {
	virtually(t, func(t *testing.T, client *Client) {
		var version atomic.Int64
		var loading peak
		c := intCache(t, client, "hot", Options[int, int]{Load: func(ctx context.Context, _ int) (int, error) {
			Tag(ctx, "hot")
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
	f := newFleet(t)
	var looks atomic.Int64
	n := f.join(withOptions(func(o *Options[int, string]) { o.FleetWait = time.Hour }), beforeRedis(func(cmd redis.Cmder) {
		if cmd.Name() == "evalsha" && cmd.Args()[len(cmd.Args())-2] == lockTTL.Milliseconds() {
			looks.Add(1)
		}
	}))
	f.db.put(1, "one")
	_, err := n.Peek(f.ctx, 1)
	wantErr(t, err, ErrMiss)
	// Each holder hands the lock to the next, and none stores a value.
	hold := func(holder int) {
		lock := fmt.Sprintf("%016x %v 0", holder, n.guard.Begin(0).Epoch)
		must(t, f.rdb.Set(f.ctx, testPrefix+"l:product:1", lock, time.Hour).Err())
	}
	hold(1)
	waiter := n.start(1)
	n.until("the waiter to find the lock busy", func(s Stats) bool { return s.Caches["product"].LockWaits == 1 })
	seen := looks.Load()
	second := n.redis.holdReply(t, f.script("lock"))
	hold(2)
	second.await()
	equal(t, "loads after one holder", f.db.loads.Load(), 0)
	hold(3)
	second.open()
	waiter.expect("one")
	equal(t, "further tries of the lock", looks.Load()-seen, 2)
}

func TestWaitersWatchLocksWithoutScripts(t *testing.T) {
	const keys, instances = 500, 4
	f := newFleet(t)
	var scripts, watches atomic.Int64
	slow := newGate(t)
	var nodes []*node
	for range instances {
		nodes = append(nodes, f.join(withOptions(func(o *Options[int, string]) {
			o.FleetWait, o.LoadMany = time.Hour, func(_ context.Context, ids []int) (map[int]string, error) {
				slow.pass()
				rows := make(map[int]string)
				for _, id := range ids {
					rows[id] = "row"
				}
				return rows, nil
			}
		}), beforeRedis(func(cmd redis.Cmder) {
			// The holder's extensions depend on how long the test takes.
			if cmd.Name() == "evalsha" && cmd.Args()[len(cmd.Args())-1] != lockTTL.Milliseconds() {
				scripts.Add(1)
			} else if cmd.Name() == "mget" && len(cmd.Args()) > 1 && fmt.Sprint(cmd.Args()[1])[len(testPrefix)] == 'l' {
				watches.Add(1)
			}
		})))
	}
	f.script("lock")
	f.script("fill")
	scripts.Store(0)
	var reads sync.WaitGroup
	for i, n := range nodes {
		reads.Go(func() {
			if rows, err := n.GetMany(f.ctx, upTo(keys)...); err != nil || len(rows) != keys {
				t.Errorf("got %d rows and error %v", len(rows), err)
			}
		})
		if i == 0 {
			slow.await()
		}
	}
	testenv.Eventually(t, "the waiters to look many times", func() bool { return watches.Load() > 20*instances })
	slow.open()
	reads.Wait()
	atMost(t, "scripts", scripts.Load(), 2*keys*instances)
}

func TestALoadThatExpireOvertookIsStoredAsStale(t *testing.T) {
	stale := withOptions(func(o *Options[int, string]) { o.StaleWhileRevalidate = time.Hour })
	local := withOptions(func(o *Options[int, string]) { o.LocalOnly = true })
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
				wantErr(t, err, ErrMiss)
			}
		})
	}
}

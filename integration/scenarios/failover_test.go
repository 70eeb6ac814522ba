package scenarios

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestRestartFromAnOldSnapshot(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{
		"replication id":   nil,
		"INFO denied, lag": strings.Fields("--user default on nopass ~* &* +@all -info"),
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, args...)
			a := f.join()
			f.db.put(1, "old")
			a.expect(1, "old")
			must(t, f.rdb.Save(f.ctx).Err())
			f.db.put(1, "new")
			must(t, a.Invalidate(f.ctx, 1))

			must(t, f.redis.Kill())
			must(t, f.redis.Restart(f.ctx, embedded.KeepData))
			equal(t, "entries restored", f.rdb.Exists(f.ctx, testPrefix+"e:product:1").Val(), 1)
			if args == nil {
				// One that never saw the invalidation has only the replication id to go by.
				f.join(withoutNATS).expect(1, "new", knell.FromLoader)
			}
			a.expect(1, "new")
			a.healRedis()
			a.expect(1, "new")
			equal(t, "epoch changes", a.client.Stats().EpochChanges, 1)
		})
	}
}

// replica starts a replica of the fleet's Redis, and returns once it is in step.
func (f *fleet) replica() (*testenv.RedisServer, *redis.Client) {
	host, port, err := net.SplitHostPort(f.redis.Addr())
	must(f.t, err)
	must(f.t, f.rdb.ConfigSet(f.ctx, "repl-diskless-sync-delay", "0").Err())
	server := testenv.Redis(f.t, "--replicaof", host, port)
	testenv.Eventually(f.t, "the replica to attach", func() bool {
		return strings.Contains(f.rdb.Info(f.ctx, "replication").Val(), "state=online")
	})
	return server, server.Client(f.t)
}

func TestWaitReplicas(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	server, replica := f.replica()
	waits := func(timeout time.Duration) setup {
		return withConfig(func(cfg *knell.Config) { cfg.WaitReplicas, cfg.Timeout = 1, timeout })
	}
	a := f.join(waits(testenv.Patience))
	must(t, a.Set(f.ctx, 1, "set"))
	equal(t, "entries on the replica", replica.Exists(f.ctx, testPrefix+"e:product:1").Val(), 1)
	must(t, a.Invalidate(f.ctx, 1))
	equal(t, "entries on the replica", replica.Exists(f.ctx, testPrefix+"e:product:1").Val(), 0)

	must(t, server.Pause())
	wantErr(t, f.join(waits(3*time.Second)).Invalidate(f.ctx, 1), knell.ErrNotReplicated)
	must(t, server.Resume())
}

func TestWaitReplicasOnCluster(t *testing.T) {
	t.Parallel()
	ctx, rdb := testenv.Context(t), testenv.RedisCluster(t, 1).Client(t)
	open := func(replicas int, timeout time.Duration) *knell.Client {
		client, err := knell.Open(ctx, knell.Config{Redis: rdb, Namespace: testNamespace, MaxStaleness: testStaleness, WaitReplicas: replicas, Timeout: timeout})
		must(t, err)
		t.Cleanup(func() { _ = client.Close() })
		return client
	}
	// A tag is committed to every partition, and so on every shard.
	must(t, open(1, testenv.Patience).InvalidateTags(ctx, "brand:7"))
	var logged atomic.Int64
	must(t, rdb.ForEachSlave(ctx, func(ctx context.Context, replica *redis.Client) error {
		logs, err := replica.Keys(ctx, "knell:*:log").Result()
		logged.Add(int64(len(logs)))
		return err
	}))
	equal(t, "partitions whose log is on a replica", logged.Load(), 16)
	wantErr(t, open(2, 3*time.Second).InvalidateKeys(ctx, "product:1"), knell.ErrNotReplicated)
}

func TestInstanceLeftOnTheOldPrimary(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	_, promoted := f.replica()
	left := f.join()
	f.db.put(1, "old")
	f.db.put(2, "old")
	left.expect(1, "old")
	left.expect(2, "old")
	testenv.Eventually(t, "the replica to have both entries", func() bool { return promoted.Exists(f.ctx, testPrefix+"e:product:2").Val() == 1 })
	must(t, promoted.Do(f.ctx, "REPLICAOF", "NO", "ONE").Err())

	// It has not heard of the failover, and commits to the old primary a write
	// that the new one has cached already.
	left.cutNATS()
	moved := f.join(withConfig(func(cfg *knell.Config) { cfg.Redis = promoted }))
	moved.expect(1, "old", knell.FromLoader)
	f.db.put(1, "new")
	must(t, left.Invalidate(f.ctx, 1))
	f.db.put(2, "new")
	must(t, moved.Invalidate(f.ctx, 2))

	left.healNATS()
	testenv.Eventually(t, "the old primary to be avoided", func() bool {
		_ = left.client.Sync(f.ctx)
		return left.client.Stats().State == knell.RedisDown
	})
	testenv.Eventually(t, "the write to be relayed", func() bool { return moved.get(1) == "new" })
	moved.sync()
	f.join(withoutNATS, withConfig(func(cfg *knell.Config) { cfg.Redis = promoted })).expect(1, "new")
	left.syncStream()
	left.expect(2, "new", knell.FromLoader)

	// Neither does an instance that starts on the old primary believe it.
	late := f.join(withConfig(func(cfg *knell.Config) { cfg.StartDegraded = true }))
	late.expect(2, "new", knell.FromLoader)
}

// The reader has cached a value on the new primary, and is cut from the bus
// while the sender invalidates it on the old one and then moves too.
func TestInvalidationTakenByTheOldPrimaryIsNotReportedAsCommitted(t *testing.T) {
	t.Parallel()
	for name, invalidate := range map[string]func(*fleet, *node) error{
		"event":   func(f *fleet, n *node) error { return n.Invalidate(f.ctx, 1) },
		"request": func(f *fleet, _ *node) error { return f.publisher().InvalidateKeys(f.ctx, "product:1") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			sender, reader := f.join(), f.join()
			promoted := testenv.Redis(t).Client(t)
			must(t, promoted.Set(f.ctx, testPrefix+"head", f.rdb.Get(f.ctx, testPrefix+"head").Val(), 0).Err())
			reader.cutNATS()
			reader.redis.moved.Store(promoted)
			reader.sync()
			f.db.put(1, "old")
			reader.expect(1, "old", knell.FromLoader)

			f.db.put(1, "new")
			must(t, invalidate(f, sender))
			f.awaitStored(1)
			sender.sync()
			sender.redis.moved.Store(promoted)
			sender.sync()
			sender.expect(1, "new")

			reader.healNATS()
			reader.sync()
			reader.expect(1, "new")
		})
	}
}

func TestServerThatKeepsARetiredEpochGetsANewOne(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	f.post(a, func(e *bus.Event) { e.Retired, e.Epoch = e.Epoch, e.Epoch+1 })
	a.syncStream()

	f.db.put(1, "new")
	a.in.Clock.Skip(2 * control.RetiredFor)
	a.sync()
	a.expect(1, "new", knell.FromLoader)
}

var partitioned = withConfig(func(cfg *knell.Config) { cfg.Partitions = 4 })

func TestTagSpansPartitions(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(partitioned), f.join(partitioned)
	for round, invalidate := range []func() error{
		func() error { return nil },
		func() error { return a.client.InvalidateTags(f.ctx, "brand:7") },
		func() error { return f.publisher().InvalidateTags(f.ctx, "brand:7") },
		func() error { return a.Clear(f.ctx) },
	} {
		for key := range 32 {
			f.db.put(key, fmt.Sprint("v", round), "brand:7")
		}
		must(t, invalidate())
		b.sync()
		for key := range 32 {
			b.expect(key, fmt.Sprint("v", round), knell.FromLoader)
		}
	}
	n, err := a.client.CountTag(f.ctx, "brand:7")
	must(t, err)
	equal(t, "members", n, 32)
}

func TestHalfDoneTagInvalidationIsFinished(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(partitioned)
	for key := range 32 {
		f.db.put(key, "old", "brand:7")
		a.expect(key, "old")
		f.db.put(key, "new", "brand:7")
	}

	// What a sender leaves behind if it dies after its first partition.
	store := redisio.NewStore(keyspace.New(f.rdb, keyspace.Options{Namespace: testNamespace, Settings: a.in.Settings()}))
	change := coherence.Change{Tags: []string{"brand:7"}}
	_, err := private.Of(store).Commit(keyspace.Known{}, keyspace.Invalidation{Change: change, Payload: []byte(`{"v":1,"tags":["brand:7"]}`), Op: "op"}).Do(f.ctx, private.Of(store).Space)
	must(t, err)

	testenv.Eventually(t, "the operation to be finished", func() bool {
		a.sync()
		return f.rdb.Exists(f.ctx, testPrefix+"ops").Val() == 0
	})
	for key := range 32 {
		a.expect(key, "new", knell.FromLoader)
	}
}

func TestOnlyTheLostPartitionGoesCold(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(partitioned)
	for key := range 32 {
		f.db.put(key, "value")
		a.expect(key, "value")
	}
	f.evict("head")
	a.sync()
	for key := range 32 {
		want := knell.FromL1
		if a.in.PartitionOf(fmt.Sprint("product:", key)) == 0 {
			want = knell.FromLoader
		}
		a.expect(key, "value", want)
	}
}

func TestFailoverBetweenAnEntryAndItsStampsRevivesNothing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n, peer := f.join(), f.join()
	f.db.put(1, "old", "red")
	peer.expect(1, "old")
	replica := make(map[string]string)
	for _, name := range []string{testPrefix + "head", testPrefix + "t:red"} {
		replica[name] = f.rdb.Get(f.ctx, name).Val()
	}
	f.db.put(1, "new", "red")
	must(t, n.client.InvalidateTags(f.ctx, "red"))

	// The read learns the tag from the entry, and asks a server that lacks the invalidation.
	stamps := n.redis.holdRequest(t, func(cmd redis.Cmder) bool { return cmd.Name() == "mget" && cmd.Args()[1] == testPrefix+"t:red" })
	read := n.start(1)
	stamps.await()
	must(t, f.rdb.MSet(f.ctx, replica).Err())
	stamps.open()
	read.expect("new")
}

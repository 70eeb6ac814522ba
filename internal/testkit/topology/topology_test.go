package topology_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/testkit/topology"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func TestClusterMigratesASlotWithItsKeys(t *testing.T) {
	t.Parallel()
	cluster := testenv.RedisCluster(t, 0)
	client, ctx := cluster.Client(t), t.Context()
	const keys = 250
	for i := range keys {
		check(t, client.Set(ctx, fmt.Sprint("{a}", i), i, 0).Err())
	}
	slot, err := cluster.Slot(ctx, "{a}")
	check(t, err)

	m, err := cluster.BeginMigration(ctx, slot)
	check(t, err)
	check(t, m.Move(ctx, "{a}0"))
	from, to := testenv.RedisClient(t, m.From.Addr()), testenv.RedisClient(t, m.To.Addr())
	wantError(t, from.Get(ctx, "{a}0").Err(), "ASK")
	wantError(t, from.MGet(ctx, "{a}0", "{a}1").Err(), "TRYAGAIN")
	check(t, m.Finish(ctx))
	if left, moved := from.DBSize(ctx).Val(), to.DBSize(ctx).Val(); left != 0 || moved != keys {
		t.Fatalf("%d keys left and %d moved, want 0 and %d", left, moved, keys)
	}

	check(t, cluster.MigrateSlot(ctx, slot))
	wantError(t, to.Get(ctx, "{a}7").Err(), "MOVED")
	if got, err := client.Get(ctx, "{a}7").Result(); got != "7" {
		t.Fatalf("got %q, %v after two migrations", got, err)
	}

	wantError(t, cluster.FailOver(ctx, slot), "no replica")
	wantError(t, cluster.MigrateSlot(ctx, 16384), "outside 0..16383")
}

func TestClusterFailsOver(t *testing.T) {
	t.Parallel()
	cluster := testenv.RedisCluster(t, 1)
	ctx := t.Context()
	check(t, cluster.Client(t).Set(ctx, "k", "v", 0).Err())
	slot, err := cluster.Slot(ctx, "k")
	check(t, err)
	first, err := cluster.Shard(ctx, slot)
	check(t, err)
	a, b := first.Primary, first.Replicas[0]
	wantShard := func(primary *topology.Node, replicas int) {
		t.Helper()
		shard, err := cluster.Shard(ctx, slot)
		check(t, err)
		if shard.Primary != primary || len(shard.Replicas) != replicas {
			t.Fatalf("got %s with %d replicas, want %s with %d", shard.Primary.Addr(), len(shard.Replicas), primary.Addr(), replicas)
		}
		if got, err := testenv.RedisClient(t, primary.Addr()).Get(ctx, "k").Result(); got != "v" {
			t.Fatalf("the primary has %q, %v", got, err)
		}
	}

	check(t, cluster.FailOver(ctx, slot))
	wantShard(b, 1)
	dead, err := cluster.KillPrimary(ctx, slot)
	check(t, err)
	wantShard(a, 0)
	check(t, dead.Restart(ctx, embedded.KeepData))
	check(t, cluster.Settle(ctx))
	wantShard(a, 1)
}

func TestClusterRefusesANonsenseSize(t *testing.T) {
	_, err := topology.StartCluster(t.Context(), topology.ClusterConfig{Replicas: -1})
	wantError(t, err, "Replicas is -1")
}

func TestSentinelFailoverLosesWritesAfterTheCut(t *testing.T) {
	t.Parallel()
	sentinel := testenv.RedisSentinel(t)
	client, ctx := sentinel.Client(t), t.Context()
	old, _, err := sentinel.Roles(ctx)
	check(t, err)
	attached := testenv.RedisClient(t, old.Addr())

	check(t, client.Set(ctx, "k", "replicated", 0).Err())
	check(t, sentinel.CutReplication(ctx))
	check(t, client.Set(ctx, "k", "lost", 0).Err())
	check(t, sentinel.FailOver(ctx))
	if got, err := attached.Get(ctx, "k").Result(); got != "lost" {
		t.Fatalf("the old primary has %q, %v", got, err)
	}
	testenv.Eventually(t, "the client to reach the new primary", func() bool {
		return client.Get(ctx, "k").Val() == "replicated"
	})

	check(t, sentinel.HealReplication(ctx))
	if got, err := testenv.RedisClient(t, old.Addr()).Get(ctx, "k").Result(); got != "replicated" {
		t.Fatalf("the demoted primary has %q, %v", got, err)
	}
	check(t, sentinel.FailOver(ctx))
	if primary, _, err := sentinel.Roles(ctx); primary != old {
		t.Fatalf("a second failover did not restore the first primary: %v", err)
	}
}

func TestSentinelsReplaceADeadPrimary(t *testing.T) {
	t.Parallel()
	sentinel := testenv.RedisSentinel(t)
	ctx := t.Context()
	primary, replica, err := sentinel.Roles(ctx)
	check(t, err)
	direct := testenv.RedisClient(t, replica.Addr(), func(o *redis.Options) { o.MaxRetries = -1 })
	wantError(t, direct.Set(ctx, "k", "v", 0).Err(), "READONLY")

	check(t, primary.Kill())
	testenv.EventuallyNoError(t, "the promotion", func() error { return direct.Set(ctx, "k", "v", 0).Err() })
}

func TestNATSClusterSurvivesItsStreamLeader(t *testing.T) {
	t.Parallel()
	cluster := testenv.NATSCluster(t)
	ctx := t.Context()
	js, err := jetstream.New(cluster.Conn(t))
	check(t, err)
	stream, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: "S", Subjects: []string{"s"}, Replicas: 3})
	check(t, err)
	_, err = js.Publish(ctx, "s", []byte("before"))
	check(t, err)

	first, err := cluster.StreamLeader(ctx, "S")
	check(t, err)
	first.Stop()
	second, err := cluster.StreamLeader(ctx, "S")
	check(t, err)
	if second == first {
		t.Fatal("a stopped server leads the stream")
	}

	check(t, first.Restart(ctx))
	check(t, cluster.Settle(ctx))
	testenv.EventuallyNoError(t, "three current replicas", func() error {
		info, err := stream.Info(ctx)
		if err != nil {
			return err
		}
		if r := info.Cluster.Replicas; info.State.Msgs != 1 || len(r) != 2 || !r[0].Current || !r[1].Current {
			return errors.New("a replica is behind")
		}
		return nil
	})
}

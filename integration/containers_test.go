//go:build unix

package integration

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"
	"github.com/testcontainers/testcontainers-go"

	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/testkit/topology"
)

const (
	redisPort, sentinelPort = 6379, 26379
	natsPort, routePort     = 4222, 6222

	shards, slots = 3, 16384
	redisReady    = "Ready to accept connections"
	redisConfig   = "save \"\"\nrepl-diskless-sync-delay 0\nrepl-ping-replica-period 1\n"
)

func TestContainersCluster(t *testing.T) {
	t.Parallel()
	b := newBridge(t)
	pairs, target := b.redisCluster()
	nodes := b.natsCluster(&target)
	f := startFleet(t, &servers{target: target, spread: clusterPartitions}, plan{})
	partition := f.partitionOf(reserved[0])
	pairOf := func(m mode) pair {
		slot, err := f.admin.ClusterKeySlot(t.Context(), redisKey(m, partition, "head")).Result()
		f.must(err)
		return pairs[slot*shards/slots]
	}
	f.run(fault{"kill-primary", func(f *fleet) { losePrimary(f, pairOf(bounded), kill, bounded) }})
	f.run(fault{"disconnect-primary", func(f *fleet) { losePrimary(f, pairOf(strict), disconnect, strict) }})
	f.run(fault{"kill-stream-leader", func(f *fleet) { loseLeader(f, nodes, kill) }})
	f.leave()
}

func TestContainersSentinel(t *testing.T) {
	t.Parallel()
	b := newBridge(t)
	pair, target := b.redisSentinel()
	nodes := b.natsCluster(&target)
	f := startFleet(t, &servers{target: target}, plan{bound: stragglerBound})
	f.run(fault{"disconnect-stream-leader", func(f *fleet) { loseLeader(f, nodes, disconnect) }})
	f.run(fault{"kill-primary", func(f *fleet) { losePrimary(f, pair, kill, bounded) }})
	f.run(fault{"disconnect-primary", func(f *fleet) { losePrimary(f, pair, disconnect, strict) }})
	f.leave()
}

// losePrimary needs the pair that holds reserved key 0 in mode m.
func losePrimary(f *fleet, p pair, how mishap, m mode) {
	a, _, _ := f.cast()
	primary, replica := p.roles()
	partition := f.partitionOf(reserved[0])
	epoch := f.epoch(m, partition)
	promoted := f.failover()
	undo := how(primary)
	replica.do("role:master", "info", "replication")
	promoted()
	f.probeSuccess(a)
	if f.epoch(m, partition) == epoch {
		f.t.Fatal("the partition kept its epoch on another server")
	}
	f.servesL1(f.modes, f.procs...)
	undo()
	if now, _ := p.roles(); now != replica {
		f.t.Fatal("the old primary took over again")
	}
}

func loseLeader(f *fleet, nodes map[string]*box, how mishap) {
	a, _, _ := f.cast()
	m := f.modes[f.rng.IntN(len(f.modes))]
	leader := f.replicatedLeader(m)
	undo := how(nodes[leader])
	f.probe(invalidation(a, succeeds, succeeds))
	f.probeSuccess(a)
	f.untilOtherLeader(m, leader)
	f.servesL1(f.modes, f.procs...)
	undo()
	f.replicatedLeader(m)
}

// pair is a primary and its replica, in either order.
type pair [2]*box

// do runs a command until the server takes it.
func (b *box) do(want string, args ...any) (reply string) {
	b.t.Helper()
	client := redis.NewClient(&redis.Options{Addr: b.addr(), Protocol: 2, PoolSize: 1})
	defer func() { check(b.t, client.Close()) }()
	testenv.EventuallyNoError(b.t, fmt.Sprint(args, " to say ", want), func() error {
		got, err := client.Do(b.t.Context(), args...).Result()
		if reply = fmt.Sprint(got); err == nil && !strings.Contains(reply, want) {
			err = errors.New(reply)
		}
		return err
	})
	return reply
}

// roles waits until one of the pair follows the other.
func (p pair) roles() (primary, replica *box) {
	testenv.Eventually(p[0].t, "replication", func() bool {
		for i := range p {
			if primary, replica = p[i], p[1-i]; strings.Contains(replica.do("", "info", "replication"), "master_link_status:up") {
				return true
			}
		}
		return false
	})
	return primary, replica
}

func (b *bridge) redisCluster() (pairs []pair, t target) {
	var nodes []*box
	for i := range 2 * shards {
		n := b.reserve(redisPort)
		n.runRedis(redisReady, redisConfig+"cluster-enabled yes\ncluster-node-timeout 1000\n"+
			"cluster-replica-validity-factor 0\ncluster-allow-replica-migration no\n")
		n.do("OK", "cluster", "set-config-epoch", i+1)
		if i < shards {
			// Rounding up makes slot*shards/slots the number of the shard.
			n.do("OK", "cluster", "addslotsrange", (i*slots+shards-1)/shards, ((i+1)*slots+shards-1)/shards-1)
		}
		for _, peer := range nodes {
			n.do("OK", "cluster", "meet", peer.ip.String(), redisPort)
		}
		nodes, t.RedisAddrs = append(nodes, n), append(t.RedisAddrs, n.addr())
	}
	for i, replica := range nodes[shards:] {
		replica.do("OK", "cluster", "replicate", nodes[i].do("", "cluster", "myid"))
		pairs = append(pairs, pair{nodes[i], replica})
	}
	for _, n := range nodes {
		n.do("cluster_state:ok", "cluster", "info")
		for _, replica := range nodes[shards:] {
			n.do(replica.ip.String(), "cluster", "slots")
		}
	}
	t.Cluster = true
	return pairs, t
}

func (b *bridge) redisSentinel() (p pair, t target) {
	p = pair{b.reserve(redisPort), b.reserve(redisPort)}
	p[0].runRedis(redisReady, redisConfig)
	p[1].runRedis(redisReady, redisConfig+fmt.Sprintf("replicaof %v %d\n", p[0].ip, redisPort))
	p.roles()
	var monitors []*box
	for range 3 {
		n := b.reserve(sentinelPort)
		n.runRedis("Sentinel ID is", "", "--sentinel")
		// Notice new roles, and demote an old primary, in a few seconds.
		n.do("OK", "sentinel", "debug", "info-period", 1000, "publish-period", 500)
		n.do("OK", "sentinel", "monitor", topology.MasterName, p[0].ip.String(), redisPort, 2)
		n.do("OK", "sentinel", "set", topology.MasterName, "down-after-milliseconds", 1500, "failover-timeout", 3000)
		monitors, t.RedisAddrs = append(monitors, n), append(t.RedisAddrs, n.addr())
	}
	for _, n := range monitors {
		n.do("num-slaves 1 num-other-sentinels 2", "sentinel", "master", topology.MasterName)
	}
	t.MasterName = topology.MasterName
	return p, t
}

// natsCluster returns the servers by name, and adds them to t.
func (b *bridge) natsCluster(t *target) map[string]*box {
	nodes := make(map[string]*box)
	var urls, routes []string
	for i := range 3 {
		n := b.reserve(natsPort)
		nodes[fmt.Sprint("nats-", i)] = n
		urls, routes = append(urls, "nats://"+n.addr()), append(routes, "nats://"+netip.AddrPortFrom(n.ip, routePort).String())
	}
	for name, n := range nodes {
		n.run(natsImage, "Server is ready", testcontainers.WithCmd("--jetstream", "--store_dir", "/data", "--name", name,
			"--cluster_name", "knell", "--cluster", "nats://"+netip.AddrPortFrom(n.ip, routePort).String(), "--routes", strings.Join(routes, ",")))
	}
	t.NATS = strings.Join(urls, ",")

	// Before this, a new stream would get one replica.
	nc := testenv.NATSConn(b.t, t.NATS, nats.NoReconnect())
	defer nc.Close()
	js, err := jetstream.New(nc, jetstream.WithDefaultTimeout(2*time.Second))
	check(b.t, err)
	testenv.EventuallyNoError(b.t, "room for three replicas", func() error {
		_, err := js.CreateStream(b.t.Context(), jetstream.StreamConfig{Name: "trial", Replicas: 3})
		return err
	})
	return nodes
}

package testenv

import (
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/testkit/topology"
)

// ClusterServers is a Redis Cluster that lives as long as one test.
type ClusterServers struct{ *topology.Cluster }

// RedisCluster starts three primaries with the given number of replicas each.
// It skips like [Redis].
func RedisCluster(t testing.TB, replicas int, args ...string) *ClusterServers {
	t.Helper()
	NeedRedis(t)
	cluster, err := topology.StartCluster(t.Context(), topology.ClusterConfig{Replicas: replicas, Args: args})
	own(t, cluster, err)
	return &ClusterServers{cluster}
}

// Client returns a connected client, with opts applied to go-redis's defaults.
func (c *ClusterServers) Client(t testing.TB, opts ...func(*redis.ClusterOptions)) *redis.ClusterClient {
	t.Helper()
	return connected(t, redis.NewClusterClient(applied(&redis.ClusterOptions{Addrs: c.Addrs()}, opts)))
}

// SentinelServers is a primary, a replica and their sentinels, which live as
// long as one test.
type SentinelServers struct{ *topology.Sentinel }

// RedisSentinel starts them, with further arguments for the primary and the
// replica. It skips like [Redis].
func RedisSentinel(t testing.TB, args ...string) *SentinelServers {
	t.Helper()
	NeedRedis(t)
	sentinel, err := topology.StartSentinel(t.Context(), args...)
	own(t, sentinel, err)
	return &SentinelServers{sentinel}
}

// Client returns a connected client that follows failovers, with opts applied
// to go-redis's defaults.
func (s *SentinelServers) Client(t testing.TB, opts ...func(*redis.FailoverOptions)) *redis.Client {
	t.Helper()
	options := &redis.FailoverOptions{MasterName: topology.MasterName, SentinelAddrs: s.Addrs()}
	return connected(t, redis.NewFailoverClient(applied(options, opts)))
}

// NATSServers is a three-node JetStream cluster that lives as long as one test.
type NATSServers struct{ *topology.NATSCluster }

// NATSCluster starts one inside the test process.
func NATSCluster(t testing.TB) *NATSServers {
	t.Helper()
	cluster, err := topology.StartNATSCluster(t.Context())
	own(t, cluster, err)
	return &NATSServers{cluster}
}

// Conn returns a connection like [NATSServer.Conn] that moves between the nodes.
func (n *NATSServers) Conn(t testing.TB, opts ...nats.Option) *nats.Conn {
	t.Helper()
	return NATSConn(t, n.URL(), opts...)
}

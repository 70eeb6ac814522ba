//go:build unix

package integration

import (
	"context"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/testkit/topology"
	"github.com/knell/knell/internal/verify"
)

// servers are what a fleet runs on. The fields that do not apply are nil.
type servers struct {
	target target
	// spread is the number of partitions that suits the servers, if more than one.
	spread int
	// unlinked makes processes reach the servers with no link on the way.
	unlinked bool

	redis       *testenv.RedisServer
	sentinel    *testenv.SentinelServers
	cluster     *testenv.ClusterServers
	nats        *testenv.NATSServer
	natsCluster *testenv.NATSServers
}

func withNATS(t *testing.T, s *servers) *servers {
	s.nats = testenv.NATS(t)
	s.target.NATS = s.nats.URL()
	return s
}

func singleServers(t *testing.T) *servers {
	r := testenv.Redis(t)
	return withNATS(t, &servers{redis: r, target: target{RedisAddrs: []string{r.Addr()}}})
}

func serversWithoutINFO(t *testing.T) *servers {
	r := testenv.Redis(t, "--user", "app", "on", ">"+userPassword, "~knell:*", "+@all", "-@dangerous")
	return withNATS(t, &servers{redis: r, target: target{RedisAddrs: []string{r.Addr()}, User: "app"}})
}

func sentinelServers(t *testing.T) *servers {
	s := testenv.RedisSentinel(t)
	return withNATS(t, &servers{sentinel: s, target: target{RedisAddrs: s.Addrs(), MasterName: topology.MasterName}})
}

// clusterPartitions is enough to put both namespaces on several shards.
const clusterPartitions = 4

func clusterServers(t *testing.T) *servers {
	c := testenv.RedisCluster(t, 1)
	return withNATS(t, &servers{cluster: c, spread: clusterPartitions, target: target{RedisAddrs: c.Addrs(), Cluster: true}})
}

func natsClusterServers(t *testing.T) *servers {
	r, n := testenv.Redis(t), testenv.NATSCluster(t)
	return &servers{redis: r, natsCluster: n, target: target{RedisAddrs: []string{r.Addr()}, NATS: n.URL()}}
}

// Server is one of the two that an instance depends on.
type Server string

const (
	redisServer Server = "Redis"
	natsServer  Server = "NATS"
)

func (p *process) linkTo(s Server) *link.Link {
	if s == redisServer {
		return p.redis
	}
	return p.nats
}

// redisKey returns the name of one of a partition's keys, such as "head".
func redisKey(m mode, partition int, name string) string {
	return "knell:{" + m.String() + ":" + strconv.Itoa(partition) + "}:" + name
}

func (f *fleet) partitionOf(key int) int {
	return coherence.PartitionOf(verify.FullKey(key), f.partitions)
}

// head returns the fields of a partition's head, of which the second is the epoch.
func (f *fleet) head(m mode, partition int) (fields []string) {
	f.t.Helper()
	f.eventually("a head", func() error {
		// A client that knew a vanished primary would go on dialling it for a minute.
		client := f.direct().redisClient(nil)
		defer func() { f.must(client.Close()) }()
		ctx, cancel := context.WithTimeout(f.t.Context(), 2*time.Second)
		defer cancel()
		raw, err := client.Get(ctx, redisKey(m, partition, "head")).Result()
		fields = strings.Fields(raw)
		return err
	})
	return fields
}

func (f *fleet) epoch(m mode, partition int) string { return f.head(m, partition)[1] }

// figure returns a number from INFO, or zero if it is not there. Of a line such
// as "errorstat_OOM:count=3" it returns the count.
func (f *fleet) figure(node redis.Cmdable, name string) int64 {
	f.t.Helper()
	var info string
	f.eventually("INFO", func() (err error) {
		info, err = node.Info(f.t.Context()).Result()
		return err
	})
	_, rest, found := strings.Cut(info, "\n"+name+":")
	if !found {
		return 0
	}
	n, err := strconv.ParseInt(strings.TrimPrefix(rest[:strings.IndexAny(rest, ",\r")], "count="), 10, 64)
	f.must(err)
	return n
}

func (f *fleet) configure(settings ...string) {
	f.t.Helper()
	for i := 0; i < len(settings); i += 2 {
		f.must(f.admin.ConfigSet(f.t.Context(), settings[i], settings[i+1]).Err())
	}
}

func (m mode) subjects() bus.Subjects { return bus.Subjects(m.String()) }

// stream waits until a mode's stream answers.
func (f *fleet) stream(m mode) (stream jetstream.Stream) {
	f.t.Helper()
	f.eventually("the stream", func() (err error) {
		stream, err = f.js.Stream(f.t.Context(), m.subjects().Stream())
		return err
	})
	return stream
}

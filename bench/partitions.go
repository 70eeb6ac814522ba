package main

import (
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/topology"
)

// partitions measures what it costs that a tag must be invalidated in each.
func partitions(l *lab) error {
	cluster := get(topology.StartCluster(l.ctx, topology.ClusterConfig{}))
	l.later(cluster.Close)
	sharded := redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs()})
	l.later(sharded.Close)

	for i, on := range []struct {
		name string
		rdb  redis.UniversalClient
	}{{"one Redis", nil}, {"a Cluster of three", sharded}} {
		var groups []*group
		tags := func(partitions int) contender {
			g := newGroup(l, knell.Config{Namespace: "tags-" + strconv.Itoa(100*i+partitions), Redis: on.rdb, Partitions: partitions}, 1)
			groups = append(groups, g)
			rate := g.rate(func(i int) error { return g.sender.InvalidateTags(l.ctx, "brand:"+strconv.Itoa(i)) })
			return func() []float64 { return []float64{1e9 / rate()[0]} }
		}
		s := l.compare(tags(16), tags(1))
		l.report.add(row{"Tag invalidation, 64 goroutines, 16 partitions on " + on.name, "one partition", duration, s[0].median(), s[1].median(), 8})
		for _, g := range groups {
			check(g.keptUp())
		}
	}
	return nil
}

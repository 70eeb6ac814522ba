package topology

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/knell/knell/internal/freeport"
	"github.com/knell/knell/internal/poll"
)

const (
	shards      = 3
	slots       = 16384
	maxReplicas = 3
)

// ClusterConfig configures a Redis Cluster. The zero value is ready to use.
type ClusterConfig struct {
	// Replicas is the number of replicas of each of the three primaries, at most 3.
	Replicas int
	// Args are further arguments for every redis-server.
	Args []string
}

// Cluster is a Redis Cluster of three shards that detects a dead node in a second.
type Cluster struct {
	nodes []*Node
}

// StartCluster starts a cluster and waits until it serves every slot. Without
// redis-server the error is embedded.ErrNoRedis.
func StartCluster(ctx context.Context, cfg ClusterConfig) (*Cluster, error) {
	if cfg.Replicas < 0 || cfg.Replicas > maxReplicas {
		return nil, fmt.Errorf("start Redis Cluster: Replicas is %d, outside 0..%d", cfg.Replicas, maxReplicas)
	}
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	c := &Cluster{}
	if err := c.form(ctx, cfg); err != nil {
		return nil, errors.Join(fmt.Errorf("start Redis Cluster: %w", err), c.Close())
	}
	return c, nil
}

func (c *Cluster) form(ctx context.Context, cfg ClusterConfig) error {
	for i := range shards * (1 + cfg.Replicas) {
		n, err := retryPorts(func() (*Node, error) { return startClusterNode(ctx, cfg.Args) })
		if err != nil {
			return err
		}
		c.nodes = append(c.nodes, n)
		if err := c.join(ctx, i); err != nil {
			return fmt.Errorf("join %s: %w", n.Addr(), err)
		}
	}
	for i, replica := range c.nodes[shards:] {
		primary := c.nodes[i%shards]
		err := poll.Until(ctx, "a replica to meet its primary", func() error {
			return replica.admin.ClusterReplicate(ctx, primary.id).Err()
		})
		if err != nil {
			return err
		}
	}
	return c.Settle(ctx)
}

func startClusterNode(ctx context.Context, args []string) (*Node, error) {
	busPort, err := freeport.Pick()
	if err != nil {
		return nil, err
	}
	n, err := startNode(ctx, append([]string{
		"--cluster-enabled", "yes",
		"--cluster-port", strconv.Itoa(busPort),
		"--cluster-node-timeout", "1000",
		"--cluster-replica-validity-factor", "0", // a replica always stands for election
		"--cluster-allow-replica-migration", "no",
		"--repl-ping-replica-period", "1", // a replica is listed only once data has flowed
	}, args...)...)
	if err != nil {
		return nil, err
	}
	n.busPort = busPort
	return n, nil
}

// join gives node i its slots and introduces it to all earlier nodes, which is
// quicker than leaving that to gossip.
func (c *Cluster) join(ctx context.Context, i int) (err error) {
	n := c.nodes[i]
	if n.id, err = n.admin.Do(ctx, "cluster", "myid").Text(); err != nil {
		return err
	}
	setup := n.admin.Pipeline()
	setup.Do(ctx, "cluster", "set-config-epoch", i+1)
	if i < shards {
		setup.Do(ctx, "cluster", "addslotsrange", i*slots/shards, (i+1)*slots/shards-1)
	}
	for _, peer := range c.nodes[:i] {
		setup.Do(ctx, "cluster", "meet", freeport.Host, peer.Port(), peer.busPort)
	}
	_, err = setup.Exec(ctx)
	return err
}

// Addrs returns the host:port of every node.
func (c *Cluster) Addrs() []string { return addrs(c.nodes) }

// Nodes returns every node. The first three start as primaries.
func (c *Cluster) Nodes() []*Node { return slices.Clone(c.nodes) }

// Close kills every node.
func (c *Cluster) Close() error { return closeNodes(c.nodes) }

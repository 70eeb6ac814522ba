// Package topology runs the clustered forms of Redis and NATS on loopback, and
// stages their failures. Every call returns once the servers have settled, or
// fails when its context or a minute runs out. Change a topology from one
// goroutine at a time.
package topology

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/embedded"
)

const (
	settleTimeout = time.Minute
	portTries     = 5
)

// retryPorts repeats a start that picks ports itself while it loses the race for them.
func retryPorts[T any](start func() (T, error)) (result T, err error) {
	for range portTries {
		if result, err = start(); !errors.Is(err, embedded.ErrPortInUse) {
			break
		}
	}
	return result, err
}

// Node is one Redis process of a topology.
type Node struct {
	*embedded.RedisProcess
	admin *redis.Client

	// Set on Cluster only.
	id      string
	busPort int
}

func startNode(ctx context.Context, args ...string) (*Node, error) {
	process, err := embedded.StartRedisProcess(ctx, embedded.RedisConfig{Args: args})
	if err != nil {
		return nil, err
	}
	return &Node{RedisProcess: process, admin: redis.NewClient(adminOptions(process.Addr()))}, nil
}

// adminOptions make a client that finds out at once that a node is dead.
func adminOptions(addr string) *redis.Options {
	return &redis.Options{
		Addr:                  addr,
		Protocol:              2,
		MaxRetries:            -1,
		DialerRetries:         1,
		ReadTimeout:           2 * time.Second,
		ContextTimeoutEnabled: true,
	}
}

// Close kills the node and removes its data.
func (n *Node) Close() error {
	_ = n.admin.Close() // fails only if closed before
	return n.RedisProcess.Close()
}

// wantReplication checks fields of INFO replication, each given as "name:value".
func (n *Node) wantReplication(ctx context.Context, fields ...string) error {
	info, err := n.admin.Info(ctx, "replication").Result()
	if err != nil {
		return err
	}
	for _, field := range fields {
		if !strings.Contains(info, "\n"+field+"\r") {
			return fmt.Errorf("%s does not report %s", n.Addr(), field)
		}
	}
	return nil
}

// follows checks that the node is a connected replica of primary.
func (n *Node) follows(ctx context.Context, primary *Node) error {
	return n.wantReplication(ctx, fmt.Sprintf("master_port:%d", primary.Port()), "master_link_status:up")
}

func closeNodes(nodes []*Node) (err error) {
	for _, n := range nodes {
		err = errors.Join(err, n.Close())
	}
	return err
}

func addrs(nodes []*Node) []string {
	list := make([]string, len(nodes))
	for i, n := range nodes {
		list[i] = n.Addr()
	}
	return list
}

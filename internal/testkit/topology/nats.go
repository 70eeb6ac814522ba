package topology

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/freeport"
	"github.com/knell/knell/internal/poll"
)

const natsNodes = 3

// NATSCluster is a JetStream cluster of three servers inside this process.
// Stop and restart them through [NATSCluster.Nodes].
type NATSCluster struct {
	nodes []*embedded.NATS
}

// StartNATSCluster starts the servers and waits until they can place a stream
// with three replicas.
func StartNATSCluster(ctx context.Context) (*NATSCluster, error) {
	return retryPorts(func() (*NATSCluster, error) {
		c := &NATSCluster{}
		if err := c.form(ctx); err != nil {
			return nil, errors.Join(fmt.Errorf("start NATS cluster: %w", err), c.Close())
		}
		return c, nil
	})
}

func (c *NATSCluster) form(ctx context.Context) (err error) {
	ports := make([]int, natsNodes)
	for i := range ports {
		if ports[i], err = freeport.Pick(); err != nil {
			return err
		}
	}
	for _, port := range ports {
		n, err := embedded.StartNATS(ctx, embedded.NATSConfig{RoutePort: port, PeerPorts: ports})
		if err != nil {
			return err
		}
		c.nodes = append(c.nodes, n)
	}
	return c.Settle(ctx)
}

// Nodes returns the three servers.
func (c *NATSCluster) Nodes() []*embedded.NATS { return slices.Clone(c.nodes) }

// URL returns the addresses of all servers, in the form that nats.Connect takes.
func (c *NATSCluster) URL() string {
	urls := make([]string, len(c.nodes))
	for i, n := range c.nodes {
		urls[i] = n.URL()
	}
	return strings.Join(urls, ",")
}

// Settle waits until JetStream has a leader that can place streams on every
// running server. Call it after stopping or restarting one.
func (c *NATSCluster) Settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	return poll.Until(ctx, "JetStream to settle", c.settled)
}

func (c *NATSCluster) settled() error {
	var running, usable []string
	for _, n := range c.nodes {
		s := n.Server()
		if s == nil {
			continue
		}
		if !s.JetStreamIsCurrent() {
			return fmt.Errorf("%s is not current", n.Name())
		}
		running = append(running, n.Name())
		if s.JetStreamIsLeader() {
			usable = s.JetStreamClusterPeers()
		}
	}
	if len(usable) == 0 {
		return errors.New("there is no leader")
	}
	for _, name := range running {
		if !slices.Contains(usable, name) {
			return fmt.Errorf("the leader has not heard from %s", name)
		}
	}
	return nil
}

// StreamLeader waits until a running server leads the stream, and returns it.
func (c *NATSCluster) StreamLeader(ctx context.Context, stream string) (leader *embedded.NATS, err error) {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	err = poll.Until(ctx, "a leader of stream "+stream, func() error {
		for _, n := range c.nodes {
			if s := n.Server(); s != nil && s.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, stream) {
				leader = n
				return nil
			}
		}
		return errors.New("no server leads it")
	})
	return leader, err
}

// Close stops every server and removes its store.
func (c *NATSCluster) Close() (err error) {
	for _, n := range c.nodes {
		err = errors.Join(err, n.Close())
	}
	return err
}

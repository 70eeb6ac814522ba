package topology

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/freeport"
	"github.com/knell/knell/internal/poll"
)

// MasterName is the name under which the sentinels know the primary.
const MasterName = "knell"

const (
	sentinels       = 3
	quorum          = 2
	downAfterMillis = "1000"
)

// Sentinel is a primary and a replica watched by three sentinels. They replace
// a primary that is dead for a second by themselves.
type Sentinel struct {
	servers  []*Node
	monitors []*Node
}

// StartSentinel starts the servers, with further arguments for the primary and
// the replica, and waits until a failover could succeed. Without redis-server
// the error is embedded.ErrNoRedis.
func StartSentinel(ctx context.Context, args ...string) (*Sentinel, error) {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	s := &Sentinel{}
	if err := s.form(ctx, args); err != nil {
		return nil, errors.Join(fmt.Errorf("start Redis Sentinel: %w", err), s.Close())
	}
	return s, nil
}

func (s *Sentinel) form(ctx context.Context, args []string) error {
	for range 2 {
		n, err := startNode(ctx, args...)
		if err != nil {
			return err
		}
		s.servers = append(s.servers, n)
	}
	primary, replica := s.servers[0], s.servers[1]
	// Not an argument, which would make it a replica again at every restart.
	if err := replica.admin.Do(ctx, "replicaof", freeport.Host, primary.Port()).Err(); err != nil {
		return err
	}
	if err := poll.Until(ctx, "replication", func() error { return replica.follows(ctx, primary) }); err != nil {
		return err
	}
	for range sentinels {
		n, err := startNode(ctx, "--sentinel")
		if err != nil {
			return err
		}
		s.monitors = append(s.monitors, n)
		setup := n.admin.Pipeline()
		setup.Do(ctx, "sentinel", "debug", "info-period", 1000) // notice new roles in 1 s, not 10
		setup.Do(ctx, "sentinel", "monitor", MasterName, freeport.Host, primary.Port(), quorum)
		setup.Do(ctx, "sentinel", "set", MasterName, "down-after-milliseconds", downAfterMillis, "failover-timeout", 5000)
		if _, err := setup.Exec(ctx); err != nil {
			return err
		}
	}
	return poll.Until(ctx, "the sentinels to meet", func() error { return s.acquainted(ctx) })
}

// monitored returns what a sentinel knows of the primary.
func (n *Node) monitored(ctx context.Context) (map[string]string, error) {
	cmd := redis.NewMapStringStringCmd(ctx, "sentinel", "master", MasterName)
	err := n.admin.Process(ctx, cmd)
	return cmd.Val(), err
}

func (s *Sentinel) acquainted(ctx context.Context) error {
	for _, n := range s.monitors {
		view, err := n.monitored(ctx)
		if err != nil {
			return err
		}
		peers, replicas := view["num-other-sentinels"], view["num-slaves"]
		if peers != strconv.Itoa(sentinels-1) || replicas != "1" {
			return fmt.Errorf("%s knows %s other sentinels and %s replicas", n.Addr(), peers, replicas)
		}
	}
	return nil
}

// Addrs returns the host:port of every sentinel.
func (s *Sentinel) Addrs() []string { return addrs(s.monitors) }

// Close kills the sentinels and the servers.
func (s *Sentinel) Close() error { return closeNodes(slices.Concat(s.monitors, s.servers)) }

// Roles returns the primary that all sentinels name, and the other server. It
// fails while they disagree.
func (s *Sentinel) Roles(ctx context.Context) (primary, replica *Node, err error) {
	var port string
	for _, n := range s.monitors {
		addr, err := n.admin.Do(ctx, "sentinel", "get-master-addr-by-name", MasterName).StringSlice()
		if err != nil {
			return nil, nil, fmt.Errorf("ask sentinel %s for the primary: %w", n.Addr(), err)
		}
		if len(addr) != 2 || port != "" && port != addr[1] {
			return nil, nil, errors.New("the sentinels disagree about the primary")
		}
		port = addr[1]
	}
	if port == strconv.Itoa(s.servers[0].Port()) {
		return s.servers[0], s.servers[1], nil
	}
	return s.servers[1], s.servers[0], nil
}

// CutReplication stops the replica from following, so that the next failover
// loses every write acknowledged from now on. Earlier writes reach it first.
func (s *Sentinel) CutReplication(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	primary, replica, err := s.awaitReplication(ctx)
	if err != nil {
		return err
	}
	// WAIT covers only its own connection's writes, and a PUBLISH is replicated like one.
	err = poll.Until(ctx, "the replica to catch up", func() error {
		pipe := primary.admin.Pipeline()
		pipe.Publish(ctx, "topology", "")
		acks := pipe.Do(ctx, "wait", 1, 500)
		if _, err := pipe.Exec(ctx); err != nil {
			return err
		}
		if n, _ := acks.Int(); n == 0 {
			return errors.New("it has not acknowledged")
		}
		return nil
	})
	if err != nil {
		return err
	}
	// A login that fails keeps the replica out while its primary's address stays
	// as it is. Sentinel would correct a replica that points at a proxy.
	cut := replica.admin.Pipeline()
	cut.ConfigSet(ctx, "masterauth", "cut")
	cut.ClientKillByFilter(ctx, "type", "master")
	if _, err := cut.Exec(ctx); err != nil {
		return fmt.Errorf("cut replication: %w", err)
	}
	return nil
}

// HealReplication undoes CutReplication and waits until the replica follows.
// After a failover that means waiting for the old primary to be demoted.
func (s *Sentinel) HealReplication(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	for _, n := range s.servers {
		if err := n.allowReplication(ctx); err != nil {
			return err
		}
	}
	_, _, err := s.awaitReplication(ctx)
	return err
}

func (n *Node) allowReplication(ctx context.Context) error {
	if err := n.admin.ConfigSet(ctx, "masterauth", "").Err(); err != nil {
		return fmt.Errorf("allow %s to replicate: %w", n.Addr(), err)
	}
	return nil
}

func (s *Sentinel) awaitReplication(ctx context.Context) (primary, replica *Node, err error) {
	err = poll.Until(ctx, "replication", func() (err error) {
		if primary, replica, err = s.Roles(ctx); err != nil {
			return err
		}
		return replica.follows(ctx, primary)
	})
	return primary, replica, err
}

// FailOver promotes the replica and waits until all sentinels name it. The old
// primary, if alive, goes on accepting writes until the sentinels demote it
// about eight seconds later.
func (s *Sentinel) FailOver(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	_, heir, err := s.Roles(ctx)
	if err != nil {
		return err
	}
	if err := poll.Until(ctx, "a replica", func() error { return heir.wantReplication(ctx, "role:slave") }); err != nil {
		return err
	}
	// Sentinel passes over a replica that has been cut off for ten times down-after.
	leader := s.monitors[0].admin
	setDownAfter := func(millis string) error {
		return leader.Do(ctx, "sentinel", "set", MasterName, "down-after-milliseconds", millis).Err()
	}
	if err := setDownAfter("3600000"); err != nil {
		return fmt.Errorf("fail over: %w", err)
	}
	err = poll.Until(ctx, "the promotion", func() error {
		view, err := s.monitors[0].monitored(ctx)
		if err != nil {
			return err
		}
		// A sentinel may abort a failover that it accepted, and then does not retry.
		if view["port"] != strconv.Itoa(heir.Port()) && !strings.Contains(view["flags"], "failover_in_progress") {
			if err := leader.Do(ctx, "sentinel", "failover", MasterName).Err(); err != nil {
				return err
			}
		}
		primary, _, err := s.Roles(ctx)
		if err == nil && primary != heir {
			return errors.New("the sentinels name the old primary")
		}
		return err
	})
	if err != nil {
		err = fmt.Errorf("%w; the sentinel's log:\n%s", err, s.monitors[0].Log())
	}
	return errors.Join(err, setDownAfter(downAfterMillis), heir.allowReplication(ctx))
}

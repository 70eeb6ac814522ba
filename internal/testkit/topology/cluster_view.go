package topology

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/knell/knell/internal/poll"
)

// Shard is a primary and its working replicas.
type Shard struct {
	Primary  *Node
	Replicas []*Node
}

// Shard returns the nodes that serve a slot, as the first running node sees it.
func (c *Cluster) Shard(ctx context.Context, slot int) (Shard, error) {
	if slot < 0 || slot >= slots {
		return Shard{}, fmt.Errorf("slot %d is outside 0..%d", slot, slots-1)
	}
	live, err := c.running()
	if err != nil {
		return Shard{}, err
	}
	ranges, err := c.view(ctx, live[0])
	if err != nil {
		return Shard{}, fmt.Errorf("shard of slot %d: %w", slot, err)
	}
	for _, r := range ranges {
		if r.first <= slot && slot <= r.last {
			return r.Shard, nil
		}
	}
	return Shard{}, fmt.Errorf("no node serves slot %d", slot)
}

// Slot returns the hash slot of a key.
func (c *Cluster) Slot(ctx context.Context, key string) (int, error) {
	live, err := c.running()
	if err != nil {
		return 0, err
	}
	slot, err := live[0].admin.ClusterKeySlot(ctx, key).Result()
	if err != nil {
		return 0, fmt.Errorf("slot of %q: %w", key, err)
	}
	return int(slot), nil
}

func (c *Cluster) running() ([]*Node, error) {
	live := slices.DeleteFunc(c.Nodes(), func(n *Node) bool { return !n.Running() })
	if len(live) == 0 {
		return nil, errors.New("no node of the cluster is running")
	}
	return live, nil
}

type slotRange struct {
	first, last int
	Shard
}

// view returns who serves which slots, according to one node.
func (c *Cluster) view(ctx context.Context, n *Node) ([]slotRange, error) {
	reply, err := n.admin.ClusterSlots(ctx).Result() //nolint:staticcheck // go-redis routes by this command, so it is the view that matters
	if err != nil {
		return nil, err
	}
	var ranges []slotRange
	for _, entry := range reply {
		r := slotRange{first: entry.Start, last: entry.End}
		for _, listed := range entry.Nodes {
			i := slices.IndexFunc(c.nodes, func(n *Node) bool { return n.id == listed.ID })
			switch {
			case i < 0:
				return nil, fmt.Errorf("%s lists the unknown node %s", n.Addr(), listed.ID)
			case r.Primary == nil:
				r.Primary = c.nodes[i]
			default:
				r.Replicas = append(r.Replicas, c.nodes[i])
			}
		}
		slices.SortFunc(r.Replicas, func(a, b *Node) int { return a.Port() - b.Port() })
		ranges = append(ranges, r)
	}
	return ranges, nil
}

// Settle waits until the running nodes agree on who serves each slot, and
// each of them is a primary or a connected replica. Call it after restarting a node.
func (c *Cluster) Settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	return poll.Until(ctx, "the cluster to settle", func() error { return c.settled(ctx) })
}

func (c *Cluster) settled(ctx context.Context) error {
	live, err := c.running()
	if err != nil {
		return err
	}
	var agreed []slotRange
	for _, n := range live {
		info, err := n.admin.ClusterInfo(ctx).Result()
		if err != nil {
			return err
		}
		if !strings.Contains(info, "cluster_state:ok") {
			return fmt.Errorf("%s says that the cluster is down", n.Addr())
		}
		ranges, err := c.view(ctx, n)
		if err != nil {
			return err
		}
		if agreed != nil && !slices.EqualFunc(agreed, ranges, slotRange.equal) {
			return fmt.Errorf("%s and %s disagree about the slots", live[0].Addr(), n.Addr())
		}
		agreed = ranges
	}
	return rolesFilled(ctx, agreed, live)
}

func (r slotRange) equal(o slotRange) bool {
	return r.first == o.first && r.last == o.last && r.Primary == o.Primary && slices.Equal(r.Replicas, o.Replicas)
}

func rolesFilled(ctx context.Context, ranges []slotRange, live []*Node) error {
	listed := make(map[*Node]bool)
	for _, r := range ranges {
		if !slices.Contains(live, r.Primary) {
			return fmt.Errorf("primary %s is not running", r.Primary.Addr())
		}
		listed[r.Primary] = true
		for _, replica := range r.Replicas {
			if !replica.Running() {
				return fmt.Errorf("stopped replica %s is still listed", replica.Addr())
			}
			if err := replica.follows(ctx, r.Primary); err != nil {
				return err
			}
			listed[replica] = true
		}
	}
	for _, n := range live {
		if !listed[n] {
			return fmt.Errorf("%s serves no slot", n.Addr())
		}
	}
	return nil
}

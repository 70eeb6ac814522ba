package topology

import (
	"context"
	"fmt"
	"slices"

	"github.com/knell/knell/internal/freeport"
	"github.com/knell/knell/internal/poll"
)

// FailOver hands a slot's shard to one of its replicas, losing no write. The
// old primary becomes a replica.
func (c *Cluster) FailOver(ctx context.Context, slot int) error {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	shard, err := c.replicatedShard(ctx, slot)
	if err != nil {
		return err
	}
	heir := shard.Replicas[0]
	if err := heir.admin.ClusterFailover(ctx).Err(); err != nil {
		return fmt.Errorf("fail over to %s: %w", heir.Addr(), err)
	}
	err = poll.Until(ctx, "the promotion", func() error { return heir.wantReplication(ctx, "role:master") })
	if err != nil {
		return err
	}
	return c.Settle(ctx)
}

// KillPrimary crashes the primary of a slot and waits until a replica has been
// elected. It returns the dead node, which rejoins as a replica if it is
// restarted with embedded.KeepData.
func (c *Cluster) KillPrimary(ctx context.Context, slot int) (*Node, error) {
	shard, err := c.replicatedShard(ctx, slot)
	if err != nil {
		return nil, err
	}
	if err := shard.Primary.Kill(); err != nil {
		return nil, err
	}
	return shard.Primary, c.Settle(ctx)
}

func (c *Cluster) replicatedShard(ctx context.Context, slot int) (Shard, error) {
	shard, err := c.Shard(ctx, slot)
	if err == nil && len(shard.Replicas) == 0 {
		err = fmt.Errorf("slot %d has no replica to fail over to", slot)
	}
	return shard, err
}

// MigrateSlot moves a slot and its keys to another shard.
func (c *Cluster) MigrateSlot(ctx context.Context, slot int) error {
	m, err := c.BeginMigration(ctx, slot)
	if err != nil {
		return err
	}
	return m.Finish(ctx)
}

// Migration is a slot on its way between two primaries. While only some keys
// have moved, clients meet ASK and TRYAGAIN.
type Migration struct {
	From, To *Node

	cluster *Cluster
	slot    int
}

// BeginMigration opens the move of a slot to another shard, and moves no key yet.
func (c *Cluster) BeginMigration(ctx context.Context, slot int) (*Migration, error) {
	shard, err := c.Shard(ctx, slot)
	if err != nil {
		return nil, err
	}
	ranges, err := c.view(ctx, shard.Primary)
	if err != nil {
		return nil, fmt.Errorf("migrate slot %d: %w", slot, err)
	}
	other := slices.IndexFunc(ranges, func(r slotRange) bool { return r.Primary != shard.Primary })
	if other < 0 {
		return nil, fmt.Errorf("migrate slot %d: no other primary serves a slot", slot)
	}
	m := &Migration{From: shard.Primary, To: ranges[other].Primary, cluster: c, slot: slot}
	if err := m.setSlot(ctx, m.To, "importing", m.From); err != nil {
		return nil, err
	}
	if err := m.setSlot(ctx, m.From, "migrating", m.To); err != nil {
		return nil, err
	}
	return m, nil
}

// Move transfers some keys of the slot.
func (m *Migration) Move(ctx context.Context, keys ...string) error {
	const database, timeoutMillis = 0, 5000
	args := []any{"migrate", freeport.Host, m.To.Port(), "", database, timeoutMillis, "keys"}
	for _, key := range keys {
		args = append(args, key)
	}
	if err := m.From.admin.Do(ctx, args...).Err(); err != nil {
		return fmt.Errorf("move keys of slot %d: %w", m.slot, err)
	}
	return nil
}

// Finish moves the remaining keys and gives the slot to its new owner.
func (m *Migration) Finish(ctx context.Context) error {
	const batch = 100
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	for {
		keys, err := m.From.admin.ClusterGetKeysInSlot(ctx, m.slot, batch).Result()
		if err != nil {
			return fmt.Errorf("list keys of slot %d: %w", m.slot, err)
		}
		if len(keys) == 0 {
			break
		}
		if err := m.Move(ctx, keys...); err != nil {
			return err
		}
	}
	// The new owner goes first: the other way round, each redirects to the other.
	for _, n := range []*Node{m.To, m.From} {
		if err := m.setSlot(ctx, n, "node", m.To); err != nil {
			return err
		}
	}
	return m.cluster.Settle(ctx)
}

func (m *Migration) setSlot(ctx context.Context, on *Node, state string, peer *Node) error {
	if err := on.admin.Do(ctx, "cluster", "setslot", m.slot, state, peer.id).Err(); err != nil {
		return fmt.Errorf("set slot %d %s on %s: %w", m.slot, state, on.Addr(), err)
	}
	return nil
}

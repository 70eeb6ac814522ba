//go:build unix

package integration

import (
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/topology"
	"github.com/knell/knell/internal/verify"
)

var sentinelFaults = []fault{
	{"lossy-failover", func(f *fleet) { loseWrites(f, false) }},
	{"lossy-failover-with-straggler", func(f *fleet) { loseWrites(f, true) }},
}

var clusterFaults = []fault{
	{"planned-failover", func(f *fleet) { failOverShard(f, false) }},
	{"primary-crash", func(f *fleet) { failOverShard(f, true) }},
	{"reshard", reshard},
	{"clear-and-batches", clearAcrossSlots},
}

// direct returns a client of one node, for the caller to close.
func direct(addr string) *redis.Client {
	return redis.NewClient(&redis.Options{Addr: addr, PoolSize: 1})
}

// promote runs a failover, and gives the judge the moment at which the heir
// became a primary, which is well before every client knows.
func (f *fleet) promote(heirAddr string, failOver func() error) {
	f.t.Helper()
	heir := direct(heirAddr)
	defer func() { f.must(heir.Close()) }()
	promoted := f.failover()
	done := make(chan error, 1)
	go func() { done <- failOver() }()
	f.eventually("the promotion", func() error {
		info, err := heir.Info(f.t.Context(), "replication").Result()
		if err == nil && !strings.Contains(info, "role:master") {
			err = errors.New("the heir is a replica")
		}
		return err
	})
	promoted()
	f.must(<-done)
}

// loseWrites promotes a replica that lacks acknowledged invalidations. A
// straggler goes on using the old primary, which goes on answering.
func loseWrites(f *fleet, straggler bool) {
	a, b, c := f.cast()
	ctx := f.t.Context()
	old, heir, err := f.sentinel.Roles(ctx)
	f.must(err)
	if straggler {
		ask[None](a, "Pin", old.Addr())
	}
	f.must(f.sentinel.CutReplication(ctx))
	f.probeSuccess(b)
	f.lacksWrites(old.Addr(), heir.Addr())

	announced := func() {}
	if straggler {
		// How soon that is depends on the machine, so the simulator judges it.
		announced = f.suspendBound("the straggler knows that its primary is retired")
	}
	f.promote(heir.Addr(), func() error { return f.sentinel.FailOver(ctx) })
	if straggler {
		f.stage(invalidation(b, succeeds, succeeds), request(c), invalidation(a, succeeds, either))
		f.untilState(knell.RedisDown, a)
	}
	announced()
	f.outlast()
	f.readReserved()
	if straggler {
		f.servesL1(f.modes[:1], a)
		f.stopsServingL1(strict, a)
		ask[None](a, "Pin", "")
	}
	f.must(f.sentinel.HealReplication(ctx))
	f.untilNewEpoch()
	f.probeSuccess(a)
}

// lacksWrites checks that a replica has a reserved key's entry, and the primary another or none.
func (f *fleet) lacksWrites(primaryAddr, replicaAddr string) {
	f.t.Helper()
	primary, replica := direct(primaryAddr), direct(replicaAddr)
	defer func() { f.must(errors.Join(primary.Close(), replica.Close())) }()
	for _, m := range f.modes {
		entry := redisKey(m, f.partitionOf(reserved[0]), "e:"+verify.FullKey(reserved[0]))
		kept, err := replica.Get(f.t.Context(), entry).Result()
		if err != nil || kept == primary.Get(f.t.Context(), entry).Val() {
			f.t.Fatalf("the replica has no old value of %s: %v", entry, err)
		}
	}
}

// placement is where a partition lives, and its epoch.
type placement struct {
	mode            mode
	partition, slot int
	shard           topology.Shard
	epoch           string
}

func (f *fleet) placements() (all []placement) {
	ctx := f.t.Context()
	for _, m := range f.modes {
		for i := range f.partitions {
			slot, err := f.cluster.Slot(ctx, redisKey(m, i, "head"))
			f.must(err)
			shard, err := f.cluster.Shard(ctx, slot)
			f.must(err)
			all = append(all, placement{m, i, slot, shard, f.epoch(m, i)})
		}
	}
	return all
}

// onlyMovedWentCold checks that exactly the partitions that changed servers have new epochs.
func (f *fleet) onlyMovedWentCold(before []placement) {
	f.t.Helper()
	f.eventually("new epochs on the new servers alone", func() error {
		var moved int
		for i, now := range f.placements() {
			changed := now.shard.Primary != before[i].shard.Primary
			if cold := now.epoch != before[i].epoch; cold != changed {
				return fmt.Errorf("%v, partition %d: new server %t, new epoch %t", now.mode, now.partition, changed, cold)
			} else if cold {
				moved++
			}
		}
		if moved == 0 {
			return errors.New("no partition has moved")
		}
		return nil
	})
}

// probedPlacement returns the placement of reserved key 0 in a mode.
func (f *fleet) probedPlacement(all []placement, m mode) placement {
	return all[int(m)*f.partitions+f.partitionOf(reserved[0])]
}

func failOverShard(f *fleet, crash bool) {
	for _, m := range f.modes {
		a, _, _ := f.cast()
		ctx, before := f.t.Context(), f.placements()
		at := f.probedPlacement(before, m)
		if crash {
			f.promote(at.shard.Replicas[0].Addr(), func() error {
				_, err := f.cluster.KillPrimary(ctx, at.slot)
				return err
			})
		} else {
			// It loses no write, so the judge excuses no old value.
			f.excuseLoads()
			f.must(f.cluster.FailOver(ctx, at.slot))
		}
		f.probeSuccess(a)
		f.onlyMovedWentCold(before)
		if crash {
			f.must(at.shard.Primary.Restart(ctx, embedded.KeepData))
			f.must(f.cluster.Settle(ctx))
		}
	}
}

// reshard holds slots half moved for longer than a lease: the head has gone
// ahead, and the entries are still behind.
func reshard(f *fleet) {
	a, b, _ := f.cast()
	ctx, before := f.t.Context(), f.placements()
	f.excuseLoads()
	var moves []*topology.Migration
	for _, m := range f.modes {
		at := f.probedPlacement(before, m)
		move, err := f.cluster.BeginMigration(ctx, at.slot)
		f.must(err)
		f.must(move.Move(ctx, redisKey(m, at.partition, "head"), redisKey(m, at.partition, "tombstones")))
		moves = append(moves, move)
	}
	f.probe(invalidation(a, succeeds, either), request(b), invalidation(b, succeeds, either))
	f.untilGrown("a partition out of reach", func(s Status) int64 { return s.RedisFailures }, f.procs...)
	f.servesL1(f.modes[:1], f.procs...)
	for _, move := range moves {
		f.must(move.Finish(ctx))
	}
	f.probeSuccess(b)
	f.onlyMovedWentCold(before)
}

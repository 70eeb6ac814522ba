package scenarios

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/testkit/testenv"
)

// burst is many invalidations of names that no entry has.
type burst struct {
	partitions, names int
	invalidate        func(*knell.Client, context.Context, ...string) error
	// related is a name of the same kind that does name key 1.
	related string
}

var (
	// Each tag goes to all 16 partitions, so only one test pays for the long burst.
	longTagBurst = burst{16, 20_000, (*knell.Client).InvalidateTags, ownTag(1)}
	tagBurst     = burst{16, 6_000, (*knell.Client).InvalidateTags, ownTag(1)}
	keyBurst     = burst{1, 80_000, (*knell.Client).InvalidateKeys, "product:1"}
)

// send puts any given names first, where a memory that is too short loses them.
func (b burst) send(from *node, first ...string) {
	from.t.Helper()
	names := first
	for i := range b.names {
		names = append(names, fmt.Sprint("x:", i))
	}
	for call := range slices.Chunk(names, 5000) {
		must(from.t, b.invalidate(from.client, from.ctx, call...))
	}
}

// eachBurst runs a test with an instance that loads and one that sends the burst.
// shared says whether they have an L2 in common.
func eachBurst(t *testing.T, tags burst, test func(t *testing.T, b burst, shared bool, db *table, loader, sender *node)) {
	for name, b := range map[string]burst{"tags on 16 partitions": tags, "keys on 1 partition": keyBurst} {
		t.Run(name, func(t *testing.T) {
			f, partitions := newFleet(t), withPartitions(b.partitions)
			test(t, b, true, f.db, f.join(partitions), f.join(partitions))
		})
	}
	t.Run("LocalOnly", func(t *testing.T) {
		f := newFleet(t)
		test(t, keyBurst, false, f.db, f.join(localOnly), f.join(localOnly))
	})
	t.Run("lone", func(t *testing.T) {
		db := newTable()
		n := lone(t, db)
		test(t, keyBurst, false, db, n, n)
	})
}

// lastingLocks stretches an instance's fill locks, so that none runs out because
// the machine is busy. They can still be released or found void.
func (f *fleet) lastingLocks() setup {
	lock, hold := f.script("lock"), f.script("hold")
	return beforeRedis(func(cmd redis.Cmder) {
		if args := cmd.Args(); lock(cmd) || hold(cmd) {
			for i, arg := range args {
				if fmt.Sprint(arg) == fmt.Sprint(engine.LockTTL.Milliseconds()) {
					args[i] = time.Hour.Milliseconds()
				}
			}
		}
	})
}

// waitForLock starts a read, and returns once it waits for another instance's load.
func (n *node) waitForLock(key int) *pending {
	n.t.Helper()
	read := n.start(key)
	testenv.Eventually(n.t, "the read to wait or load", func() bool { return n.Stats().LockWaits+n.Stats().Loads > 0 })
	equal(n.t, "loads by an instance that should wait", n.Stats().Loads, 0)
	return read
}

func TestSlowLoadIsKeptThroughABurstOfUnrelatedInvalidations(t *testing.T) {
	t.Parallel()
	eachBurst(t, longTagBurst, func(t *testing.T, b burst, shared bool, db *table, loader, sender *node) {
		db.put(0, "warm", ownTag(0))
		loader.expect(0, "warm")
		db.put(1, "slow", ownTag(1))
		g := db.hold(t, 1)
		slow := loader.start(1)
		g.await()
		b.send(sender)
		loader.sync()
		g.open()
		slow.expect("slow")

		for key, value := range []string{"warm", "slow"} {
			loader.expect(key, value, knell.FromL1)
			if shared {
				sender.expect(key, value, knell.FromL2)
			}
		}
		equal(t, "loads", db.loads.Load(), 2)
	})
}

func TestFillLockHoldsThroughABurstOfUnrelatedInvalidations(t *testing.T) {
	t.Parallel()
	f, partitions := newFleet(t), withPartitions(tagBurst.partitions)
	loader, early := f.join(partitions, f.lastingLocks()), f.join(partitions, patient)
	f.db.put(1, "slow", ownTag(1))
	g := f.db.hold(t, 1)
	reads := []*pending{loader.start(1)}
	g.await()
	reads = append(reads, early.waitForLock(1))
	tagBurst.send(early)
	loader.sync()
	equal(t, "loads during the burst", f.db.loads.Load(), 1)
	reads = append(reads, f.join(partitions, patient).waitForLock(1))

	g.open()
	for _, read := range reads {
		read.expect("slow")
	}
	equal(t, "loads", f.db.loads.Load(), 1)
}

func TestRelatedInvalidationInABurstRefusesASlowLoad(t *testing.T) {
	t.Parallel()
	eachBurst(t, tagBurst, func(t *testing.T, b burst, _ bool, db *table, loader, sender *node) {
		db.put(1, "old", ownTag(1))
		g := db.hold(t, 1)
		slow := loader.start(1)
		g.await()
		db.put(1, "new", ownTag(1))
		b.send(sender, b.related)
		loader.sync()
		g.open()
		slow.expect("old")

		equal(t, "refused fills", loader.Stats().RefusedFills, 1)
		wantErr(t, second(sender.Peek(sender.ctx, 1)), knell.ErrMiss)
		loader.expect(1, "new", knell.FromLoader)
	})
}

package scenarios

import (
	"fmt"
	"testing"

	"github.com/knell/knell"
)

// rewinding is a fleet whose NATS loses its latest messages, as in a power cut,
// and then acknowledges requests under their sequences and beyond.
type rewinding struct {
	*fleet
	partitions setup
	// first has warmed every key, and runs until a test closes it.
	first *node
	// The keys below changed have been changed at the source, and requested.
	changed int
	restore func()
}

const rewindingKeys = 64

func eachRewinding(t *testing.T, test func(*testing.T, *rewinding)) {
	eachPartitionCount(t, []int{1, 4}, func(t *testing.T, partitions setup) {
		r := &rewinding{fleet: newFleet(t), partitions: partitions}
		founder := r.join(partitions)
		must(t, r.publisher().InvalidateKeys(r.ctx, "other:1"))
		founder.sync()
		must(t, founder.client.Close())
		r.restore = r.snapshotStream()
		r.first = r.join(partitions)
		r.warm(r.first, rewindingKeys)
		test(t, r)
	})
}

// change changes further keys, and requests each by its name or by its tag.
func (r *rewinding) change(count int) {
	r.t.Helper()
	atMost(r.t, "changed keys", r.changed+count, rewindingKeys-8)
	for range count {
		key := r.changed
		r.db.put(key, "new", ownTag(key))
		if r.changed++; key%3 == 0 {
			must(r.t, r.publisher().InvalidateTags(r.ctx, ownTag(key)))
		} else {
			must(r.t, r.publisher().InvalidateKeys(r.ctx, fmt.Sprint("product:", key)))
		}
	}
}

// commitTail moves the heads' progress into the messages that will be lost.
func (r *rewinding) commitTail(by *node) {
	r.t.Helper()
	r.change(5)
	by.sync()
	by.sync() // This one passes the events that the first made.
}

// rewind leaves the stream longer than it was, so that its length shows nothing.
func (r *rewinding) rewind() {
	r.t.Helper()
	before := r.stream().CachedInfo().State.LastSeq
	r.restore()
	lost := before - r.stream().CachedInfo().State.LastSeq
	r.change(int(lost) + 5)
}

// check reads every key on the running instances, and on one that has only
// Redis to go by. That one reads first, since the others' loads would repair L2.
func (r *rewinding) check(running ...*node) {
	r.t.Helper()
	for _, n := range running {
		n.sync()
	}
	for _, n := range append([]*node{r.join(r.partitions, withoutNATS)}, running...) {
		for key := range r.changed {
			n.expect(key, "new")
		}
		tier := knell.FromL2
		if n == r.first {
			tier = knell.FromL1
		}
		for key := r.changed; key < rewindingKeys; key++ {
			n.expect(key, "old", tier)
		}
	}
}

func TestRequestsHoldWhenANewcomerFindsTheRewoundStreamFirst(t *testing.T) {
	t.Parallel()
	eachRewinding(t, func(t *testing.T, r *rewinding) {
		r.commitTail(r.first)
		r.first.cutNATS()
		r.rewind()
		newcomer := r.join(r.partitions)

		// The newcomer never saw the lost messages. Its renewal must not undo what
		// the instance that did see them is about to commit.
		r.first.redis.on(r.script("invalidate"), func(send func() error) error {
			if err := newcomer.client.Sync(r.ctx); err != nil && r.ctx.Err() == nil {
				t.Error(err)
			}
			return send()
		})
		r.first.healNATS()
		r.check(r.first, newcomer)
	})
}

func TestRequestsHoldWhenTheSurvivorMissedTheLostMessages(t *testing.T) {
	t.Parallel()
	for name, withNewcomer := range map[string]bool{"alone": false, "after a newcomer": true} {
		t.Run(name, func(t *testing.T) {
			eachRewinding(t, func(t *testing.T, r *rewinding) {
				r.first.cutNATS()
				witness := r.join(r.partitions)
				r.commitTail(witness)
				must(t, witness.client.Close())
				r.first.sync() // It learns of the progress from Redis alone.
				r.rewind()

				running := []*node{r.first}
				if withNewcomer {
					running = append(running, r.join(r.partitions))
				}
				r.first.healNATS()
				r.check(running...)
			})
		})
	}
}

func TestRequestsHoldWhenNoInstanceSurvivesTheRewind(t *testing.T) {
	t.Parallel()
	eachRewinding(t, func(t *testing.T, r *rewinding) {
		r.commitTail(r.first)
		must(t, r.first.client.Close())
		r.rewind()
		r.check(r.join(r.partitions))
	})
}

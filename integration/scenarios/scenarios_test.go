package scenarios

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestReadsGoThroughTheTiers(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old", "brand:7")

	loaded := a.expect(1, "old", knell.FromLoader)
	a.expect(1, "old", knell.FromL1)
	equal(t, "version in L2", b.expect(1, "old", knell.FromL2).Version, loaded.Version)
	b.expect(1, "old", knell.FromL1)

	f.db.put(1, "new", "brand:7")
	must(t, a.Invalidate(f.ctx, 1))
	b.until("the event to arrive", func(s knell.Stats) bool { return s.Events == 1 })
	b.expect(1, "new", knell.FromLoader)
	a.expect(1, "new", knell.FromL2)
	equal(t, "loads", f.db.loads.Load(), 2)
}

// overtake runs a load on a, and lets meddle happen after it has read "old".
// Then it checks that nothing was stored.
func overtake(t *testing.T, f *fleet, a *node, meddle func()) {
	t.Helper()
	f.db.put(1, "old", "brand:7")
	g := f.db.hold(t, 1)
	slow := a.start(1)
	g.await()
	f.db.put(1, "new", "brand:7")
	meddle()
	g.open()
	slow.expect("old")

	equal(t, "refused fills", a.Stats().RefusedFills, 1)
	_, err := f.join(withoutNATS).Peek(f.ctx, 1)
	wantErr(t, err, knell.ErrMiss)
	a.expect(1, "new", knell.FromLoader)
}

// In these tests the loading instance has no bus, so only Redis can refuse its fill.

func TestInvalidatedDuringLoad(t *testing.T) {
	t.Parallel()
	ways := map[string]func(*node) error{
		"key":       func(n *node) error { return n.Invalidate(n.ctx, 1) },
		"cache":     func(n *node) error { return n.Clear(n.ctx) },
		"namespace": func(n *node) error { return n.client.Clear(n.ctx) },
		"expiry":    func(n *node) error { return n.Expire(n.ctx, 1) },
	}
	for name, invalidate := range ways {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(withoutNATS), f.join()
			overtake(t, f, a, func() { must(t, invalidate(b)) })
		})
	}
}

func TestGuard2TagInvalidatedDuringFirstLoad(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(withoutNATS), f.join()
	overtake(t, f, a, func() { must(t, b.client.InvalidateTags(f.ctx, "brand:7")) })
}

func TestGuard3TombstonesLostDuringLoad(t *testing.T) {
	t.Parallel()
	losses := map[string]func(*fleet, *node){
		"evicted": func(f *fleet, _ *node) { f.evict("tombstones") },
		"evicted and made again": func(f *fleet, b *node) {
			f.evict("tombstones")
			must(f.t, b.Invalidate(f.ctx, 99))
		},
		"trimmed": func(f *fleet, b *node) {
			for key := 100; key < 110; key++ {
				must(f.t, b.Invalidate(f.ctx, key))
			}
		},
	}
	for name, lose := range losses {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(withoutNATS), f.join(withTuning(func(t *instance.Tuning) { t.Tombstones = 4 }))
			overtake(t, f, a, func() {
				must(t, b.Invalidate(f.ctx, 1))
				lose(f, b)
			})
		})
	}
}

func TestRedisFlushedDuringLoad(t *testing.T) {
	t.Parallel()
	for _, minted := range []bool{false, true} {
		t.Run(fmt.Sprint("new head: ", minted), func(t *testing.T) {
			f := newFleet(t)
			a, b := f.join(withoutNATS), f.join()
			overtake(t, f, a, func() {
				must(t, b.Invalidate(f.ctx, 1))
				must(t, f.rdb.FlushAll(f.ctx).Err())
				if minted {
					b.sync()
				}
			})
		})
	}
}

func TestOtherInvalidationsDoNotRefuseALoad(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "one", "brand:7")
	g := f.db.hold(t, 1)
	slow := a.start(1)
	g.await()
	must(t, b.Invalidate(f.ctx, 2))
	must(t, b.client.InvalidateTags(f.ctx, "brand:8", "product:1"))
	a.sync()
	g.open()
	slow.expect("one")
	a.expect(1, "one", knell.FromL1)
	b.expect(1, "one", knell.FromL2)
}

func TestTagInvalidatedTwice(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	for i := range 3 {
		value := fmt.Sprint("v", i)
		f.db.put(1, value, "brand:7")
		f.db.put(2, value, "brand:7")
		must(t, a.client.InvalidateTags(f.ctx, "brand:7"))
		b.sync()
		a.expect(1, value, knell.FromLoader)
		b.expect(1, value, knell.FromL2)
		// The tag's new stamp must not revive its other, older member.
		b.expect(2, value, knell.FromLoader)
	}
}

func TestSenderDiesBeforePublishing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	reader, sender := f.join(), f.join(withoutNATS)
	f.db.put(1, "old")
	f.db.put(2, "kept")
	reader.expect(1, "old")
	reader.expect(2, "kept")

	f.db.put(1, "new")
	must(t, sender.Invalidate(f.ctx, 1))
	must(t, sender.client.Close())
	reader.expect(1, "old", knell.FromL1)

	reader.pause()
	reader.expect(1, "new", knell.FromLoader)
	reader.expect(2, "kept", knell.FromL1)

	reader.until("the event to be republished", func(s knell.Stats) bool { return s.Republished == 1 })
	msg, err := f.stream().GetLastMsgForSubject(f.ctx, bus.Subjects(testNamespace).Events())
	must(t, err)
	e, err := bus.ParseEvent(msg.Data)
	must(t, err)
	equal(t, "republished keys", fmt.Sprint(e.Keys), "[product:1]")
}

func TestSubscriberMissesEvents(t *testing.T) {
	t.Parallel()
	mishaps := map[string]func(*fleet){
		"stream intact": func(*fleet) {},
		"stream purged": func(f *fleet) { must(f.t, f.stream().Purge(f.ctx)) },
		"stream deleted": func(f *fleet) {
			must(f.t, f.jetStream().DeleteStream(f.ctx, bus.Subjects(testNamespace).Stream()))
		},
		"log evicted": func(f *fleet) { f.evict("log") },
	}
	for name, mishap := range mishaps {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			reader, sender := f.join(), f.join()
			f.db.put(1, "old")
			f.db.put(2, "kept")
			reader.expect(1, "old")
			reader.expect(2, "kept")

			reader.cutNATS()
			f.db.put(1, "new")
			must(t, sender.Invalidate(f.ctx, 1))
			f.awaitStored(1)
			sender.sync()
			mishap(f)
			reader.healNATS()

			reader.sync()
			reader.expect(1, "new", knell.FromLoader)
			reader.expect(2, "kept", knell.FromL1)
			equal(t, "drops", reader.client.Stats().Drops, 0)

			// The bus works again, on whatever stream there is now.
			f.db.put(2, "changed")
			must(t, f.publisher().InvalidateKeys(f.ctx, "product:2"))
			testenv.Eventually(t, "the request to arrive", func() bool { return reader.get(2) == "changed" })
		})
	}
}

// awaitStored waits until the stream has stored n messages.
func (f *fleet) awaitStored(n uint64) {
	f.t.Helper()
	testenv.Eventually(f.t, "the stream to store the messages", func() bool { return f.stream().CachedInfo().State.LastSeq >= n })
}

func TestL1IsDroppedWhenNeitherLogHasTheEvents(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	reader := f.join()
	sender := f.join(withoutNATS, withTuning(func(t *instance.Tuning) { t.LogBytes = 1024 }))
	f.db.put(1, "old")
	f.db.put(2, "other")
	reader.expect(1, "old")
	reader.expect(2, "other")

	f.db.put(1, "new")
	for key := 1; key < 100; key += 2 {
		must(t, sender.Invalidate(f.ctx, key))
	}
	if n := f.rdb.XLen(f.ctx, testPrefix+"log").Val(); n > 12 {
		t.Fatalf("the log holds %d entries, more than its bound allows", n)
	}
	reader.pause()
	reader.expect(1, "new", knell.FromLoader)
	reader.expect(2, "other", knell.FromL2)
	equal(t, "drops", reader.client.Stats().Drops, 1)
}

// The only wall-clock time that a host sends is an event's "sent".
func TestSkewedClockHidesNothing(t *testing.T) {
	t.Parallel()
	for _, skew := range []time.Duration{-15 * time.Minute, 15 * time.Minute} {
		t.Run(skew.String(), func(t *testing.T) {
			f := newFleet(t)
			reader, sender := f.join(), f.join(withoutNATS)
			if skew > 0 {
				sender.in.Clock.Skip(skew)
			} else {
				reader.in.Clock.Skip(-skew)
			}
			for i := range 2 {
				f.db.put(1, fmt.Sprint("v", i))
				must(t, sender.Invalidate(f.ctx, 1))
				f.post(sender, func(e *bus.Event) { e.Keys, e.Sent = []string{"product:1"}, time.Now().Add(skew) })
				reader.until("the event to arrive", func(s knell.Stats) bool { return s.Events == int64(i+1) })
				reader.expect(1, fmt.Sprint("v", i), knell.FromLoader)
				sender.expect(1, fmt.Sprint("v", i), knell.FromL2)
			}
		})
	}
}

// post publishes an event at the position that a node has reached.
func (f *fleet) post(n *node, fill func(*bus.Event)) {
	f.t.Helper()
	var e bus.Event
	e.Position = n.in.Guard.Begin(0).Position
	fill(&e)
	_, err := f.jetStream().PublishMsg(f.ctx, &nats.Msg{Subject: bus.Subjects(testNamespace).Events(), Data: bus.EncodeEvent(e.Position, e.Payload())})
	must(f.t, err)
}

func TestLagIsWhatTheLastRenewalReplayed(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	reader, sender := f.join(withoutNATS), f.join(withoutNATS)
	for key := range 3 {
		must(t, sender.Invalidate(f.ctx, key))
	}
	for _, want := range []uint64{3, 0} {
		reader.sync()
		equal(t, "lag", reader.client.Stats().Lag, want)
	}
}

func TestEventsTwiceAndOutOfOrder(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	reader, sender := f.join(), f.join(withoutNATS)
	f.db.put(2, "old")
	reader.expect(2, "old")

	f.db.put(1, "new", "brand:7")
	f.db.put(2, "new")
	must(t, sender.Invalidate(f.ctx, 1))
	must(t, sender.client.InvalidateTags(f.ctx, "brand:7"))
	must(t, sender.Invalidate(f.ctx, 2))
	reader.expect(1, "new", knell.FromLoader)

	events := map[uint64]coherence.Change{1: {Keys: []string{"product:1"}}, 2: {Tags: []string{"brand:7"}}, 3: {Keys: []string{"product:2"}}}
	deliver := func(seqs ...uint64) {
		for _, seq := range seqs {
			f.post(sender, func(e *bus.Event) { e.Seq, e.Change = seq, events[seq] })
		}
	}
	deliver(3)
	reader.until("the last event to arrive first", func(s knell.Stats) bool { return s.Events == 1 })
	reader.expect(2, "new", knell.FromLoader)

	deliver(2, 3, 1, 2, 1)
	reader.sync()
	equal(t, "events", reader.client.Stats().Events, 3)
	reader.expect(1, "new", knell.FromL1)
	reader.expect(2, "new", knell.FromL1)
}

func TestTagIndexFollowsItsLiveMembers(t *testing.T) {
	f := newFleet(t)
	a := f.join()
	must(t, a.Set(f.ctx, 0, "long-lived", knell.WithTags("hot")))
	for wave := range 5 {
		for i := 1; i <= 100; i++ {
			must(t, a.Set(f.ctx, wave*100+i, "short-lived", knell.WithTags("hot"), knell.WithTTL(time.Millisecond)))
		}
		last := fmt.Sprint(testPrefix, "e:product:", wave*100+100)
		testenv.Eventually(t, "the wave to expire", func() bool { return f.rdb.Exists(f.ctx, last).Val() == 0 })
	}
	must(t, a.Set(f.ctx, 0, "long-lived", knell.WithTags("hot")))
	equal(t, "rows in the index", f.rdb.ZCard(f.ctx, testPrefix+"m:hot").Val(), 1)
	n, err := a.client.CountTag(f.ctx, "hot")
	must(t, err)
	equal(t, "members", n, 1)
}

func TestPublisherAloneInvalidates(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	f.db.put(1, "old", "brand:7")
	f.db.put(2, "old")
	for _, n := range []*node{a, b} {
		n.expect(1, "old")
		n.expect(2, "old")
	}
	f.db.put(1, "new", "brand:7")
	f.db.put(2, "new")
	must(t, f.publisher().InvalidateTags(f.ctx, "brand:7"))
	must(t, f.nc.Publish("knell.shop.invalidate", []byte(`{"keys":["product:2"]}`)))

	for _, n := range []*node{a, b} {
		n.until("both requests to arrive", func(s knell.Stats) bool { return s.Requests == 2 })
		n.expect(1, "new")
		n.expect(2, "new")
	}
	f.awaitRequestsDone()
}

// awaitRequestsDone waits until the durable consumer has nothing left.
func (f *fleet) awaitRequestsDone() {
	f.t.Helper()
	testenv.Eventually(f.t, "the durable consumer to finish", func() bool {
		consumer, err := f.stream().Consumer(f.ctx, bus.Subjects(testNamespace).Committer())
		if err != nil {
			return false
		}
		info := consumer.CachedInfo()
		return info.NumPending == 0 && info.NumAckPending == 0
	})
}

func TestLargeIndexIsFreedAtTheNextRenewal(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	tags := []string{"large", "small", "larger"}
	for key, tag := range tags {
		must(t, a.Set(f.ctx, key, "old", knell.WithTags(tag)))
		f.db.put(key, "new")
	}
	padding := make([]redis.Z, 10_000)
	for i := range padding {
		padding[i] = redis.Z{Score: 1e15, Member: "other:" + strconv.Itoa(i)}
	}
	must(t, f.rdb.ZAdd(f.ctx, testPrefix+"m:large", padding...).Err())
	must(t, f.rdb.ZAdd(f.ctx, testPrefix+"m:larger", padding...).Err())

	// Without NATS, nothing prompts a renewal.
	b := f.join(withoutNATS)
	must(t, a.client.Close())
	must(t, b.client.InvalidateTags(f.ctx, tags...))
	equal(t, "indexes and stamps", len(f.rdb.Keys(f.ctx, testPrefix+"[mt]:*").Val()), 0)
	equal(t, "members in the trash", f.rdb.ZCard(f.ctx, testPrefix+"trash").Val(), 10_001)
	for key := range tags {
		b.expect(key, "new", knell.FromLoader)
	}
	b.sync()
	equal(t, "trash", f.rdb.Exists(f.ctx, testPrefix+"trash").Val(), 0)
}

package scenarios

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
)

var localOnly = withOptions(func(o *knell.Options[int, string]) { o.LocalOnly = true })

// checkpoint is a place in a Set where a test can stop the next caller.
type checkpoint struct{ next atomic.Pointer[gate] }

func (c *checkpoint) pass() { c.next.Swap(nil).pass() }

func (c *checkpoint) hold(t *testing.T) *gate {
	g := newGate(t)
	c.next.Store(g)
	return g
}

// inEncoding puts the checkpoint in the codec, or in the weigher of a cache that encodes nothing.
func (c *checkpoint) inEncoding() setup {
	return withOptions(func(o *knell.Options[int, string]) {
		if o.LocalOnly {
			o.Weigher = func(string) int64 { c.pass(); return 1 }
		} else {
			o.Codec = checkpointCodec{codec.JSON[string](), c}
		}
	})
}

func (c *checkpoint) beforeRedis() setup { return beforeRedis(func(redis.Cmder) { c.pass() }) }

type checkpointCodec struct {
	codec.Codec[string]
	at *checkpoint
}

func (c checkpointCodec) Encode(value string) ([]byte, error) {
	c.at.pass()
	return c.Codec.Encode(value)
}

// setFleets each give an instance that sets, with the further setup, and a peer.
var setFleets = map[string]func(f *fleet, more setup) (setter, peer *node){
	"bounded":      func(f *fleet, more setup) (*node, *node) { return f.join(more), f.join() },
	"without NATS": func(f *fleet, more setup) (*node, *node) { return f.join(withoutNATS, more), f.join() },
	"LocalOnly":    func(f *fleet, more setup) (*node, *node) { return f.join(localOnly, more), f.join(localOnly) },
	"strict": func(f *fleet, more setup) (*node, *node) {
		f.joinStrict(1) // It ages the registry, so that nobody waits a lease.
		return f.join(strict, more), f.join(strict)
	},
}

// setRacers each make a value of the key, tagged with its own tag, out of date.
var setRacers = map[string]func(n *node, key int) error{
	"key":        func(n *node, key int) error { return n.Invalidate(n.ctx, key) },
	"tag":        func(n *node, key int) error { return n.client.InvalidateTags(n.ctx, ownTag(key)) },
	"set":        func(n *node, key int) error { return n.Set(n.ctx, key, "the racer's") },
	"clear":      func(n *node, _ int) error { return n.Clear(n.ctx) },
	"all":        func(n *node, _ int) error { return n.client.Clear(n.ctx) },
	"expire":     func(n *node, key int) error { return n.Expire(n.ctx, key) },
	"expire tag": func(n *node, key int) error { return n.client.ExpireTags(n.ctx, ownTag(key)) },
}

// heldSet stops a Set of "old" at the checkpoint, and lets it end after meanwhile.
func heldSet(t *testing.T, n *node, at *checkpoint, key int, meanwhile func() error) {
	t.Helper()
	must(t, n.client.Sync(n.ctx)) // No call but the Set's is left to reach the checkpoint.
	g, done := at.hold(t), make(chan error, 1)
	go func() { done <- n.Set(n.ctx, key, "old", knell.WithTags(ownTag(key))) }()
	g.await()
	must(t, meanwhile())
	g.open()
	must(t, <-done)
}

// raceSet has each racer overtake a Set, and then one that names something else.
func raceSet(t *testing.T, db *table, at *checkpoint, setter, racer *node) {
	key := 0
	for name, race := range setRacers {
		key++
		t.Run(name, func(t *testing.T) {
			db.put(key, "new", ownTag(key))
			heldSet(t, setter, at, key, func() error { return race(racer, key) })
			item, err := setter.GetItem(setter.ctx, key)
			must(t, err)
			equal(t, "value on the setter", item.Value, "new")
			equal(t, "what answered", item.Tier, knell.FromLoader)

			must(t, racer.client.Sync(racer.ctx))
			value, err := racer.Get(racer.ctx, key)
			must(t, err)
			equal(t, "value on the racer", value, "new")
		})
	}
	heldSet(t, setter, at, 0, func() error { return racer.client.InvalidateTags(racer.ctx, "other") })
	setter.expect(0, "old", knell.FromL1)
}

func TestSetRacedWhileItEncodesOnlyInvalidates(t *testing.T) {
	t.Parallel()
	for name, join := range setFleets {
		t.Run(name+", by a peer", func(t *testing.T) {
			f, at := newFleet(t), &checkpoint{}
			setter, peer := join(f, at.inEncoding())
			raceSet(t, f.db, at, setter, peer)
		})
		t.Run(name+", by its own instance", func(t *testing.T) {
			f, at := newFleet(t), &checkpoint{}
			setter, _ := join(f, at.inEncoding())
			raceSet(t, f.db, at, setter, setter)
		})
	}
	t.Run("lone", func(t *testing.T) {
		db, at := newTable(), &checkpoint{}
		n := lone(t, db, at.inEncoding())
		raceSet(t, db, at, n, n)
	})
}

func TestSetRacedBeforeItReachesRedisOnlyInvalidates(t *testing.T) {
	t.Parallel()
	for name, join := range setFleets {
		t.Run(name, func(t *testing.T) {
			f, at := newFleet(t), &checkpoint{}
			setter, peer := join(f, at.beforeRedis())
			raceSet(t, f.db, at, setter, peer)
		})
	}
}

func TestSetRacedByARequestOrAFlushOnlyInvalidates(t *testing.T) {
	t.Parallel()
	for name, race := range map[string]func(f *fleet, peer *node) error{
		"request": func(f *fleet, _ *node) error { return f.publisher().InvalidateTags(f.ctx, ownTag(1)) },
		"flush": func(f *fleet, peer *node) error {
			must(f.t, peer.Invalidate(f.ctx, 1))
			return f.rdb.FlushAll(f.ctx).Err() // It takes the tombstone along.
		},
	} {
		t.Run(name, func(t *testing.T) {
			f, at := newFleet(t), &checkpoint{}
			setter, peer := f.join(withoutNATS, at.inEncoding()), f.join()
			f.db.put(1, "new", ownTag(1))
			heldSet(t, setter, at, 1, func() error { return cmp.Or(race(f, peer), peer.client.Sync(f.ctx)) })
			setter.expect(1, "new", knell.FromLoader)
		})
	}
}

func TestSlowSetStoresThroughABurstOfUnrelatedInvalidations(t *testing.T) {
	t.Parallel()
	at := &checkpoint{}
	test := func(t *testing.T, setter, sender *node) {
		heldSet(t, setter, at, 1, func() error {
			keyBurst.send(sender)
			return setter.client.Sync(setter.ctx)
		})
		setter.expect(1, "old", knell.FromL1)
	}
	t.Run("fleet", func(t *testing.T) {
		f := newFleet(t)
		test(t, f.join(at.inEncoding()), f.join())
	})
	t.Run("lone", func(t *testing.T) {
		n := lone(t, newTable(), at.inEncoding())
		test(t, n, n)
	})
}

// ageLog makes the events of partition 0 older. A Set cannot order itself after
// one that is younger than Redis's reply is slow, which a busy machine stretches.
func (f *fleet) ageLog(d time.Duration) {
	f.t.Helper()
	const log = testPrefix + "log"
	entries, err := f.rdb.XRange(f.ctx, log, "-", "+").Result()
	must(f.t, err)
	_, err = f.rdb.TxPipelined(f.ctx, func(tx redis.Pipeliner) error {
		tx.Del(f.ctx, log)
		for _, e := range entries {
			var millis int64
			if _, err := fmt.Sscan(fmt.Sprint(e.Values["t"]), &millis); err != nil {
				return err
			}
			e.Values["t"] = millis - d.Milliseconds()
			tx.XAdd(f.ctx, &redis.XAddArgs{Stream: log, ID: e.ID, Values: e.Values})
		}
		return nil
	})
	must(f.t, err)
}

func TestSetStoresAfterAnInvalidationThatItHasNotHeardOf(t *testing.T) {
	t.Parallel()
	for name, local := range map[string]bool{"shared": false, "LocalOnly": true} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			kind := withOptions(func(o *knell.Options[int, string]) { o.LocalOnly = local })
			setter, peer := f.join(kind, withoutNATS), f.join(kind)
			key := 0
			for racer, invalidate := range setRacers {
				key++
				f.db.put(key, "loaded")
				must(t, invalidate(peer, key))
				f.ageLog(time.Minute)
				must(t, setter.Set(f.ctx, key, "set after "+racer, knell.WithTags(ownTag(key))))
				setter.sync()
				setter.expect(key, "set after "+racer, knell.FromL1)
				if !local {
					peer.sync()
					peer.expect(key, "set after "+racer, knell.FromL2)
				}
			}
		})
	}
}

package scenarios

import (
	"errors"
	"fmt"
	"testing"

	"github.com/knell/knell"
)

// heldCompareAndSet stops a CompareAndSet of "old" while it encodes, and lets it end after meanwhile.
func heldCompareAndSet(t *testing.T, n *node, at *checkpoint, key int, version knell.Version, meanwhile func() error) error {
	t.Helper()
	must(t, n.client.Sync(n.ctx))
	g, done := at.hold(t), make(chan error, 1)
	go func() { done <- second(n.CompareAndSet(n.ctx, key, version, "old", knell.WithTags(ownTag(key)))) }()
	g.await()
	must(t, meanwhile())
	g.open()
	return <-done
}

// raceCompareAndSet has invalidations overtake a CompareAndSet, which leave the key
// holding what was expected: nothing, or an entry that lacks the new value's tag.
func raceCompareAndSet(t *testing.T, db *table, at *checkpoint, setter, racer *node) {
	key := 0
	for name, race := range setRacers {
		key++
		t.Run("absent, "+name, func(t *testing.T) {
			db.put(key, "new", ownTag(key))
			err := heldCompareAndSet(t, setter, at, key, knell.Version{}, func() error { return race(racer, key) })
			wantErr(t, err, knell.ErrConflict)
			must(t, setter.client.Sync(setter.ctx))
			value, err := setter.Get(setter.ctx, key)
			must(t, err)
			equal(t, fmt.Sprintf("%q is out of date", value), value == "old", false)
		})
	}

	key++
	db.put(key, "untagged")
	version := setter.expect(key, "untagged").Version
	wantErr(t, heldCompareAndSet(t, setter, at, key, version, func() error { return setRacers["tag"](racer, key) }), knell.ErrConflict)
	setter.expect(key, "untagged")

	must(t, heldCompareAndSet(t, setter, at, 0, knell.Version{}, func() error { return racer.client.InvalidateTags(racer.ctx, "other") }))
	setter.expect(0, "old", knell.FromL1)
}

func TestCompareAndSetRacedWhileItEncodesConflicts(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"bounded", "without NATS", "strict"} {
		t.Run(name+", by a peer", func(t *testing.T) {
			f, at := newFleet(t), &checkpoint{}
			setter, peer := setFleets[name](f, at.inEncoding())
			raceCompareAndSet(t, f.db, at, setter, peer)
		})
	}
	t.Run("by its own instance", func(t *testing.T) {
		f, at := newFleet(t), &checkpoint{}
		setter := f.join(at.inEncoding())
		raceCompareAndSet(t, f.db, at, setter, setter)
	})
	t.Run("lone", func(t *testing.T) {
		db, at := newTable(), &checkpoint{}
		n := lone(t, db, at.inEncoding())
		raceCompareAndSet(t, db, at, n, n)
	})
}

// Redis cannot refuse the value, since it has not heard of the invalidation yet.
func TestCompareAndSetStaysBehindAnInvalidationQueuedWhileItEncodes(t *testing.T) {
	t.Parallel()
	f, at := newFleet(t), &checkpoint{}
	n, invalidation := f.join(at.inEncoding()), f.script("invalidate")
	encoding, done := at.hold(t), make(chan error, 1)
	go func() {
		_, err := n.CompareAndSet(n.ctx, 1, knell.Version{}, "old", knell.WithTags("red"))
		done <- err
	}()
	encoding.await()

	f.db.put(1, "new", "red")
	n.redis.on(invalidation, func(func() error) error { return errors.New("out of reach") })
	retry := n.redis.holdRequest(t, invalidation)
	must(t, n.client.InvalidateTags(n.ctx, "red"))
	retry.await()
	encoding.open()
	must(t, <-done)

	equal(t, "entries in L1", n.Stats().Entries, 0)
	retry.open()
	n.expect(1, "new")
}

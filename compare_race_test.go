package knell

import (
	"errors"
	"testing"
)

// Redis cannot refuse the value, since it has not heard of the invalidation yet.
func TestCompareAndSetStaysBehindAnInvalidationQueuedWhileItEncodes(t *testing.T) {
	f, at := newFleet(t), &checkpoint{}
	n, invalidation := f.join(at.inEncoding()), f.script("invalidate")
	encoding, done := at.hold(t), make(chan error, 1)
	go func() {
		_, err := n.CompareAndSet(n.ctx, 1, Version{}, "old", WithTags("red"))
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

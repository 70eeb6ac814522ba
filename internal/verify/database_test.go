package verify

import (
	"context"
	"testing"
	"time"
)

// replicated shows a commit to loaders some time after it has returned.
type replicated struct {
	Database
	lag time.Duration
}

func (r replicated) AwaitReadable(context.Context) error {
	time.Sleep(r.lag)
	return nil
}

func (c court) commit(result error) (readable func() error) {
	c.followed = Followed{replicated{lag: time.Minute}, "main", 3 * time.Second}
	readable, _ = c.Source.commit(c.t.Context(), []int{someKey}, func(context.Context, Contents) error { return result })
	time.Sleep(time.Microsecond)
	return readable
}

func TestACommitIsDueAfterSyncSourceOrMaxLag(t *testing.T) {
	inCourt(t, true, func(c court) {
		old, before := c.read(someKey), c.clock.earliest()
		readable := c.commit(nil)
		c.want(0, reading{member: other, row: old, synced: before})
		c.want(Unsynced, reading{member: other, row: old, synced: c.clock.earliest()})
		if err := readable(); err != nil {
			c.t.Fatal(err)
		}
		time.Sleep(3 * time.Second)
		c.want(0, reading{member: other, row: old})
		time.Sleep(time.Microsecond)
		c.want(Overdue, reading{member: other, row: old})
	})
}

func TestACommitThatFailedPromisesNothing(t *testing.T) {
	inCourt(t, true, func(c court) {
		old := c.read(someKey)
		c.commit(errFailed)
		time.Sleep(time.Hour)
		c.want(0, reading{member: other, row: old, synced: c.clock.earliest()})
	})
}

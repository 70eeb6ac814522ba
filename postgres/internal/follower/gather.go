package follower

import (
	"context"
	"time"
)

// Each delivery costs the database a snapshot, Redis a script and every instance an
// event. So while commits come faster than the servers take them, more are gathered
// for the next one, and a hot key among them is invalidated and loaded only once.
const (
	// slowDelivery is more than idle servers nearby take, and about the shortest timer.
	slowDelivery = time.Millisecond
	// maxGather is small beside the least MaxLag.
	maxGather = 10 * time.Millisecond
)

// gatherTime is how long to wait after a delivery that finished some commits and left others.
func gatherTime(finished, left int, took time.Duration) time.Duration {
	if finished < 2 || left > 0 || took < slowDelivery {
		return 0
	}
	return min(2*took, maxGather)
}

// gather ends early for a heartbeat, since a reader may be waiting for its proof.
func (in *inbox) gather(ctx context.Context, d time.Duration) {
	if d == 0 {
		return
	}
	select {
	case <-ctx.Done():
	case <-in.urgent:
	case <-time.After(d):
	}
}

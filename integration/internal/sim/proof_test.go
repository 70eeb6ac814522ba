package sim

import (
	"testing"
	"time"

	"github.com/knell/knell/coherence"
)

// A reader without Redis reads its own writes while NATS loses events, on the
// follower's link or on its own. Drawn worlds seldom bring all that together.
func TestFollowedWritesAreReadOverALossyBus(t *testing.T) {
	const quiet = time.Minute
	for lossy := range 2 {
		during := Span{2 * time.Second, quiet - 10*time.Second}
		r := Run(World{
			Settings: coherence.Settings{Partitions: 1, MaxStaleness: 2 * time.Second}, NATS: true, Shards: 1, Timeout: time.Second,
			Members:   []Member{{RedisTrip: ms, NATSTrip: ms}, {RedisTrip: ms, NATSTrip: ms}},
			Keys:      []Key{{Cache: Plain, Load: ms, Every: 100 * ms, Followed: true}},
			Following: &Following{MaxLag: 5 * time.Second, Delay: ms, By: []int{0}},
			Faults:    []Fault{{Kind: Refused, Span: during, Member: 1, Server: Everyone}, {Kind: Flaky, Span: during, Member: lossy, Server: Bus}},
			Quiet:     quiet,
		}, nil)
		if r.Violation != nil {
			t.Fatal(r.Violation)
		}
		if r.Followed < r.Reads/2 {
			t.Errorf("the tiers answered only %d of %d reads", r.Followed, r.Reads)
		}
	}
}

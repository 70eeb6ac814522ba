package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
)

func TestAHotTagKeepsNoReaderForMoreThanThreeLoads(t *testing.T) {
	const load, quiet = 300 * ms, 10 * time.Second
	for _, late := range []bool{false, true} {
		t.Run(fmt.Sprint("late tags=", late), func(t *testing.T) {
			r := Run(World{
				Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second}, NATS: true, Shards: 1, Timeout: 2 * time.Second,
				Members: slices.Repeat([]Member{{RedisTrip: ms, NATSTrip: ms}}, maxMembers),
				Keys:    []Key{{Cache: Plain, Tags: []string{"hot"}, LateTags: late, Load: load}},
				Bursts:  []Burst{{Span: Span{100 * ms, quiet}, Every: 200 * ms, Tag: "hot"}},
				Quiet:   quiet,
			}, nil)
			if r.Violation != nil {
				t.Fatal(r.Violation)
			}
			slices.Sort(r.Waits)
			if p99 := r.Waits[len(r.Waits)*99/100]; p99 > 3*load || p99 < load {
				t.Errorf("the 99th percentile of %d reads is %v, want from one load to three", len(r.Waits), p99)
			} else {
				t.Logf("p99 %v, slowest %v", p99, r.Waits[len(r.Waits)-1])
			}
		})
	}
}

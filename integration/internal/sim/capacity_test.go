package sim

import (
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

var tagged = flag.Bool("with-tags", false, "run the stated capacity with tags too, which is 16 times the work")

// Each instance may load each key once. The judges see to the rest of promise 6.
func TestStatedCapacityCostsNoLoad(t *testing.T) {
	for _, tags := range []bool{false, true} {
		t.Run(fmt.Sprint("tags=", tags), func(t *testing.T) {
			if tags && !*tagged {
				t.Skip("takes minutes; run ./task sim")
			}
			const every, load = 10 * ms, loadTimeout - time.Second
			member := Member{RedisTrip: limits.RoundTrip, NATSTrip: limits.RoundTrip}
			w := World{
				Settings: coherence.Settings{Partitions: 16, MaxStaleness: time.Second}, NATS: true, Shards: 3, Timeout: 2 * time.Second,
				Members: []Member{member, member},
				Keys:    []Key{{Cache: Plain, Tags: []string{"quiet"}, Load: load}, {Cache: LocalOnly, Tags: []string{"quiet"}, LateTags: true, Load: load}},
				Bursts:  []Burst{{Span: Span{time.Second, load + 3*time.Second}, Every: every, Names: limits.NamesIn(every), Tags: tags}},
				Quiet:   load + 3*time.Second,
			}
			r := Run(w, nil)
			if r.Violation != nil {
				t.Fatal(r.Violation)
			}
			if most := len(w.Members) * len(w.Keys); r.Loads > most || r.Hits == 0 {
				t.Errorf("%d loads and %d hits, want at most %d loads", r.Loads, r.Hits, most)
			}
		})
	}
}

package sim

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestASeedGivesTheSameTrace(t *testing.T) {
	traces := make(map[[sha256.Size]byte]uint64)
	for seed := range uint64(8) {
		var first, second strings.Builder
		Run(Draw(seed), &first)
		Run(Draw(seed), &second)
		a, b := strings.Split(first.String(), "\n"), strings.Split(second.String(), "\n")
		for i := range min(len(a), len(b)) {
			if a[i] != b[i] {
				t.Fatalf("seed %d differs at line %d:\n%s\n%s", seed, i+1, a[i], b[i])
			}
		}
		sum := sha256.Sum256([]byte(first.String()))
		if other, again := traces[sum]; again || len(a) != len(b) {
			t.Fatalf("seed %d has traces of %d and %d lines; the same as seed %d's: %t", seed, len(a), len(b), other, again)
		}
		traces[sum] = seed
	}
}

func TestAFailureGivesItsSeedAndATimeline(t *testing.T) {
	// No lease can be had from a server that is farther away than a lease is long.
	w := Draw(7)
	w.Faults, w.Bursts, w.Tombstones, w.LogBytes, w.StreamMessages = nil, nil, 0, 0, 0
	w.Members = []Member{{}, {RedisTrip: w.MaxStaleness + time.Millisecond}}
	v := Run(w, nil).Violation
	if v == nil {
		t.Fatal("no violation")
	}
	for _, want := range []string{"seed 7 breaks promise 6", "i1", fmt.Sprint(w.Members[1].RedisTrip), "i0 opens"} {
		if !strings.Contains(v.Error(), want) {
			t.Errorf("the report lacks %q:\n%v", want, v)
		}
	}
}

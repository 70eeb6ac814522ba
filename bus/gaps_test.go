package bus

import (
	"testing"
	"time"

	"github.com/knell/knell/coherence"
)

func TestGapsTellLateEventsFromLostOnes(t *testing.T) {
	var g gaps
	now := time.Unix(0, 0)
	add := func(seqs ...uint64) {
		t.Helper()
		for _, seq := range seqs {
			if err := g.add(&Event{Position: coherence.Position{Epoch: 1, Seq: seq}}, now); err != nil {
				t.Fatal(err)
			}
		}
	}
	after := func(d time.Duration, lost bool) {
		t.Helper()
		now = now.Add(d)
		if err := g.overdue(now); (err != nil) != lost {
			t.Fatalf("got %v, want a loss: %t", err, lost)
		}
	}
	add(7, 10, 9, 9, 6)
	after(gapWait-1, false)
	add(8)
	after(time.Hour, false)

	add(12, 14)
	after(gapWait-1, false)
	add(15)
	after(1, true)
	add(11, 16)
	after(time.Hour, false)

	for i := range uint64(maxEarly + 1) {
		add(18 + i)
	}
	after(0, true)
	if g.early != 0 || len(g.waiting) != 0 {
		t.Errorf("it still holds %d events and %d gaps", g.early, len(g.waiting))
	}
}

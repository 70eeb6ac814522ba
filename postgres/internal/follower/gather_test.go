package follower

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell/postgres/internal/decode"
)

func TestOnlyASlowDeliveryOfSeveralCommitsDelaysTheNext(t *testing.T) {
	for name, c := range map[string]struct {
		finished, left int
		took, want     time.Duration
	}{
		"a lone commit":     {1, 0, time.Second, 0},
		"quick servers":     {50, 0, slowDelivery / 2, 0},
		"more to do":        {50, 1, time.Second, 0},
		"busy servers":      {2, 0, 2 * time.Millisecond, 4 * time.Millisecond},
		"very slow servers": {2, 0, time.Second, maxGather},
	} {
		if got := gatherTime(c.finished, c.left, c.took); got != c.want {
			t.Errorf("%s: it waits for %v, want %v", name, got, c.want)
		}
	}
}

func TestAHeartbeatEndsGathering(t *testing.T) {
	for b, want := range map[*beat]time.Duration{nil: maxGather, {}: 0} {
		synctest.Test(t, func(t *testing.T) {
			in, began := &inbox{backlog: backlog{limit: 10}, urgent: make(signal, 1)}, time.Now()
			if err := in.put(&commit{Transaction: &decode.Transaction{}, beat: b}); err != nil {
				t.Fatal(err)
			}
			if in.gather(t.Context(), maxGather); time.Since(began) != want {
				t.Errorf("heartbeat %t: it waited for %v, want %v", b != nil, time.Since(began), want)
			}
		})
	}
}

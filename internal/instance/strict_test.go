package instance

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell/coherence"
)

func TestSilentInstanceCostsOneLeaseOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lease = time.Second
		in := &Instance{id: "sender", Clock: Clock{start: time.Now()}}
		p := &partition{in: in, watch: coherence.Watch{Lease: lease}}
		for seq, step := range []struct {
			token string
			want  time.Duration
		}{{"frozen", lease}, {"frozen", 0}, {"renewed, and frozen again", lease}} {
			began, pos := time.Now(), coherence.Position{Epoch: 1, Seq: uint64(seq + 1)}
			registry := coherence.Registry{ID: "r", Settled: true, Leases: map[string]string{"live": "a", "silent": step.token}}
			w := in.acks.expect(p, pos, registry, in.Clock.Now())
			in.acks.acked("live", pos, in.Clock.Now())
			if err := w.wait(t.Context()); err != nil || time.Since(began) != step.want {
				t.Errorf("invalidation %d took %v, want %v: %v", seq+1, time.Since(began), step.want, err)
			}
		}
	})
}

package verify

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell/internal/poll"
)

// pinged is a server whose round trip a test sets.
type pinged struct{ trip atomic.Int64 }

const silent = time.Hour

func (p *pinged) takes(d time.Duration) { p.trip.Store(int64(d)) }

func (p *pinged) ping(ctx context.Context) error {
	if !poll.Sleep(ctx, time.Duration(p.trip.Load())) {
		return ctx.Err()
	}
	return nil
}

// watched returns a running witness with the default settings. It needs synctest's clock.
func watched(t *testing.T) (w *Witness, redis, nats *pinged) {
	redis, nats = new(pinged), new(pinged)
	w = newWitness(time.Second, defaultTimeout, redis.ping, nats.ping)
	go w.Run(t.Context())
	time.Sleep(time.Second)
	return w, redis, nats
}

func TestWhatTheWitnessExcuses(t *testing.T) {
	const usual, slow = 50 * time.Millisecond, 300 * time.Millisecond
	for _, tc := range []struct {
		name          string
		strict        bool
		redis, nats   time.Duration
		stall, outage bool
	}{
		{"distant servers", false, usual, usual, false, false},
		{"slow Redis", false, slow, usual, true, false},
		{"slow NATS", false, usual, slow, true, false},
		{"Redis down", false, silent, usual, false, false},
		{"Redis down, Strict", true, silent, usual, true, true},
		{"NATS down, Strict", true, usual, silent, false, false},
		{"NATS down and Redis slow", false, slow, silent, true, false},
		{"Redis down and NATS slow", false, silent, slow, true, true},
		{"both down", false, silent, silent, true, true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w, redis, nats := watched(t)
				want := func(when string, within time.Duration, stall, outage bool) {
					if s, o := w.calm(tc.strict); (s <= within) != stall || (o <= within) != outage {
						t.Errorf("%s: the last stall was %v ago, and the last outage %v", when, s, o)
					}
				}
				redis.takes(tc.redis)
				nats.takes(tc.nats)
				time.Sleep(2 * time.Second)
				down := tc.redis == silent || tc.nats == silent
				want("at first", 0, tc.stall || down, down)
				time.Sleep(time.Minute)
				want("while it lasts", 50*time.Second, tc.stall, tc.outage)
				redis.takes(usual)
				nats.takes(usual)
				time.Sleep(time.Minute)
				want("just after", time.Minute, tc.stall || down, down)
				want("long after", 50*time.Second, false, false)
			})
		})
	}
}

func TestAWitnessThatDoesNotRunExcusesEverything(t *testing.T) {
	w := newWitness(time.Second, defaultTimeout, new(pinged).ping)
	if stall, outage := w.calm(false); stall > 0 || outage > 0 {
		t.Errorf("calm for %v and %v", stall, outage)
	}
}

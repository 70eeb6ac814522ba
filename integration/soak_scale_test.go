//go:build unix

package integration

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/verify"
)

// TestSoakScale runs 1,200 instances, each on a NATS connection of its own.
func TestSoakScale(t *testing.T) {
	soak(t)
	for _, m := range []mode{bounded, strict} {
		t.Run(m.String(), func(t *testing.T) { scale(t, m) })
	}
}

func scale(t *testing.T, m mode) {
	const processes, copies, rounds = 4, 300, 3
	s := singleServers(t)
	s.unlinked = true
	markers := countMarkers(t, s, m)
	// From this bound on, an instance renews once a second, the least that it can.
	f := startFleet(t, s, plan{processes: processes, copies: copies, modes: []mode{m}, keys: 16, bound: 4 * time.Second, idle: true})
	f.untilState(knell.Healthy, f.procs...)
	t.Logf("%d instances opened in %v; NATS has %d connections",
		processes*copies, time.Since(f.began).Round(time.Second), f.nats.Server().NumClients())

	spread := func(label string, op verify.Op) {
		var returned, converged []time.Duration
		for range rounds {
			f.untilAll("every instance to hold the key", func(a verify.Answer) bool { return a.Latest && a.From == knell.FromL1 })
			began := time.Now()
			f.stage(staged{by: f.procs[f.rng.IntN(processes)], op: op})
			returned = append(returned, time.Since(began))
			f.untilAll("every instance to have the new value", func(a verify.Answer) bool { return a.Latest })
			converged = append(converged, time.Since(began))
		}
		// By now the last one is due, so the judge sees every instance keep it.
		f.outlast()
		f.untilAll("every instance to serve L1", func(a verify.Answer) bool { return a.Latest && a.From == knell.FromL1 })
		slices.Sort(returned)
		slices.Sort(converged)
		t.Logf("%s, %v: the call returned in a median %v; all had read the new value in a median %v, at worst %v",
			label, op, returned[rounds/2].Round(100*time.Microsecond),
			converged[rounds/2].Round(time.Millisecond), converged[rounds-1].Round(time.Millisecond))
	}
	spread("healthy", verify.OpInvalidate)
	spread("healthy", verify.OpRequest)
	f.logTraffic("healthy", markers)

	if m == bounded {
		f.must(f.redis.Pause())
		f.untilState(knell.RedisDown, f.procs...)
		f.logTraffic("Redis down", markers)
		spread("Redis down", verify.OpInvalidate)
		f.must(f.redis.Resume())
		f.untilState(knell.Healthy, f.procs...)
		f.untilAll("every instance to serve L1 again", func(a verify.Answer) bool { return a.Latest && a.From == knell.FromL1 })
	}
}

// untilAll reads reserved key 0 on every instance, until all answers meet cond.
func (f *fleet) untilAll(what string, cond func(verify.Answer) bool) {
	f.t.Helper()
	f.eventually(what, func() (err error) {
		var waits []func() ([]verify.Answer, error)
		for _, p := range f.procs {
			waits = append(waits, begin[[]verify.Answer](p, "ReadAll", reserved[0]))
		}
		var behind int
		for _, wait := range waits {
			answers, err := wait()
			f.must(err)
			behind += len(slices.DeleteFunc(answers, cond))
		}
		if behind > 0 {
			return fmt.Errorf("%d instances have not", behind)
		}
		return nil
	})
}

func countMarkers(t *testing.T, s *servers, m mode) *atomic.Int64 {
	markers := new(atomic.Int64)
	_, err := s.nats.Conn(t).Subscribe(m.subjects().Events(), func(msg *nats.Msg) {
		if e, err := bus.ParseEvent(msg.Data); err == nil && e.Marker != "" && e.Marker != "probe" { // No stream stores a probe, so no instance gets it.
			markers.Add(1)
		}
	})
	check(t, err)
	t.Cleanup(func() { t.Logf("%d markers in all", markers.Load()) })
	return markers
}

// logTraffic measures an idle fleet.
func (f *fleet) logTraffic(label string, markers *atomic.Int64) {
	const period = 10 * time.Second
	earlier := markers.Load()
	before, err := f.nats.Server().Varz(nil)
	f.must(err)
	time.Sleep(period)
	after, err := f.nats.Server().Varz(nil)
	f.must(err)
	seconds := after.Now.Sub(before.Now).Seconds()
	f.t.Logf("%s: %.1f markers a second; NATS took in %.0f messages a second and sent %.0f", label,
		float64(markers.Load()-earlier)/seconds, float64(after.InMsgs-before.InMsgs)/seconds, float64(after.OutMsgs-before.OutMsgs)/seconds)
}

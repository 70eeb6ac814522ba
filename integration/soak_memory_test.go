//go:build unix

package integration

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/knell/knell/services/verify"
)

var churnFor = flag.Duration("churn", 10*time.Minute, "how long TestSoakMemory measures")

// series is one quantity over time.
type series struct {
	name    string
	measure func() int64
	// slack is the growth that counts as noise, beside a tenth of the whole.
	slack   int64
	samples []int64
}

// TestSoakMemory churns through keys and tags that never repeat, and through
// instances, and compares the last third of the time with the first.
func TestSoakMemory(t *testing.T) {
	soak(t)
	const samples = 30
	s := singleServers(t)
	s.unlinked = true
	f := startFleet(t, s, plan{load: Load{Workload: verify.Workload{Reads: 600, Writes: 3}, Churn: 20}})
	f.fillLogs()
	// What that left has to expire, and be swept from L1.
	time.Sleep(churnTTL + 35*time.Second)

	steady, passing := f.procs[:2], f.procs[2]
	var all []*series
	watch := func(name string, slack int64, measure func() int64) {
		all = append(all, &series{name: name, slack: slack, measure: measure})
	}
	for _, p := range steady {
		watch("heap bytes of "+p.name, 256<<10, func() int64 { return ask[Footprint](p, "Footprint", None(false)).HeapBytes })
		watch("goroutines of "+p.name, 5, func() int64 { return ask[Footprint](p, "Footprint", None(false)).Goroutines })
	}
	watch("Redis bytes", 256<<10, func() int64 { return f.figure(f.admin, "used_memory") })
	watch("Redis keys", 100, func() int64 { return f.admin.DBSize(t.Context()).Val() })
	for _, m := range f.modes {
		watch("stream bytes, "+m.String(), 0, func() int64 { return int64(f.stream(m).CachedInfo().State.Bytes) })
		watch("stream consumers, "+m.String(), 0, func() int64 { return int64(f.stream(m).CachedInfo().State.Consumers) })
	}
	churned := func() (loads, messages int64) {
		for _, s := range slices.Concat(steady[0].status(), steady[1].status()) {
			loads += s.Caches["churn"].Loads
		}
		for _, m := range f.modes {
			messages += int64(f.stream(m).CachedInfo().State.LastSeq)
		}
		return loads, messages
	}

	loadsBefore, messagesBefore := churned()
	ticker := time.NewTicker(*churnFor / samples)
	defer ticker.Stop()
	for range samples {
		if f.coin() {
			ask[None](passing, "Close", None(false))
		}
		passing.kill()
		passing.restart()
		<-ticker.C
		for _, s := range all {
			s.samples = append(s.samples, s.measure())
		}
	}
	loads, messages := churned()
	t.Logf("in %v: %d new keys on the steady processes, %d messages, %d restarts", *churnFor, loads-loadsBefore, messages-messagesBefore, samples)
	if loads == loadsBefore {
		t.Error("nothing churned")
	}
	for _, s := range all {
		median := func(third int) int64 {
			return slices.Sorted(slices.Values(s.samples[third*samples/3:][:samples/3]))[samples/6]
		}
		first, last := median(0), median(2)
		t.Logf("%-26s medians by third: %9d %9d %9d", s.name, first, median(1), last)
		if last > first+first/10+s.slack {
			t.Errorf("%s grows: %v", s.name, s.samples)
		}
	}
	f.converge()
	f.leave()
}

// fillLogs churns fast until the streams are at their limit. Up to there they
// are meant to grow, and so are the log and the tombstones, which hold less.
func (f *fleet) fillLogs() {
	const limit = 10 * time.Minute
	f.work(Load{Workload: f.load.Workload, Churn: 2000, Brief: true}, f.procs...)
	for _, m := range f.modes {
		for f.stream(m).CachedInfo().State.FirstSeq <= 1 {
			if time.Since(f.began) > limit {
				f.t.Fatalf("the stream is not full after %v", limit)
			}
			time.Sleep(time.Second)
		}
	}
	f.work(f.load, f.procs...)
	f.t.Logf("the streams were full after %v", time.Since(f.began).Round(time.Second))
}

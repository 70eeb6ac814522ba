//go:build unix

package integration

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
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
	const samples, logBound = 30, 8 << 20
	s := singleServers(t)
	s.unlinked = true
	f := startFleet(t, s, plan{load: Load{Workload: verify.Workload{Reads: 600, Writes: 3}, Churn: 20}})
	f.fillToLimits()
	// The number of entries is level once the first have expired and been swept.
	time.Sleep(churnTTL + 30*time.Second)

	steady, passing := f.procs[:2], f.procs[2]
	var all []*series
	watch := func(name string, slack int64, measure func() int64) {
		all = append(all, &series{name: name, slack: slack, measure: measure})
	}
	for _, p := range steady {
		watch("heap bytes of "+p.name, 256<<10, func() int64 { return ask[Footprint](p, "Footprint", None(false)).HeapBytes })
		watch("goroutines of "+p.name, 5, func() int64 { return ask[Footprint](p, "Footprint", None(false)).Goroutines })
	}
	// A log grows to its bound and then loses half, so it is held to the bound.
	var largestLogs int64
	watch("Redis bytes but for logs", 256<<10, func() int64 {
		logs := f.logBytes()
		largestLogs = max(largestLogs, logs)
		return f.figure(f.admin, "used_memory") - logs
	})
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
	t.Logf("the logs in Redis took at most %d bytes", largestLogs)
	if largestLogs > int64(len(f.modes))*logBound {
		t.Error("that is over their bound")
	}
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

// logBytes is the size of both namespaces' logs in Redis.
func (f *fleet) logBytes() (total int64) {
	for _, m := range f.modes {
		n, err := f.admin.MemoryUsage(f.t.Context(), redisKey(m, 0, "log"), 0).Result()
		f.must(err)
		total += n
	}
	return total
}

// fillToLimits fills the tombstones and the streams, which are meant to grow
// until then. The churn alone would take an hour.
func (f *fleet) fillToLimits() {
	const tombstoneBatches, sampled, burst, maxBursts = 70, 100, 2000, 100
	ctx := f.t.Context()
	for _, m := range f.modes {
		for range tombstoneBatches {
			f.eventually("a batch", func() error {
				_, err := begin[None](f.procs[0], "InvalidateNew", f.call(m, 0, 0))()
				return err
			})
		}
	}
	f.work(f.load, f.procs...)
	for _, m := range f.modes {
		// Repeats of the churn's own events have the right size, and instances ignore them.
		last := f.stream(m).CachedInfo().State.LastSeq
		sub, err := f.nc.SubscribeSync(m.subjects().Events())
		f.must(err)
		var events [][]byte
		for len(events) < sampled {
			msg, err := sub.NextMsg(testenv.Patience)
			f.must(err)
			if len(msg.Data) < 1000 {
				events = append(events, msg.Data)
			}
		}
		f.must(sub.Unsubscribe())
		for n := 0; f.stream(m).CachedInfo().State.FirstSeq <= last; n++ {
			if n == maxBursts {
				f.t.Fatal("the stream has no limit")
			}
			for i := range burst {
				f.must(f.nc.Publish(m.subjects().Events(), events[i%sampled]))
			}
			f.eventually("the stream to store them", func() error {
				_, err := f.js.Publish(ctx, m.subjects().Events(), events[0])
				return err
			})
		}
	}
	f.t.Logf("the streams were full after %v", time.Since(f.began).Round(time.Second))
}

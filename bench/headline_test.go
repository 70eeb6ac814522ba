package main

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestJudgeTimesAReadFromTheFirstReplyThatReplacedItsVersion(t *testing.T) {
	j := newJudge(2)
	j.committed(0, 1, 10*time.Second)
	j.committed(0, 3, 20*time.Second)
	j.committed(0, 2, 21*time.Second) // The reply to an earlier commit comes late.
	for _, c := range []struct {
		id          int32
		version     int
		began, want time.Duration
	}{
		{0, 0, 9 * time.Second, 0},
		{0, 0, 25 * time.Second, 15 * time.Second},
		{0, 1, 25 * time.Second, 5 * time.Second},
		{0, 2, 25 * time.Second, 5 * time.Second},
		{0, 3, 25 * time.Second, 0},
		{0, 4, 25 * time.Second, 0},
		{1, 0, 25 * time.Second, 0},
	} {
		if got := j.staleness(c.id, c.version, c.began); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

// frozen returns one version of every row, and stops the workload after some reads.
type frozen struct {
	uncached
	w       *workload
	version int32
	left    int
}

func (f *frozen) read(_ context.Context, id int32) (string, error) {
	f.left--
	f.w.stopped.Store(f.left == 0)
	return makeItem(id, f.version, []byte(value)), nil
}

func TestWorkloadCountsTheReadsOfACacheThatIsNeverInvalidated(t *testing.T) {
	for version, want := range []int64{50, 0} {
		w := &workload{order: []int32{0, 1}, judge: newJudge(2), origin: time.Now()}
		w.judge.committed(0, 1, -2*staleAfter)
		w.add(nil, &frozen{w: w, version: int32(version), left: 100})
		w.measuring.Store(true)
		var got tally
		if err := w.work(t.Context(), 0, rand.New(rand.NewPCG(1, 2)), &got); err != nil || got.reads != 100 || got.stale != want {
			t.Errorf("version %d: %d of %d reads were stale, want %d of 100; error: %v", version, got.stale, got.reads, want, err)
		}
	}
}

func TestQuantilesAreRightToThreePercent(t *testing.T) {
	for _, scale := range []time.Duration{1, 37, time.Millisecond} {
		var all tally
		for i := range time.Duration(1000) {
			all.read((i+1)*scale, 0)
		}
		if got, want := all.quantile(0.99), 990*scale; got < want || got > want+want/32 {
			t.Errorf("p99 is %v, want %v", got, want)
		}
	}
}

func TestSteadyStateLacksTheRowsWrittenSinceAnInstanceReadThem(t *testing.T) {
	const writes = 0.05
	want := writes / (writes + (1-writes)/headlineInstances)
	var held [headlineInstances]float64
	for _, i := range slices.Concat(steadyState(writes)...) {
		held[i]++
	}
	for i, rows := range held {
		if got := 1 - rows/headlineRows; math.Abs(got-want) > 0.005 {
			t.Errorf("instance %d lacks %.3f of the rows, want %.3f", i, got, want)
		}
	}
}

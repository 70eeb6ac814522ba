package scenarios

import (
	"context"
	"testing"

	"github.com/knell/knell/internal/testkit/testenv"
)

func TestStrictJobsInARowWaitOnlyOneLease(t *testing.T) {
	t.Parallel()
	eachPartitionCount(t, []int{1, 16}, func(t *testing.T, partitions setup) {
		f := newFleet(t)
		for key := range 6 {
			job := f.join(strict, partitions)
			if key == 0 {
				job.pause() // It has waited its lease, and closes before it renews.
			}
			// The lease is an hour, so a job that returns has not waited one out.
			if err := job.Invalidate(f.ctx, key); err != nil {
				t.Fatalf("job %d: %v", key+1, err)
			}
			must(t, job.client.Close())
		}
	})
}

func TestStrictJobThatLeavesEarlySparesNobodyTheWait(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	early := f.join(strict)
	early.in.Clock.Skip(testStaleness / 2)
	must(t, early.client.Close())

	job := f.join(strict)
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- job.Invalidate(ctx, 1) }()
	testenv.Eventually(t, "the commit", func() bool { return f.rdb.XLen(f.ctx, testPrefix+"log").Val() > 0 })
	job.sync()
	cancel()
	wantErr(t, <-done, context.Canceled)
}

package scenarios

import (
	"context"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/instance"
)

// The fetches of one GetMany wait for a lease side by side.
func TestWaitsThatOverlapCountOnce(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withConfig(func(cfg *knell.Config) { cfg.Timeout = time.Minute }))
	renewal := a.redis.holdRequest(t, f.script("renew"))
	a.pause()
	var patience instance.WaitBudget
	leased := make(chan bool, 1)
	wait := func(parent context.Context) {
		ctx := &watchedContext{Context: parent, waiting: make(chan struct{})}
		go func() { leased <- a.in.AwaitLeases(ctx, &patience, 0) }()
		select {
		case <-ctx.waiting:
		case <-leased:
			t.Fatal("a call that has waited a sixth of its time waits no more")
		}
	}
	const fetches = 8
	first, stop := context.WithCancel(f.ctx)
	for range fetches {
		wait(first)
	}
	a.in.Clock.Skip(10 * time.Second)
	stop()
	for range fetches {
		<-leased
	}
	wait(f.ctx)
	renewal.open()
	equal(t, "leased", <-leased, true)
}

package instance

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

var errNoLease = errors.New("the lease has lapsed, and was not renewed in time")

// WaitBudget is what one call has spent of its time to wait for leases and bounds. The
// call has one such wait, however many it lacks and however often it starts over.
type WaitBudget struct{ spent atomic.Int64 }

// awaitChangeWithin is [Instance.awaitChange] for as long as a call's budget lasts.
func (in *Instance) awaitChangeWithin(ctx context.Context, budget *WaitBudget, view *coherence.View, until coherence.Instant) bool {
	now, spent := in.Clock.Now(), time.Duration(budget.spent.Load())
	changed := in.awaitChange(ctx, view, min(until, now.Add(in.maxWait()-spent)))
	budget.raiseTo(spent + in.Clock.Now().Sub(now))
	return changed
}

// raiseTo does not add, since a call's fetches wait side by side.
func (budget *WaitBudget) raiseTo(spent time.Duration) {
	for old := budget.spent.Load(); old < int64(spent) && !budget.spent.CompareAndSwap(old, int64(spent)); {
		old = budget.spent.Load()
	}
}

// AwaitLeases reports whether the L1 of some partitions may be read, after a short wait for
// the leases that have lapsed.
func (in *Instance) AwaitLeases(ctx context.Context, budget *WaitBudget, partitions ...int) bool {
	return !slices.ContainsFunc(partitions, func(p int) bool { return !in.awaitLease(ctx, budget, p, true) })
}

// trustL2 is [Instance.AwaitLeases] for L2, and says why that may not be read.
func (in *Instance) trustL2(ctx context.Context, budget *WaitBudget, p *partition) error {
	if p.failure() == nil && in.awaitLease(ctx, budget, p.index, false) {
		return nil
	}
	if in.Closed() {
		return ErrClosed
	}
	return unavailable(ctx, cmp.Or(p.failure(), errNoLease))
}

// retryUntilLeased is for a call that cannot load instead. It repeats an attempt that gave up
// on a renewal, for as long as a call to a server may take.
func (in *Instance) retryUntilLeased(ctx context.Context, attempt func() error) error {
	for until := in.Clock.Now().Add(in.opts.Timeout); ; {
		view, err := in.Guard.View(), attempt()
		if (!errors.Is(err, errNoLease) && !errors.Is(err, errUnstable)) || in.Clock.Now() >= until {
			return err
		}
		if !in.awaitChange(ctx, view, until) {
			return cmp.Or(ctx.Err(), err)
		}
	}
}

func (in *Instance) awaitLease(ctx context.Context, budget *WaitBudget, partition int, l1 bool) bool {
	for {
		view, now := in.Guard.View(), in.Clock.Now()
		if (l1 && view.TrustsL1(partition, now)) || (!l1 && view.TrustsL2(partition, now)) {
			return true
		}
		if view.Closed() {
			return false
		}
		in.mu.RLock()
		until, ask := in.machine.LeaseWait(partition, l1, now)
		in.mu.RUnlock()
		if ask {
			in.step(control.NeedLease{})
		}
		if until > now && budget.spent.Load() == 0 {
			in.counts.lapses.Add(1)
		}
		if !in.awaitChangeWithin(ctx, budget, view, until) {
			return false
		}
	}
}

// recheck has the machine commit the pending invalidations, or read the heads, that reads
// of L2 have met. It reports for each partition whether reading again is worthwhile.
func (in *Instance) recheck(ctx context.Context, rechecks []control.Recheck, until coherence.Instant) map[int]bool {
	in.mu.RLock()
	fromSerial := in.machine.NextSerial()
	in.mu.RUnlock()
	for _, r := range rechecks {
		in.step(r)
	}
	worthwhile := make(map[int]bool, len(rechecks))
	for _, r := range rechecks {
		worthwhile[r.Partition] = in.awaitRecheck(ctx, r, fromSerial, until)
	}
	return worthwhile
}

// CatchUp applies the events that some partitions have now, if that is quick.
func (in *Instance) CatchUp(ctx context.Context, partitions []int) {
	var rechecks []control.Recheck
	for _, p := range slices.Compact(slices.Sorted(slices.Values(partitions))) {
		rechecks = append(rechecks, control.Recheck{Partition: p, Head: true})
	}
	in.recheck(ctx, rechecks, in.Clock.Now().Add(in.maxWait()))
}

func (in *Instance) awaitRecheck(ctx context.Context, r control.Recheck, fromSerial uint64, until coherence.Instant) bool {
	for {
		view := in.Guard.View()
		in.mu.RLock()
		done := in.machine.Rechecked(r, fromSerial)
		in.mu.RUnlock()
		if done || view.Closed() {
			return true
		}
		if !in.awaitChange(ctx, view, until) {
			return false
		}
	}
}

func (in *Instance) maxWait() time.Duration {
	in.mu.RLock()
	defer in.mu.RUnlock()
	return in.machine.MaxWait()
}

// awaitChange reports whether a newer view came in time.
func (in *Instance) awaitChange(ctx context.Context, view *coherence.View, until coherence.Instant) bool {
	if now := in.Clock.Now(); now < until {
		timer := time.NewTimer(until.Sub(now))
		defer timer.Stop()
		select {
		case <-view.Changed():
		case <-timer.C:
		case <-ctx.Done():
			return false
		}
	}
	return in.Guard.View() != view
}

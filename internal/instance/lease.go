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

// Patience is what one call has spent of its time to wait for leases and bounds. The
// call has one such wait, however many it lacks and however often it starts over.
type Patience struct{ spent atomic.Int64 }

// spend is [Instance.awaitChange] for as long as a call's patience lasts.
func (in *Instance) spend(ctx context.Context, w *Patience, view *coherence.View, until coherence.Instant) bool {
	now, spent := in.Clock.Now(), time.Duration(w.spent.Load())
	changed := in.awaitChange(ctx, view, min(until, now.Add(in.patience()-spent)))
	w.reach(spent + in.Clock.Now().Sub(now))
	return changed
}

// reach does not add, since a call's flights wait side by side.
func (w *Patience) reach(spent time.Duration) {
	for old := w.spent.Load(); old < int64(spent) && !w.spent.CompareAndSwap(old, int64(spent)); {
		old = w.spent.Load()
	}
}

// Lease reports whether the L1 of some partitions may be read, after a short wait for
// the leases that have lapsed.
func (in *Instance) Lease(ctx context.Context, w *Patience, partitions ...int) bool {
	return !slices.ContainsFunc(partitions, func(p int) bool { return !in.awaitLease(ctx, w, p, true) })
}

// trustL2 is [Instance.Lease] for L2, and says why that may not be read.
func (in *Instance) trustL2(ctx context.Context, w *Patience, p *partition) error {
	if p.failure() == nil && in.awaitLease(ctx, w, p.index, false) {
		return nil
	}
	if in.Closed() {
		return ErrClosed
	}
	return unavailable(ctx, cmp.Or(p.failure(), errNoLease))
}

// persist is for a call that cannot load instead. It repeats an attempt that gave up
// on a renewal, for as long as a call to a server may take.
func (in *Instance) persist(ctx context.Context, attempt func() error) error {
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

func (in *Instance) awaitLease(ctx context.Context, w *Patience, partition int, l1 bool) bool {
	for {
		view, now := in.Guard.View(), in.Clock.Now()
		if (l1 && view.Holds(partition, now)) || (!l1 && view.TrustsL2(partition, now)) {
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
		if until > now && w.spent.Load() == 0 {
			in.counts.lapses.Add(1)
		}
		if !in.spend(ctx, w, view, until) {
			return false
		}
	}
}

// recheck asks the machine to settle what reads of L2 have met, and reports for
// each partition whether reading again is worthwhile.
func (in *Instance) recheck(ctx context.Context, rechecks []control.Recheck, until coherence.Instant) map[int]bool {
	in.mu.RLock()
	mark := in.machine.Mark()
	in.mu.RUnlock()
	for _, r := range rechecks {
		in.step(r)
	}
	worthwhile := make(map[int]bool, len(rechecks))
	for _, r := range rechecks {
		worthwhile[r.Partition] = in.awaitRecheck(ctx, r, mark, until)
	}
	return worthwhile
}

// CatchUp applies the events that some partitions have now, if that is quick.
func (in *Instance) CatchUp(ctx context.Context, partitions []int) {
	var rechecks []control.Recheck
	for _, p := range slices.Compact(slices.Sorted(slices.Values(partitions))) {
		rechecks = append(rechecks, control.Recheck{Partition: p, Head: true})
	}
	in.recheck(ctx, rechecks, in.Clock.Now().Add(in.patience()))
}

func (in *Instance) awaitRecheck(ctx context.Context, r control.Recheck, mark uint64, until coherence.Instant) bool {
	for {
		view := in.Guard.View()
		in.mu.RLock()
		done := in.machine.Rechecked(r, mark)
		in.mu.RUnlock()
		if done || view.Closed() {
			return true
		}
		if !in.awaitChange(ctx, view, until) {
			return false
		}
	}
}

func (in *Instance) patience() time.Duration {
	in.mu.RLock()
	defer in.mu.RUnlock()
	return in.machine.Patience()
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

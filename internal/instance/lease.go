package instance

import (
	"context"
	"errors"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/poll"
)

var errUnsettled = errors.New("requests are still waiting to be committed")

// Lease reports whether the partition's L1 may be read, after renewing a lease
// that has lapsed.
func (in *Instance) Lease(ctx context.Context, partition int) bool {
	return in.awaitView(ctx, partition, (*coherence.View).Holds, true)
}

// trustL2 renews the lease if need be, and fails if L2 may not be read.
func (in *Instance) trustL2(ctx context.Context, p *partition) error {
	if err := p.failure(); err != nil {
		return unavailable(ctx, err)
	}
	if in.awaitView(ctx, p.index, (*coherence.View).TrustsL2, false) {
		return nil
	}
	if in.Closed() {
		return ErrClosed
	}
	if err := p.failure(); err != nil {
		return unavailable(ctx, err)
	}
	return unavailable(ctx, errSlow)
}

func (in *Instance) awaitView(
	ctx context.Context, partition int, holds func(*coherence.View, int, coherence.Instant) bool, byMarker bool,
) bool {
	var deadline <-chan time.Time
	for {
		view := in.Tracker.View()
		if holds(view, partition, in.Clock.Now()) {
			return true
		}
		if view.Closed() {
			return false
		}
		p := in.parts[partition]
		redis := p.failure() == nil
		stream := in.bus != nil && load(&in.stream.down) == nil
		if redis && byMarker && view.Suspended(partition) {
			return false
		}
		if !redis && (!byMarker || !stream || in.stream.unmarked.Load() || in.opts.Strict || in.refused() != nil) {
			return false
		}
		if deadline == nil {
			if redis {
				p.cycle.kick()
			}
			if stream {
				in.stream.cycle.kick()
			}
			in.counts.lapses.Add(1)
			timer := time.NewTimer(in.opts.Timeout)
			defer timer.Stop()
			deadline = timer.C
		}
		select {
		case <-view.Changed():
		case <-deadline:
			return false
		case <-ctx.Done():
			return false
		}
	}
}

func (in *Instance) renewAll(ctx context.Context, urgent bool) error {
	rounds := make([]*round, len(in.parts))
	for i, p := range in.parts {
		rounds[i] = p.cycle.request(urgent)
	}
	return waitAll(ctx, rounds)
}

// waitAll waits for every round, and returns the first error.
func waitAll(ctx context.Context, rounds []*round) (first error) {
	for _, r := range rounds {
		if err := r.wait(ctx); first == nil {
			first = err
		}
	}
	return first
}

// Sync commits every request that the stream holds now, and applies every event
// that Redis has committed. If NATS is out of reach it does only the latter.
func (in *Instance) Sync(ctx context.Context) error {
	if in.Closed() {
		return ErrClosed
	}
	// Lost messages wait two intervals for an instance that has read them.
	giveUp := time.Now().Add(3*in.opts.Interval() + in.opts.Timeout)
	for {
		reached := in.bus != nil && in.stream.cycle.await(ctx) == nil
		if err := in.renewAll(ctx, true); err != nil {
			return err
		}
		settled := true
		for _, p := range in.parts {
			settled = settled && !p.unsettled.Load()
		}
		switch {
		case settled || !reached:
			return ctx.Err()
		case time.Now().After(giveUp):
			return unavailable(ctx, errUnsettled)
		case !poll.Sleep(ctx, in.opts.Grace()/4):
			return ctx.Err()
		}
	}
}

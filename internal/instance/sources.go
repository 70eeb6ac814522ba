package instance

import (
	"context"
	"sync"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/limits"
)

// Of returns the instance under a *knell.Client. That package sets it, since this one cannot import it.
var Of func(client interface{ Sync(context.Context) error }) *Instance

// passingInterest is how long a source stays followed after one read has asked for it.
const passingInterest = time.Minute

// followers holds the channel of each source that is followed from this instance.
type followers struct{ wanted sync.Map }

// Follow returns a bound that the instance keeps up for as long as it runs.
func (in *Instance) Follow(source string, maxLag time.Duration) (follow.Bound, error) {
	return in.follow(control.Follow{Source: source, MaxLag: maxLag, Until: coherence.Forever})
}

// FollowBriefly is [Instance.Follow] for one read.
func (in *Instance) FollowBriefly(source string, maxLag time.Duration) (follow.Bound, error) {
	// Rounding up lets most calls find that they have nothing to change.
	const period = coherence.Instant(passingInterest)
	return in.follow(control.Follow{Source: source, MaxLag: maxLag, Until: (in.Clock.Now()/period + 2) * period})
}

func (in *Instance) follow(f control.Follow) (follow.Bound, error) {
	if err := follow.Check(f.Source, f.MaxLag); err != nil {
		return follow.Bound{}, err
	}
	source := in.followed(f)
	if source == nil {
		in.step(f)
		source = in.followed(f)
	}
	switch {
	case source != nil:
		return follow.Bound{Source: source, MaxLag: f.MaxLag}, nil
	case in.Closed():
		return follow.Bound{}, ErrClosed
	}
	return follow.Bound{}, control.ErrSources
}

func (in *Instance) followed(f control.Follow) *follow.Source {
	in.mu.RLock()
	defer in.mu.RUnlock()
	return in.machine.Followed(f)
}

// AwaitBound reports whether a bound holds, after a short wait for one that has just lapsed.
func (in *Instance) AwaitBound(ctx context.Context, budget *WaitBudget, b follow.Bound) bool {
	for b.Source != nil {
		view, now := in.Guard.View(), in.Clock.Now()
		if b.Holds(now) {
			break
		}
		// A proof is read first, and then the heads.
		if view.Closed() || !in.awaitChangeWithin(ctx, budget, view, b.WaitFrom(now).Add(in.maxWait())) {
			return false
		}
	}
	return true
}

// SyncSource returns once the invalidations of all that a source has committed by now are applied.
func (in *Instance) SyncSource(ctx context.Context, source string) error {
	if err := limits.CheckSource(source); err != nil {
		return err
	}
	if in.Closed() {
		return ErrClosed
	}
	return in.call(ctx, func(id control.CallID) control.Input { return control.SyncSource{ID: id, Source: source} }).Err
}

// Prove tells readers that every commit of a source from before a time has been
// invalidated, with a nil error or as queued. It does not block.
func (in *Instance) Prove(source string, since time.Time) {
	now := in.Clock.Now()
	in.step(control.Prove{Source: source, AsOf: now.Add(-time.Since(since))})
}

// ProofWanted makes the instance answer for a source's follower. The channel says that a
// reader waits for the next [Instance.Prove].
func (in *Instance) ProofWanted(source string) <-chan struct{} {
	wanted, known := in.followers.wanted.LoadOrStore(source, make(chan struct{}, 1))
	if !known && in.bus != nil {
		if err := in.bus.AnswerFor(source); err != nil {
			in.log.Warn("readers get the source's proofs through Redis alone", "source", source, "error", err)
		}
	}
	return wanted.(chan struct{})
}

func (f *followers) want(source string) {
	if wanted, ok := f.wanted.Load(source); ok {
		select {
		case wanted.(chan struct{}) <- struct{}{}:
		default:
		}
	}
}

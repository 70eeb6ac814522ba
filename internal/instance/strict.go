package instance

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/knell/knell/coherence"
)

const maxGone = 4096

// acks holds the events whose senders wait, in Strict mode, for every
// registered instance to apply them or to lose its lease. Each stays for at
// most a lease.
type acks struct {
	mu      sync.Mutex
	waiting map[coherence.Position]*ackWait
	// gone holds instances that need not be waited for though they may still be
	// registered: by their last token if it lapsed, by "" if they closed.
	gone   map[string]string
	closed bool
}

type ackWait struct {
	// pending maps the instances that have not answered to their tokens.
	pending map[string]string
	// complete is when the registry can no longer be missing a lease.
	complete coherence.Instant
	timer    *time.Timer
	done     chan struct{}
	err      error
}

// expect must be called before the event is published. now is after its commit.
func (a *acks) expect(p *partition, pos coherence.Position, r coherence.Registry, now coherence.Instant) *ackWait {
	w := &ackWait{pending: r.Leases, complete: p.watch.Complete(r, now), done: make(chan struct{})}
	a.mu.Lock()
	defer a.mu.Unlock()
	maps.DeleteFunc(w.pending, func(instance, token string) bool {
		last, gone := a.gone[instance]
		return instance == p.in.id || (gone && (last == "" || last == token))
	})
	if a.closed {
		w.err = ErrClosed
	}
	if a.closed || (len(w.pending) == 0 && w.complete <= now) {
		close(w.done)
		return w
	}
	if a.waiting == nil {
		a.waiting = make(map[coherence.Position]*ackWait)
	}
	a.waiting[pos] = w

	wait := p.watch.Lease
	if len(w.pending) == 0 {
		wait = w.complete.Sub(now)
	}
	w.timer = time.AfterFunc(wait, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		for instance, token := range w.pending {
			a.forget(instance, token)
		}
		p.watch.Suspect(w.pending, now)
		if a.waiting[pos] == w {
			delete(a.waiting, pos)
		}
		w.release(nil)
	})
	return w
}

// forget is safe for a token that was seen a lease ago, since a live instance
// has had another since.
func (a *acks) forget(instance, token string) {
	if a.gone == nil || len(a.gone) >= maxGone {
		a.gone = make(map[string]string)
	}
	a.gone[instance] = token
}

func (a *acks) acked(instance string, pos coherence.Position, now coherence.Instant) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if pos != (coherence.Position{}) {
		a.answered(pos, instance, now)
		return
	}
	a.forget(instance, "")
	for pos := range a.waiting {
		a.answered(pos, instance, now)
	}
}

func (a *acks) answered(pos coherence.Position, instance string, now coherence.Instant) {
	w := a.waiting[pos]
	if w == nil || len(w.pending) == 0 {
		return
	}
	if delete(w.pending, instance); len(w.pending) > 0 {
		return
	}
	if w.complete > now {
		w.timer.Reset(w.complete.Sub(now))
		return
	}
	w.timer.Stop()
	delete(a.waiting, pos)
	w.release(nil)
}

func (a *acks) releaseAll() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, w := range a.waiting {
		w.timer.Stop()
		w.release(ErrClosed)
	}
	a.waiting, a.closed = nil, true
}

// release must be called with the table locked.
func (w *ackWait) release(err error) {
	select {
	case <-w.done:
	default:
		w.err = err
		close(w.done)
	}
}

func (w *ackWait) wait(ctx context.Context) error {
	select {
	case <-w.done:
		return w.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

package instance

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// cycle runs a job in rounds that never overlap: on a timer, and on demand.
type cycle struct {
	kicks chan struct{}

	mu      sync.Mutex
	next    *round
	stopped bool
}

type round struct {
	// urgent asks a partition to commit requests that are not overdue yet.
	urgent bool
	done   chan struct{}
	err    error
}

func newCycle() cycle { return cycle{kicks: make(chan struct{}, 1)} }

// kick asks for a round soon.
func (c *cycle) kick() {
	select {
	case c.kicks <- struct{}{}:
	default:
	}
}

// request returns a round that has not begun yet.
func (c *cycle) request(urgent bool) *round {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.next
	if r == nil {
		r = &round{done: make(chan struct{})}
		if c.stopped {
			r.end(ErrClosed)
			return r
		}
		c.next = r
	}
	r.urgent = r.urgent || urgent
	c.kick()
	return r
}

// await returns the result of a round that begins after the call.
func (c *cycle) await(ctx context.Context) error { return c.request(false).wait(ctx) }

func (r *round) wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *round) end(err error) {
	if r != nil {
		r.err = err
		close(r.done)
	}
}

func (c *cycle) take(stop bool) *round {
	c.mu.Lock()
	defer c.mu.Unlock()
	// The round that begins now answers every kick so far.
	select {
	case <-c.kicks:
	default:
	}
	r := c.next
	c.next, c.stopped = nil, stop
	return r
}

func (c *cycle) run(ctx context.Context, interval time.Duration, job func(ctx context.Context, urgent bool) error) {
	timer := time.NewTimer(interval)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			c.take(true).end(ErrClosed)
			return
		case <-timer.C:
		case <-c.kicks:
		}
		// The jitter keeps a fleet that started together from renewing together.
		timer.Reset(interval - rand.N(interval/8))
		r := c.take(false)
		err := job(ctx, r != nil && r.urgent)
		if ctx.Err() != nil {
			err = ErrClosed
		}
		r.end(err)
	}
}

// Package batch runs blocking calls away from their callers, so that a caller
// can always leave, and lets concurrent calls share one round trip.
//
// Redis and NATS clients belong to the user and may ignore contexts. A call that
// overruns its timeout is abandoned: it ends when its client gives up.
package batch

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// ErrTimeout reports a call that overran its timeout. Its outcome is unknown.
var ErrTimeout = fmt.Errorf("no answer in time: %w", context.DeadlineExceeded)

// ErrFull reports that too many calls are waiting. The call was not made.
var ErrFull = errors.New("too many calls are waiting")

const (
	maxQueued = 1 << 16
	// linger is about how long a worker waits for more. A new one would have to
	// grow its stack again, which is a good part of a lone call's time.
	linger = 20 * time.Millisecond
)

// Options configure a [Queue].
type Options struct {
	// Workers is how many batches may run at once.
	Workers int
	// Size is the most weight in one batch of several calls.
	Size int
	// Timeout bounds a batch.
	Timeout time.Duration
}

// Queue gathers the calls that arrive while earlier ones run. A call on an
// idle queue starts at once. Its goroutines end by themselves soon after the last.
type Queue[In, Out any] struct {
	opts Options
	exec func(context.Context, []In) ([]Out, error)

	mu      sync.Mutex
	waiting []*Call[In, Out]
	workers int
	// lingering is set while a worker waits on wake.
	lingering bool
	wake      chan struct{}
}

// Call is a submitted call.
type Call[In, Out any] struct {
	in     In
	weight int
	out    Out
	err    error
	done   chan struct{}
}

// New returns a queue around exec, which returns one result per input or an
// error for all.
func New[In, Out any](opts Options, exec func(context.Context, []In) ([]Out, error)) *Queue[In, Out] {
	return &Queue[In, Out]{opts: opts, exec: exec, wake: make(chan struct{}, 1)}
}

// Submit queues a call of weight 1. It runs whether or not anybody waits for it.
func (q *Queue[In, Out]) Submit(in In) *Call[In, Out] { return q.SubmitWeighing(in, 1) }

// SubmitWeighing is [Queue.Submit] for a call that counts as several.
func (q *Queue[In, Out]) SubmitWeighing(in In, weight int) *Call[In, Out] {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.add(in, weight)
}

// SubmitAll queues calls together, so that they share as few batches as they can.
func (q *Queue[In, Out]) SubmitAll(ins []In) []*Call[In, Out] {
	calls := make([]*Call[In, Out], len(ins))
	q.mu.Lock()
	defer q.mu.Unlock()
	for i, in := range ins {
		calls[i] = q.add(in, 1)
	}
	return calls
}

func (q *Queue[In, Out]) add(in In, weight int) *Call[In, Out] {
	c := &Call[In, Out]{in: in, weight: weight, done: make(chan struct{})}
	if len(q.waiting) >= maxQueued {
		c.err = ErrFull
		close(c.done)
		return c
	}
	q.waiting = append(q.waiting, c)
	if q.lingering {
		select {
		case q.wake <- struct{}{}:
		default:
		}
	} else if q.workers < q.opts.Workers {
		q.workers++
		go q.work()
	}
	return c
}

// Wait returns the call's result, or the context's error if that comes first.
func (c *Call[In, Out]) Wait(ctx context.Context) (Out, error) {
	select {
	case <-c.done:
		return c.out, c.err
	case <-ctx.Done():
		var zero Out
		return zero, ctx.Err()
	}
}

// work runs batches until none has come for a while, or one is abandoned.
func (q *Queue[In, Out]) work() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var calls []*Call[In, Out]
	var running sync.Mutex // Hands calls to the watchdog.
	watchdog := time.AfterFunc(q.opts.Timeout, func() {
		running.Lock()
		defer running.Unlock()
		q.abandon(calls)
		cancel()
	})
	watchdog.Stop()
	idle := time.NewTimer(linger)
	defer idle.Stop()
	for {
		running.Lock()
		calls = q.take(idle)
		running.Unlock()
		if calls == nil {
			return
		}
		ins := make([]In, len(calls))
		for i, c := range calls {
			ins[i] = c.in
		}
		watchdog.Reset(q.opts.Timeout)
		outs, err := q.exec(ctx, ins)
		if !watchdog.Stop() {
			return
		}
		for i, c := range calls {
			if c.err = err; err == nil {
				c.out = outs[i]
			}
			close(c.done)
		}
	}
}

// take returns the next batch, or nil if the worker is to end.
func (q *Queue[In, Out]) take(idle *time.Timer) []*Call[In, Out] {
	q.mu.Lock()
	defer q.mu.Unlock()
	for expired := false; len(q.waiting) == 0; {
		if q.waiting = nil; expired || q.lingering {
			q.workers--
			return nil
		}
		q.lingering = true
		q.mu.Unlock()
		select {
		case <-q.wake:
		case <-idle.C:
			expired = true
			idle.Reset(linger)
		}
		q.mu.Lock()
		q.lingering = false
	}
	n, weight := 1, q.waiting[0].weight
	for ; n < len(q.waiting) && weight+q.waiting[n].weight <= q.opts.Size; n++ {
		weight += q.waiting[n].weight
	}
	calls := q.waiting[:n:n]
	q.waiting = q.waiting[n:]
	return calls
}

// abandon fails a stuck batch and all that wait behind it, which would
// otherwise each sit out a timeout of their own.
func (q *Queue[In, Out]) abandon(calls []*Call[In, Out]) {
	q.mu.Lock()
	calls = append(calls, q.waiting...)
	q.waiting = nil
	q.workers--
	q.mu.Unlock()
	for _, c := range calls {
		c.err = ErrTimeout
		close(c.done)
	}
}

// Do runs one call by itself, and waits until it ends, ctx does or the timeout passes.
func Do[Out any](ctx context.Context, timeout time.Duration, call func(context.Context) (Out, error)) (Out, error) {
	var zero Out
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	inner, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	c := &Call[struct{}, Out]{done: make(chan struct{})}
	go func() {
		defer close(c.done)
		c.out, c.err = call(inner)
	}()
	out, err := c.Wait(inner)
	switch {
	case err == nil || inner.Err() == nil:
		return out, err
	case ctx.Err() != nil:
		return zero, ctx.Err()
	}
	return zero, ErrTimeout
}

// Run is [Do] for a call without a result.
func Run(ctx context.Context, timeout time.Duration, call func(context.Context) error) error {
	_, err := Do(ctx, timeout, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
	return err
}

package instance

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/redisio"
)

// driver runs the machine. It has no goroutine of its own: whoever has an input
// takes the lock and makes the step. It decides nothing.
type driver struct {
	lastCall atomic.Uint64
	callers  workers

	// mu guards the rest. Nothing that can block runs under it.
	mu      sync.RWMutex
	machine *control.Machine
	calls   map[control.CallID]*answer
	// timer brings a tick at deadline.
	timer    *time.Timer
	deadline coherence.Instant
	stopped  bool
}

// answer is written under the lock. ready is closed afterwards, and after the
// step's log lines, so a logger that blocks can hold it back.
type answer struct {
	control.Done
	ready chan struct{}
}

// call passes a caller's input to the machine, and waits for its end.
func (in *Instance) call(ctx context.Context, input func(control.CallID) control.Input) control.Done {
	id, a := control.CallID(in.lastCall.Add(1)), &answer{ready: make(chan struct{})}
	first := input(id)
	in.mu.Lock()
	if in.stopped {
		in.mu.Unlock()
		return control.Done{Err: ErrClosed}
	}
	in.calls[id] = a
	in.stepAndUnlock(false, first)
	select {
	case <-a.ready:
	case <-ctx.Done():
		in.step(control.Abandon{ID: id, Cause: ctx.Err()})
	}
	return a.Done
}

func (in *Instance) step(input control.Input) {
	in.mu.Lock()
	in.stepAndUnlock(false, input)
}

// reply is step on a goroutine of the instance's own, which may wait for NATS.
func (in *Instance) reply(inputs ...control.Input) {
	in.mu.Lock()
	in.stepAndUnlock(true, inputs...)
}

// deferred is what some steps leave until they are all made.
type deferred struct {
	calls []control.RedisCall
	// These run the user's code or wake callers, so they wait until the lock is free.
	notices  []func()
	arrivals []control.Arrived

	posted, logged bool
}

func (in *Instance) stepAndUnlock(mayBlock bool, inputs ...control.Input) {
	var later deferred
	now := in.Clock.Now()
	for _, input := range inputs {
		for input != nil && !in.stopped {
			input = in.perform(in.machine.Step(now, input), now, &later)
		}
	}
	if len(later.calls) > 0 {
		for _, trip := range redisio.Group(later.calls, in.space.Server) {
			in.callRedis(trip, now)
		}
	}
	if !in.stopped {
		in.setTimer(in.machine.Deadline(), now)
	}
	in.mu.Unlock()

	// Neither a logger nor NATS may hold up the other, and NATS no caller.
	sendsItself := later.posted && mayBlock && !later.logged
	if later.posted && !sendsItself {
		in.bus.SendSoon()
	}
	for _, notify := range later.notices {
		notify()
	}
	if sendsItself {
		in.bus.SendNow()
	}
	for _, a := range later.arrivals {
		in.arrived(a)
	}
}

// perform returns an input that the effects give rise to, or nil.
func (in *Instance) perform(effects []control.Effect, now coherence.Instant, later *deferred) (next control.Input) {
	for _, effect := range effects {
		switch e := effect.(type) {
		case control.GuardChange:
			if e.On(in.Guard, now) {
				next = control.Overran{Limit: control.Memory}
			}
		case control.Done:
			a := in.calls[e.ID]
			a.Done = e
			delete(in.calls, e.ID)
			later.notices = append(later.notices, func() { close(a.ready) })
		case control.Arrived:
			later.arrivals = append(later.arrivals, e)
		case control.WantProof:
			in.followers.want(e.Source)
		case control.Log:
			later.notices = append(later.notices, func() { in.log.LogAttrs(context.Background(), e.Level, e.Message, e.Attrs...) })
			later.logged = true
		case control.RedisCall:
			later.calls = append(later.calls, e)
		case control.Post:
			in.bus.Post(e.Subject, e.Data)
			later.posted = true
		default:
			in.callNATS(e)
		}
	}
	return next
}

func (in *Instance) setTimer(deadline, now coherence.Instant) {
	if deadline == in.deadline || deadline == coherence.Forever {
		return // A tick too many does no harm.
	}
	if in.deadline = deadline; in.timer != nil {
		in.timer.Reset(deadline.Sub(now))
		return
	}
	in.timer = time.AfterFunc(deadline.Sub(now), func() {
		in.mu.Lock()
		in.deadline = 0
		in.stepAndUnlock(false, control.Tick{})
	})
}

// stopDriver follows the machine's Close, which has answered every call.
func (in *Instance) stopDriver() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.stopped = true; in.timer != nil {
		in.timer.Stop()
	}
}

// askAll calls a server, and gives the machine exactly one set of replies. The clients are
// the user's and may ignore contexts, so a call that overruns is left to end by itself.
func (in *Instance) askAll(timeout time.Duration, call func(context.Context) []control.Input, timedOut func() []control.Input) {
	ctx, cancel := context.WithTimeout(in.ctx, timeout)
	inTime := context.AfterFunc(ctx, func() { in.reply(timedOut()...) })
	in.callers.Go(in.ctx, func() {
		defer cancel()
		if replies := call(ctx); inTime() {
			in.reply(replies...)
		}
	})
}

func (in *Instance) ask(timeout time.Duration, call func(context.Context) control.Input, timedOut func() control.Input) {
	in.askAll(timeout, func(ctx context.Context) []control.Input { return []control.Input{call(ctx)} },
		func() []control.Input { return []control.Input{timedOut()} })
}

func (in *Instance) callRedis(trip redisio.Trip, asked coherence.Instant) {
	note := func(replies []control.Input) []control.Input {
		for _, reply := range replies {
			if head, ok := reply.(control.HeadRead); ok && head.Err == nil {
				in.parts[head.Partition].clock.observe(head.Now, asked, in.Clock.Now())
			} else if ok && in.ctx.Err() == nil {
				in.space.Rediscover(in.ctx)
			}
		}
		return replies
	}
	in.askAll(trip.Timeout(in.opts.Timeout),
		func(ctx context.Context) []control.Input { return note(trip.Perform(ctx, in.store)) },
		func() []control.Input { return note(trip.Failed(batch.ErrTimeout)) })
}

func (in *Instance) callNATS(effect control.Effect) {
	switch e := effect.(type) {
	case control.CheckStream:
		in.ask(e.Timeout, func(ctx context.Context) control.Input {
			info, err := in.bus.Check(ctx)
			return control.StreamChecked{StreamInfo: info, Err: err}
		}, func() control.Input { return control.StreamChecked{Err: batch.ErrTimeout} })
	case control.ReadMessages:
		in.ask(in.opts.Timeout, func(ctx context.Context) control.Input {
			messages, err := in.bus.Read(ctx, e.Seqs)
			return control.MessagesRead{Messages: messages, Err: err}
		}, func() control.Input { return control.MessagesRead{Err: batch.ErrTimeout} })
	case control.Publish:
		in.ask(e.Timeout, func(ctx context.Context) control.Input {
			seqs, err := in.bus.Publish(ctx, e.Messages)
			return control.Published{Partition: e.Partition, Purpose: e.Purpose, Seqs: seqs, Err: err}
		}, func() control.Input {
			return control.Published{Partition: e.Partition, Purpose: e.Purpose, Err: batch.ErrTimeout}
		})
	case control.AskProof:
		in.ask(e.Timeout, func(ctx context.Context) control.Input { return in.bus.AskProof(ctx, e) },
			func() control.Input { return control.ProofGiven{Source: e.Source} })
	case control.AskMarker:
		in.ask(e.Timeout, func(ctx context.Context) control.Input { return in.bus.AskMarker(ctx, e.Gatherer) },
			func() control.Input { return control.MarkerGiven{} })
	default:
		panic(fmt.Sprintf("no driver for %T", effect))
	}
}

// receiver implements [natsio.Receiver].
type receiver struct{ in *Instance }

func (r receiver) Step(input control.Input) { r.in.reply(input) }

func (r receiver) Commit(ctx context.Context, seq uint64) error {
	return r.in.call(ctx, func(id control.CallID) control.Input { return control.Assigned{ID: id, Seq: seq} }).Err
}

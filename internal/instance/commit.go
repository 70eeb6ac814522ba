package instance

import (
	"context"
	"fmt"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/l2"
)

// commitWeight is how many names share one round of committing.
const commitWeight = 1000

// job is a change for one partition that fits one script call.
type job struct {
	coherence.Change
	trace   string
	op      string
	relayed bool
	// firstRequest and through are set when committing requests.
	firstRequest uint64
	through      coherence.Progress
}

func (j job) weight() int {
	if j.op != "" {
		return commitWeight / 16 // It gets a script call to itself.
	}
	return max(j.Len(), 1)
}

// receipt is what is left to do after a commit.
type receipt struct {
	status l2.CommitStatus
	head   l2.Head
	// acks end when every other instance has applied the events, in Strict mode.
	acks []*ackWait
	// unreplicated is set if too few replicas confirmed the commit.
	unreplicated error
}

// commitJobs commits the jobs that arrived together, in as few calls as it can.
func (p *partition) commitJobs(ctx context.Context, jobs []job) ([]receipt, error) {
	calls := jobs
	if len(jobs) > 1 {
		calls = nil
		var plain []coherence.Change
		var traceparent string
		for _, j := range jobs {
			if j.op != "" {
				calls = append(calls, j)
				continue
			}
			if plain = append(plain, j.Change); traceparent == "" {
				traceparent = j.trace
			}
		}
		for _, c := range coherence.Pack(plain...) {
			calls = append(calls, job{Change: c, trace: traceparent})
		}
	}
	var all receipt
	for _, j := range calls {
		r, err := p.commit(ctx, j)
		if err != nil {
			return nil, err
		}
		all.acks = append(all.acks, r.acks...)
	}
	all.unreplicated = p.replicate(ctx)
	receipts := make([]receipt, len(jobs))
	for i := range receipts {
		receipts[i] = all
	}
	return receipts, nil
}

// commit runs the script for one job. It blocks for as long as Redis does.
func (p *partition) commit(ctx context.Context, j job) (receipt, error) {
	e := p.in.newEvent(j)
	payload := e.Payload()
	c, err := p.in.store.Invalidate(ctx, p.known(), l2.Invalidation{
		Change: j.Change, Payload: payload, Op: j.op, FirstRequest: j.firstRequest, Through: j.through,
	})
	if err != nil {
		return receipt{}, err
	}
	return p.committed(c, e, payload)
}

func (in *Instance) newEvent(j job) bus.Event {
	e := bus.Event{Event: coherence.Event{Change: j.Change, Relayed: j.relayed}, Sent: time.Now(), Trace: j.trace}
	if in.opts.Strict {
		e.Ack = in.id
	}
	return e
}

// committed publishes an event that Redis has taken, and applies it here.
func (p *partition) committed(c l2.Commit, e bus.Event, payload []byte) (receipt, error) {
	in := p.in
	if in.Tracker.Retired(p.index, c.Head.Epoch) != 0 {
		return receipt{}, errRetired
	}
	r := receipt{status: c.Status, head: c.Head}
	if c.Status != l2.Committed {
		return r, nil
	}
	e.Position = c.Position
	now := in.Clock.Now()
	if in.opts.Strict {
		r.acks = []*ackWait{in.acks.expect(p, c.Position, c.Registry, now)}
	}
	p.sent.add(e.Event, payload, now)
	if in.bus != nil {
		in.bus.Post(c.Position, payload)
	}
	if in.Tracker.Apply(e.Event, now) == coherence.Foreign {
		p.cycle.kick()
	}
	return r, nil
}

// replicate waits for the configured number of replicas.
func (p *partition) replicate(ctx context.Context) error {
	want := p.in.opts.WaitReplicas
	if want == 0 {
		return nil
	}
	got, err := p.in.store.Replicated(ctx, p.index, want, p.in.opts.Timeout/2)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrNotReplicated, err)
	case got < want:
		return fmt.Errorf("%w: %d of %d confirmed", ErrNotReplicated, got, want)
	}
	return nil
}

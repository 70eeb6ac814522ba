package instance

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/poll"
)

const (
	maxUnfinished  = 256
	maxRetirements = 16
)

// upkeep does the work that needs both servers, apart from the loops that keep
// the lease, which must each survive the other server's absence.
type upkeep struct {
	in    *Instance
	cycle cycle

	mu sync.Mutex
	// retirements maps those yet to be announced to the epochs that replaced them.
	retirements map[retirement]coherence.Epoch
	unfinished  map[string]string

	// overdue is set if an event that the bus did not bring is past its grace already.
	overdue atomic.Bool

	reportedAt time.Time
}

type retirement struct {
	partition int
	epoch     coherence.Epoch
}

func (u *upkeep) init(in *Instance) {
	u.in, u.cycle = in, newCycle()
	u.retirements, u.unfinished = make(map[retirement]coherence.Epoch), make(map[string]string)
}

func (u *upkeep) retire(r retirement, by coherence.Epoch) {
	u.mu.Lock()
	defer u.mu.Unlock()
	// With NATS down for that many epochs, the oldest matter most.
	if u.in.bus != nil && len(u.retirements) < maxRetirements*len(u.in.parts) {
		u.retirements[r] = by
		u.cycle.kick()
	}
}

// finish takes on operations that their senders left half done.
func (u *upkeep) finish(ops map[string]string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	// Those left out are claimed again.
	if len(ops) > 0 && len(u.unfinished) < maxUnfinished {
		maps.Copy(u.unfinished, ops)
		u.cycle.kick()
	}
}

func (u *upkeep) round(ctx context.Context, _ bool) error {
	in := u.in
	u.resume(ctx)
	if in.bus == nil {
		return nil
	}
	if time.Since(u.reportedAt) >= bus.PresenceInterval {
		u.reportedAt = time.Now()
		in.report(in.State())
	}
	if load(&in.stream.down) != nil {
		return nil
	}
	// Each step is tried again in the next round.
	for _, step := range []func(context.Context) error{u.announce, in.queueUnsent, u.republish} {
		if err := step(ctx); err != nil && ctx.Err() == nil {
			in.log.Debug("upkeep failed", "error", err)
		}
	}
	return nil
}

func (u *upkeep) resume(ctx context.Context) {
	u.mu.Lock()
	ops := maps.Clone(u.unfinished)
	clear(u.unfinished)
	u.mu.Unlock()
	for op, payload := range ops {
		c := coherence.Change{All: true}
		if e, err := bus.ParsePayload([]byte(payload)); err == nil {
			c = e.Change
		}
		// What fails here becomes a debt.
		if u.in.commitChunk(ctx, c, true, &outcome{}); ctx.Err() == nil {
			u.in.finished.Submit(op)
		}
	}
}

// announce tells instances that may still be attached to an old primary.
func (u *upkeep) announce(ctx context.Context) error {
	u.mu.Lock()
	pending := maps.Clone(u.retirements)
	u.mu.Unlock()
	for r, by := range pending {
		err := batch.Run(ctx, u.in.opts.Timeout, func(ctx context.Context) error {
			return u.in.bus.Retire(ctx, r.partition, by, r.epoch)
		})
		if err != nil {
			return err
		}
		u.mu.Lock()
		delete(u.retirements, r)
		u.mu.Unlock()
	}
	return nil
}

// republish publishes the events that the stream lacks, because their sender
// died or NATS was down.
func (u *upkeep) republish(ctx context.Context) error {
	in := u.in
	began, grace := in.Clock.Now(), in.opts.Grace()
	if u.overdue.Swap(false) {
		grace = 0
	}
	horizons := make([]coherence.Position, len(in.parts))
	for i, p := range in.parts {
		horizons[i] = p.sent.horizon(i)
	}
	anyMissing := func() bool {
		for i, p := range in.parts {
			if own, first := p.sent.missing(horizons[i], began); len(own) > 0 || first != 0 {
				return true
			}
		}
		return false
	}
	// Most are merely on their way, or in the stream and not yet read.
	if !anyMissing() || !poll.Sleep(ctx, grace) || !anyMissing() {
		return nil
	}
	if err := in.stream.cycle.await(ctx); err != nil {
		return err
	}
	for i, p := range in.parts {
		if err := p.republish(ctx, horizons[i], began.Add(grace-in.opts.Grace())); err != nil {
			return err
		}
	}
	return nil
}

func (p *partition) republish(ctx context.Context, horizon coherence.Position, before coherence.Instant) error {
	own, _ := p.sent.missing(horizon, before)
	if err := p.publish(ctx, own); err != nil {
		return err
	}
	for p.failure() == nil {
		_, first := p.sent.missing(horizon, 0)
		if first == 0 {
			break
		}
		entries, err := p.readLog(ctx, first, horizon.Seq)
		if err != nil {
			return p.trip(ctx, err)
		}
		if err := p.publish(ctx, p.sent.unheardOf(entries)); err != nil {
			return err
		}
		// What the log has lost, readers without Redis see as a gap.
		through := horizon
		if len(entries) == logPage {
			through.Seq = entries[logPage-1].Seq
		}
		p.sent.pass(through)
	}
	return nil
}

func (p *partition) publish(ctx context.Context, events []natsio.Placed) error {
	if len(events) == 0 {
		return nil
	}
	err := batch.Run(ctx, p.in.opts.Timeout, func(ctx context.Context) error { return p.in.bus.Republish(ctx, events) })
	if err != nil {
		return err
	}
	for _, e := range events {
		p.sent.heard(e.Position)
	}
	p.in.counts.republished.Add(int64(len(events)))
	return nil
}

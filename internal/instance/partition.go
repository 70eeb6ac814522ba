package instance

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/l2"
)

const logPage = 256

var (
	errRetired = errors.New("the server holds an epoch that a failover has retired")
	errSlow    = errors.New("reading the head took longer than a lease")
)

// partition keeps the lease of one partition. Each has its own loop, so that a
// dead shard holds up no other.
type partition struct {
	in    *Instance
	index int
	cycle cycle
	clock redisClock
	watch coherence.Watch
	sent  sent

	commits *batch.Queue[job, receipt]

	// down is the breaker: while it is set, callers leave Redis alone. Any
	// failed call sets it, and only a head read clears it.
	down atomic.Pointer[error]
	// refusal is set while Redis refuses this client's settings or format.
	refusal atomic.Pointer[error]
	// askedAt is when the running round began, or zero.
	askedAt atomic.Int64
	// unsettled is set while requests wait for more than a commit.
	unsettled atomic.Bool
	lag       atomic.Uint64

	// Only the loop uses these.
	server    string
	condemned coherence.Epoch
}

func newPartition(in *Instance, index int) *partition {
	p := &partition{in: in, index: index, cycle: newCycle(), watch: coherence.Watch{Lease: in.opts.MaxStaleness}}
	p.commits = batch.New(batch.Options{Workers: 1, Size: commitWeight, Timeout: in.opts.Timeout}, p.commitJobs)
	return p
}

func (p *partition) failure() error { return load(&p.down) }

func load(slot *atomic.Pointer[error]) error {
	if err := slot.Load(); err != nil {
		return *err
	}
	return nil
}

// set stores err, and reports whether the slot went from nil to set or back.
func set(slot *atomic.Pointer[error], err error) (flipped bool) {
	if err == nil {
		return slot.Swap(nil) != nil
	}
	return slot.Swap(&err) == nil
}

// trip opens the breaker after a failed call, and returns the error for the caller.
func (p *partition) trip(ctx context.Context, err error) error {
	if ctx.Err() == nil && !errors.Is(err, l2.ErrNoRoom) && !errors.Is(err, batch.ErrFull) && p.setDown(err) {
		p.cycle.kick()
	}
	return unavailable(ctx, err)
}

func (p *partition) setDown(err error) (flipped bool) {
	if flipped = set(&p.down, err); flipped {
		if err != nil {
			p.in.counts.redisFailures.Add(1)
			p.in.stream.cycle.kick()
			p.in.upkeep.cycle.kick()
		}
		p.in.stateChanged()
	}
	return flipped
}

// late reports whether the lease should be sought from the stream instead.
func (p *partition) late(now coherence.Instant) bool {
	asked := coherence.Instant(p.askedAt.Load())
	return p.failure() != nil || (asked != 0 && now.Sub(asked) > p.in.opts.Interval()/2)
}

func (p *partition) known() l2.Known {
	return l2.Known{Position: p.in.Tracker.Begin(p.index).Position, Stream: p.in.stream.end()}
}

func (p *partition) round(ctx context.Context, urgent bool) error {
	tick := p.in.Tracker.Tick()
	p.askedAt.Store(int64(p.in.Clock.Now()))
	head, err := p.renew(ctx)
	if errors.Is(err, errAgain) {
		head, err = p.renew(ctx)
	}
	p.askedAt.Store(0)
	if err == nil {
		p.setDown(nil)
		err = p.settle(ctx, tick, head, urgent)
	}
	if err == nil || ctx.Err() != nil {
		return err
	}
	p.setDown(err)
	p.in.store.Rediscover(ctx)
	return unavailable(ctx, err)
}

// errAgain is a head read that was outdated on its way, by news or by a pause.
var errAgain = errors.New("read the head again")

// renew reads the head, catches up to it, and starts a lease.
func (p *partition) renew(ctx context.Context) (l2.Head, error) {
	in := p.in
	asked := in.Clock.Now() // Guard 7.
	renewal, following := p.renewal(asked)
	timeout := in.opts.Timeout
	if p.server != "" {
		// A later answer could not give a lease, and callers are waiting.
		timeout = min(timeout, max(in.opts.MaxStaleness, time.Second))
	}
	got, err := batch.Do(ctx, timeout, func(ctx context.Context) (l2.Renewed, error) { return in.store.Renew(ctx, renewal) })
	answered := in.Clock.Now()
	if err == nil || refuses(err) {
		in.refuse(&p.refusal, err)
	}
	if err == nil {
		err = in.refused()
	}
	if err != nil {
		if answered.Sub(asked) > timeout+in.opts.Interval() {
			err = errors.Join(err, errAgain)
		}
		return l2.Head{}, err
	}
	head := got.Head
	if err := p.shun(head.Epoch, asked, answered); err != nil {
		return head, err
	}
	p.clock.observe(got.Now, asked, answered)
	p.adopt(head, renewal.Epoch)
	in.upkeep.finish(got.Unfinished)
	if in.opts.Strict {
		p.watch.Complete(got.Registry, answered)
		delete(got.Registry.Leases, in.id)
		p.watch.Suspect(got.Registry.Leases, answered)
	}
	if err := p.catchUp(ctx, head.Position, got.Now); err != nil {
		return head, err
	}
	following.replaced = following.replaced && head.Epoch == renewal.Epoch
	in.stream.headRead(p.index, following, head.Requests, answered)
	if p.sent.headRead(head) && in.bus != nil {
		in.upkeep.cycle.kick()
	}
	if !in.Tracker.Renew(head.Position, asked) {
		return head, errors.Join(errRetired, errAgain)
	}
	if in.Clock.Now().Sub(asked) > in.opts.MaxStaleness {
		return head, errors.Join(errSlow, errAgain)
	}
	return head, nil
}

func (p *partition) renewal(now coherence.Instant) (l2.Renewal, following) {
	in := p.in
	r := l2.Renewal{Known: p.known(), Condemned: p.condemned}
	r.Published = p.sent.published(r.Epoch)
	f := in.stream.vouch(p.index, &r)
	// A replaced primary must not learn of progress past its own retirement, or
	// an instance that starts on it would skip the announcement.
	if in.Tracker.Retired(p.index, r.Epoch) != 0 {
		r.Vouched, r.Replaces, f.replaced = coherence.Progress{}, nil, false
	}
	if in.opts.Strict {
		r.Instance, r.Settled, r.Lapsed = in.id, p.watch.Settled(now), p.watch.Lapsed(now)
	}
	return r, f
}

// shun refuses a head whose epoch has been retired.
func (p *partition) shun(epoch coherence.Epoch, asked, now coherence.Instant) error {
	switch at := p.in.Tracker.Retired(p.index, epoch); {
	case at == 0:
		return nil
	case now.Sub(at) > coherence.RetiredFor:
		p.condemned = epoch
	case at < asked:
		return errRetired
	}
	return errors.Join(errRetired, errAgain)
}

func (p *partition) adopt(head l2.Head, before coherence.Epoch) {
	in := p.in
	// Without INFO, any new epoch may be on another server.
	moved := p.server != "" && (p.server != head.Server() || p.server == "-")
	p.server = head.Server()
	if !in.Tracker.Adopt(head.Position, head.Requests, moved, in.Clock.Now()) {
		return
	}
	if before != 0 {
		in.counts.epochChanges.Add(1)
		in.log.Warn("new epoch: the partition starts cold", "partition", p.index)
	}
	for _, retired := range []coherence.Epoch{before, head.Replaced()} {
		if retired != 0 {
			in.Tracker.Retire(p.index, retired, in.Clock.Now())
			in.upkeep.retire(retirement{p.index, retired}, head.Epoch)
		}
	}
	// The old primary may have taken these after this epoch began, and nobody
	// else has heard of them.
	if moved {
		for _, c := range p.sent.unheard(before) {
			in.Tracker.Owe(p.index, c, in.Clock.Now())
		}
	}
}

// catchUp replays from the log what the bus did not bring, up to the head. If
// the log no longer has it, the partition's L1 goes instead.
func (p *partition) catchUp(ctx context.Context, head coherence.Position, redisNow time.Time) error {
	in := p.in
	var lag uint64
	defer func() { p.lag.Store(lag) }()
	for {
		next := in.Tracker.Applied(p.index).Seq + 1
		if next > head.Seq {
			return nil
		}
		entries, err := p.readLog(ctx, next, head.Seq)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			e, err := bus.ParsePayload(entry.Payload)
			if err != nil {
				in.log.Warn("unreadable log entry", "partition", p.index, "seq", entry.Seq, "error", err)
				break
			}
			if e.Position = entry.Position; e.Epoch == head.Epoch && in.apply(e) == coherence.Applied {
				in.counts.replayed.Add(1)
				lag++
				if redisNow.Sub(entry.At) >= in.opts.Grace() {
					in.upkeep.overdue.Store(true)
				}
			}
		}
		if in.Tracker.Applied(p.index).Seq < next && in.Tracker.SkipTo(head, in.Clock.Now()) {
			in.dropped(p.index, "the log does not reach back far enough")
		}
	}
}

func (p *partition) readLog(ctx context.Context, first, last uint64) ([]l2.Logged, error) {
	return batch.Do(ctx, p.in.opts.Timeout, func(ctx context.Context) ([]l2.Logged, error) {
		return p.in.store.Log(ctx, p.index, first, last, logPage)
	})
}

package sim

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/l2"
)

// These are the product's defaults.
const (
	loadTimeout = 30 * time.Second
	fleetWait   = 5 * time.Second
	lockTTL     = 1500 * ms
)

// keyLoad is what a flight carries.
type keyLoad struct {
	*key
	refresh bool
	// result stays nil if it fails.
	result *result

	read           *reading
	ticket         coherence.Ticket
	hold           coherence.Hold
	claim          l2.Claim
	writer, holder string
	locked         bool
	// forced is set if it waits for other instances no longer.
	forced bool
	// knownTags are those that the loader has declared.
	knownTags []string
}

type flight = loads.Flight[*keyLoad]

// judge frees the fill lock of a running load that is overtaken.
func (in *instance) judge(l *keyLoad) coherence.Verdict {
	verdict := in.guard.Judge(l.partition, l.name, l.knownTags, l.ticket.Basis())
	if verdict != coherence.Valid {
		in.unlock(l)
	}
	return verdict
}

func (in *instance) unlock(l *keyLoad) {
	if l.locked {
		l.locked = false
		in.holdLock(l, 0)
	}
}

func (in *instance) holdLock(l *keyLoad, ttl time.Duration) {
	in.spawn(func() {
		if in.machine.Failure(l.partition) == nil {
			in.sim.current.deadline = in.sim.now + in.sim.Timeout
			_, _ = in.store.Send(context.Background(), []l2.Invocation{in.store.Hold(l.name, l.writer, ttl)}) // Nothing rests on a lock.
		}
	})
}

// steps implements [loads.Steps] for one key at a time.
type steps struct{ *instance }

func (steps) Batched() bool { return false }

func (steps) Fail(f *flight, _ error) { f.Data.hold.Release() }

func (in steps) Read(_ context.Context, flights []*flight) (open []*flight) {
	for _, f := range flights {
		if in.consult(f.Data) || in.guard.View().Closed() {
			f.Data.hold.Release()
			f.Land()
		} else {
			open = append(open, f)
		}
	}
	return open
}

// consult reports whether a tier has answered.
func (in *instance) consult(l *keyLoad) bool {
	if found, _ := in.lookUp(l.key); found != nil && !found.stale {
		l.result = found
	} else if l.shared {
		if l.read, _ = in.readL2(l.key); l.read != nil {
			if found = in.decode(l.key, l.read); found != nil {
				if in.install(l.key, found); !found.stale || !l.refresh {
					l.result = found
				}
			}
		}
	}
	return l.result != nil
}

func (in steps) Lock(_ context.Context, flights []*flight, force bool) []loads.Lock {
	l, lock := flights[0].Data, loads.Free
	l.hold.Release()
	l.hold = in.guard.Hold(l.partition, loadTimeout)
	l.ticket, l.writer, l.forced = in.guard.Begin(l.partition), in.store.NewID(), force
	if l.read != nil {
		l.claim = l.read.Head.Claim()
	}
	if l.read != nil && !l.read.doubted {
		switch got, err := script(in.instance, l.partition, in.store.Lock(l.name, l.writer, &l.read.Reading, lockTTL, force)); {
		case err != nil:
		case got.Status == l2.Held:
			l.claim, l.locked = got.Head.Claim(), true
		case got.Status == l2.Changed && force:
			l.read = nil
		case got.Status == l2.Changed:
			lock = loads.Changed
		default:
			lock, l.holder, l.forced = loads.Busy, got.Holder.Name, true
		}
	}
	l.ticket = l.ticket.Reach(l.claim.Position)
	return []loads.Lock{lock}
}

func (in steps) Watch(_ context.Context, flights []*flight) []loads.Lock {
	l := flights[0].Data
	holders, err := guarded(in.instance, l.partition, func(ctx context.Context) ([]l2.Holder, error) {
		return in.store.LockHolders(ctx, l.partition, []string{l.name})
	})
	if err == nil && holders[0].Name == l.holder && in.guard.Judge(l.partition, l.name, nil, l.ticket.Basis()) == coherence.Valid {
		return []loads.Lock{loads.Busy}
	}
	return []loads.Lock{loads.Changed}
}

func (in steps) Load(_ context.Context, job *loads.Job, flights []*flight, _ time.Duration) {
	s, l := in.sim, flights[0].Data
	if s.current.leaseWait = 0; !l.LateTags {
		l.knownTags = l.Tags
	}
	version, run := l.version, s.beginLoad(in.instance, l.key, l.forced)
	for end := s.now + l.Load; s.now < end; {
		if s.sleep(min(end-s.now, lockTTL/3)); s.now < end && l.locked && in.judge(l) == coherence.Valid {
			in.holdLock(l, lockTTL)
		}
	}
	job.End()
	l.knownTags, run.To = l.Tags, s.now
	l.result = in.newResult(l.key, value{version, s.now}, fromSource, in.now().Add(l.ttl))
	l.result.Basis = l.ticket.Basis()
}

func (in steps) Store(_ context.Context, flights []*flight) []bool {
	l := flights[0].Data
	defer l.hold.Release()
	status := in.fill(l)
	if status == l2.Refused && l.window > 0 && in.judge(l) != coherence.Dead {
		in.recheck(control.Recheck{Partition: l.partition, Head: true}, in.now().Add(in.machine.Patience()))
		status = in.fill(l)
	}
	return []bool{status != l2.Stored && status != l2.Outrun}
}

// fill stores a value in both tiers, and as stale if soft expiry alone has overtaken it.
func (in *instance) fill(l *keyLoad) l2.FillStatus {
	got, record := l.result, l.record(l.result.Value)
	since, expired := in.guard.AdvanceStale(l.ticket, l.name, l.Tags)
	if expired = expired && l.window > 0; expired {
		record.TTL, got = 0, in.newResult(l.key, got.Value, fromSource, in.now())
		got.Version = coherence.Version{Epoch: 1, Write: l.result.Basis.Tick}
	} else {
		since = in.guard.Advance(l.ticket, l.name, l.Tags)
	}
	if l.read != nil {
		filled, err := script(in, l.partition, in.store.Fill(l.name, l.writer, l.claim.Reach(since.Position), record))
		if err != nil {
			if in.unlock(l); l.result.overtaken {
				return l2.Refused
			}
		} else if in.sim.note(l.key, "%v fills version %d: %s", in, got.Value.version, filled.Status); filled.Status == l2.Stored {
			got.Version, since, l.locked = filled.Version, since.Reach(filled.Position), false
			in.sim.judgeFill(in, l.key, got.Value, filled.Position)
		} else {
			if l.locked, l.result.overtaken = false, l.result.overtaken || filled.Status != l2.Outrun; filled.Status == l2.Late {
				in.step(control.Overran{Bound: control.Tombstones})
			}
			return filled.Status
		}
	}
	if got.Basis = since.Basis(); !in.install(l.key, got) {
		return l2.Refused
	}
	return l2.Stored
}

// tasks implements [loads.Runtime] for one instance.
type tasks struct{ *instance }

func (in tasks) Now() time.Duration { return time.Duration(in.now()) }

func (in tasks) Go(job func()) bool {
	in.spawn(job)
	return true
}

func (in tasks) NewSignal() loads.Signal { return &taskSignal{in: in.instance} }

type taskSignal struct {
	signal
	in *instance
}

func (g *taskSignal) Fire() { g.fire() }

func (g *taskSignal) Wait(_ context.Context, timeout time.Duration) bool {
	if timeout == loads.Forever {
		return g.in.sim.wait(&g.signal, never)
	}
	return g.in.sim.wait(&g.signal, g.in.when(g.in.now().Add(timeout)))
}

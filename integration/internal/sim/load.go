package sim

import (
	"context"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/private"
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
	// waited is set if its caller has waited for a lease.
	waited bool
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
	// inputs are those that it has read.
	inputs *derived.Collector
}

type flight = loads.Flight[*keyLoad]

// judge frees the fill lock of a running load that is overtaken.
func (in *instance) judge(l *keyLoad) coherence.Verdict {
	verdict := max(in.guard.Judge(l.partition, l.name, l.knownTags, l.ticket.Basis()), l.inputs.Judge())
	if verdict != coherence.Valid {
		in.unlock(l)
	}
	return verdict
}

func (in *instance) unlock(l *keyLoad) {
	if l.locked {
		l.locked = false
		in.holdLock(l, in.space.Hold(l.name, l.writer, 0))
	}
}

func (in *instance) holdLock(l *keyLoad, hold keyspace.Invocation) {
	in.spawn(func() {
		if in.machine.Failure(l.partition) == nil {
			in.sim.current.deadline = in.sim.now + in.sim.Timeout
			_, _ = in.space.Send(context.Background(), []keyspace.Invocation{hold}) // Nothing rests on a lock.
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
	usesL2 := l.shared && in.within(in.boundOf(l.key))
	l.read = nil
	if found, _ := in.lookUp(l.key); found != nil && !found.stale {
		l.result = found
	} else if usesL2 && (!l.waited || in.guard.View().TrustsL2(l.partition, in.now())) {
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
	l.ticket, l.writer, l.forced = in.guard.Begin(l.partition), in.space.NewID(), force
	if l.read != nil {
		l.claim = l.read.Claim()
	}
	if l.read != nil && !l.read.doubted {
		switch got, err := script(in.instance, l.partition, in.space.Lock(l.name, l.writer, l.read.Head.Epoch, l.read.Entry.Version, lockTTL, force)); {
		case err != nil:
		case got.Status == keyspace.Held:
			l.claim, l.locked = l2.Claim{Position: got.Head.Position, Began: got.Head.Writes}, true
		case got.Status == keyspace.Changed && force:
			l.read = nil
		case got.Status == keyspace.Changed:
			lock = loads.Changed
		default:
			lock, l.holder, l.forced = busy(got.Holder), got.Holder.Name, true
		}
	}
	l.ticket = l.ticket.Reach(l.claim.Position)
	return []loads.Lock{lock}
}

func (in steps) Watch(_ context.Context, flights []*flight) []loads.Lock {
	l := flights[0].Data
	holders, err := guarded(in.instance, l.partition, func(ctx context.Context) ([]keyspace.Holder, error) {
		return in.space.LockHolders(ctx, l.partition, []string{l.name})
	})
	if err == nil && holders[0].Name == l.holder && in.guard.Judge(l.partition, l.name, nil, l.ticket.Basis()) == coherence.Valid {
		return []loads.Lock{busy(holders[0])}
	}
	return []loads.Lock{loads.Changed}
}

func busy(holder keyspace.Holder) loads.Lock {
	if holder.Blocked {
		return loads.Blocked
	}
	return loads.Busy
}

func (in steps) Load(_ context.Context, job *loads.Job, flights []*flight, _ time.Duration) {
	s, l := in.sim, flights[0].Data
	if s.current.leaseWait = 0; !l.LateTags {
		l.knownTags = l.Tags
	}
	v, run := &value{version: l.version, fresh: never}, s.beginLoad(in.instance, l.key, l.forced)
	in.keepLock(l, job, run)
	complete := len(l.madeFrom) == 0 || in.readInputs(l, job, v, run)
	s.sleep(l.Load)
	job.End()
	v.made, v.fresh = s.now, min(v.fresh, s.now+l.ttl)
	l.knownTags, run.To, run.fresh = l.Tags, s.now, v.fresh
	if inputs := in.keep(l.inputs.Set()); complete {
		l.result = in.newResult(l.key, v, fromSource, min(in.now().Add(l.ttl), inputs.Fresh()))
		l.result.Basis, l.result.Inputs = l.ticket.Basis(), inputs
		if inputs != nil && l.inputs.Stale {
			l.result.Fresh = in.now()
		}
	}
}

// keepLock extends a running load's fill lock, if it has one.
func (in *instance) keepLock(l *keyLoad, job *loads.Job, run *load) {
	in.sim.after(lockTTL/3, &in.process, func() {
		if run.To != never || !l.locked || in.judge(l) != coherence.Valid {
			return
		}
		hold := in.space.Hold
		if job.WaitsForFleet() {
			hold = in.space.HoldBlocked
		}
		in.holdLock(l, hold(l.name, l.writer, lockTTL))
		in.keepLock(l, job, run)
	})
}

func (in steps) Store(_ context.Context, flights []*flight) []bool {
	l := flights[0].Data
	defer l.hold.Release()
	if l.result == nil || (l.inputs != nil && l.inputs.Stale) || (l.result.Fresh <= in.now() && l.window == 0) {
		in.unlock(l)
		return []bool{false}
	}
	status := in.fill(l)
	if status == l2.Refused && l.window > 0 && in.judge(l) != coherence.Dead {
		in.catchUp(append(l.result.inputs().Partitions(), l.partition))
		status = in.fill(l)
	}
	return []bool{status != l2.Stored && status != l2.Outrun}
}

func (in *instance) catchUp(partitions []int) {
	partitions = slices.Compact(slices.Sorted(slices.Values(partitions)))
	until := in.now().Add(in.machine.Patience())
	in.together(len(partitions), func(i int) { in.recheck(control.Recheck{Partition: partitions[i], Head: true}, until) })
}

// fill stores a value in both tiers, and as stale if soft expiry alone has overtaken it.
func (in *instance) fill(l *keyLoad) l2.FillStatus {
	got := l.result
	record, filled := in.sim.record(l.key, got.Value, max(got.Fresh.Sub(in.now()), 0)), l2.Filled{}
	var err error
	if l.read != nil {
		filled.Status, err = in.pin(l, record)
	}
	since, expired := in.guard.AdvanceStale(l.ticket, l.name, l.Tags)
	if expired = expired && l.window > 0; expired {
		record.TTL, got = 0, in.newResult(l.key, got.Value, fromSource, in.now())
		got.Version, got.Inputs = coherence.Version{Epoch: 1, Write: l.result.Basis.Tick}, l.result.Inputs
	} else {
		since = in.guard.Advance(l.ticket, l.name, l.Tags)
	}
	if l.read != nil {
		if err == nil && filled.Status == l2.Stored {
			filled, err = script(in, l.partition, private.Of(in.store.Fill(l.name, private.With(l.claim.Reach(since.Position), l.writer), record)))
		} else {
			in.unlock(l)
		}
		if err != nil {
			if in.unlock(l); l.result.overtaken {
				return l2.Refused
			}
		} else if in.sim.note(l.key, "%v fills version %d of %v: %s", in, got.Value.version, l.key, filled.Status); filled.Status == l2.Stored {
			got.Version, since, l.locked = filled.Version, since.Reach(filled.Position), false
			in.sim.judgeFill(in, "stored", l.key, got.Value.version, filled.Position)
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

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

// fetchData is what a fetch carries.
type fetchData struct {
	*key
	refresh bool
	// waited is set if its caller has waited for a lease.
	waited bool
	// result stays nil if it fails.
	result *result

	read           *reading
	ticket         coherence.Ticket
	hold           coherence.Hold
	claim          keyspace.Claim
	writer, holder string
	locked         bool
	// forced is set if it waits for other instances no longer.
	forced bool
	// knownTags are those that the loader has declared.
	knownTags []string
	// inputs are those that it has read.
	inputs *derived.Collector
}

type fetch = loads.Fetch[*fetchData]

// judge frees the fill lock of a running load that is overtaken.
func (in *instance) judge(d *fetchData) coherence.Verdict {
	verdict := max(in.guard.Judge(d.partition, d.name, d.knownTags, d.ticket.Basis()), d.inputs.Judge())
	if verdict != coherence.Valid {
		in.unlock(d)
	}
	return verdict
}

func (in *instance) unlock(d *fetchData) {
	if d.locked {
		d.locked = false
		in.holdLock(d, in.space.Hold(d.name, d.writer, 0))
	}
}

func (in *instance) holdLock(d *fetchData, hold keyspace.Invocation) {
	in.spawn(func() {
		if in.machine.Failure(d.partition) == nil {
			in.sim.current.deadline = in.sim.now + in.sim.Timeout
			_, _ = in.space.Send(context.Background(), []keyspace.Invocation{hold}) // Nothing rests on a lock.
		}
	})
}

// steps implements [loads.Steps] for one key at a time.
type steps struct{ *instance }

func (steps) Batched() bool { return false }

func (steps) Fail(f *fetch, _ error) { f.Data.hold.Release() }

func (in steps) Read(_ context.Context, fetches []*fetch) (open []*fetch) {
	for _, f := range fetches {
		if in.consult(f.Data) || in.guard.View().Closed() {
			f.Data.hold.Release()
			f.Finish()
		} else {
			open = append(open, f)
		}
	}
	return open
}

// consult reports whether a tier has answered.
func (in *instance) consult(d *fetchData) bool {
	usesL2 := d.shared && in.within(in.boundOf(d.key))
	d.read = nil
	if found, _ := in.lookUp(d.key); found != nil && !found.stale {
		d.result = found
	} else if usesL2 && (!d.waited || in.guard.View().TrustsL2(d.partition, in.now())) {
		if d.read, _ = in.readL2(d.key); d.read != nil {
			if found = in.decode(d.key, d.read); found != nil {
				if in.install(d.key, found); !found.stale || !d.refresh {
					d.result = found
				}
			}
		}
	}
	return d.result != nil
}

func (in steps) Lock(_ context.Context, fetches []*fetch, force bool) []loads.Lock {
	d, lock := fetches[0].Data, loads.Free
	d.hold.Release()
	d.hold = in.guard.Hold(d.partition, loadTimeout)
	d.ticket, d.writer, d.forced = in.guard.Begin(d.partition), in.space.NewID(), force
	if d.read != nil {
		d.claim = private.Of(d.read).Claim()
	}
	if d.read != nil && !d.read.awaitsCommit {
		switch got, err := script(in.instance, d.partition, in.space.Lock(d.name, d.writer, d.read.Head.Epoch, d.read.Entry.Version, lockTTL, force)); {
		case err != nil:
		case got.Status == keyspace.Held:
			d.claim, d.locked = got.Head.Claim(), true
		case got.Status == keyspace.Changed && force:
			d.read = nil
		case got.Status == keyspace.Changed:
			lock = loads.Changed
		default:
			lock, d.holder, d.forced = busy(got.Holder), got.Holder.Name, true
		}
	}
	d.ticket = d.ticket.AdvanceTo(d.claim.Position)
	return []loads.Lock{lock}
}

func (in steps) Watch(_ context.Context, fetches []*fetch) []loads.Lock {
	d := fetches[0].Data
	holders, err := guarded(in.instance, d.partition, func(ctx context.Context) ([]keyspace.Holder, error) {
		return in.space.LockHolders(ctx, d.partition, []string{d.name})
	})
	if err == nil && holders[0].Name == d.holder && in.guard.Judge(d.partition, d.name, nil, d.ticket.Basis()) == coherence.Valid {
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

func (in steps) Load(_ context.Context, job *loads.Job, fetches []*fetch, _ time.Duration) {
	s, d := in.sim, fetches[0].Data
	if s.current.leaseWait = 0; !d.LateTags {
		d.knownTags = d.Tags
	}
	v, run := &value{version: d.version, fresh: never}, s.beginLoad(in.instance, d.key, d.forced)
	in.keepLock(d, job, run)
	complete := len(d.madeFrom) == 0 || in.readInputs(d, job, v, run)
	s.sleep(d.Load)
	job.End()
	v.made, v.fresh = s.now, min(v.fresh, s.now+d.ttl)
	d.knownTags, run.To, run.fresh = d.Tags, s.now, v.fresh
	if inputs := in.keep(d.inputs.Set()); complete {
		d.result = in.newResult(d.key, v, fromSource, min(in.now().Add(d.ttl), inputs.Fresh()))
		d.result.Basis, d.result.Inputs = d.ticket.Basis(), inputs
		if inputs != nil && d.inputs.Stale {
			d.result.Fresh = in.now()
		}
	}
}

// keepLock extends a running load's fill lock, if it has one.
func (in *instance) keepLock(d *fetchData, job *loads.Job, run *load) {
	in.sim.after(lockTTL/3, &in.process, func() {
		if run.To != never || !d.locked || in.judge(d) != coherence.Valid {
			return
		}
		hold := in.space.Hold
		if job.WaitsForFleet() {
			hold = in.space.HoldBlocked
		}
		in.holdLock(d, hold(d.name, d.writer, lockTTL))
		in.keepLock(d, job, run)
	})
}

func (in steps) Store(_ context.Context, fetches []*fetch) []bool {
	d := fetches[0].Data
	defer d.hold.Release()
	if d.result == nil || (d.inputs != nil && d.inputs.Stale) || (d.result.Fresh <= in.now() && d.window == 0) {
		in.unlock(d)
		return []bool{false}
	}
	status := in.fill(d)
	if status == l2.Refused && d.window > 0 && in.judge(d) != coherence.Dead {
		in.catchUp(append(d.result.inputs().Partitions(), d.partition))
		status = in.fill(d)
	}
	return []bool{status != l2.Stored && status != l2.Outrun}
}

func (in *instance) catchUp(partitions []int) {
	partitions = slices.Compact(slices.Sorted(slices.Values(partitions)))
	until := in.now().Add(in.machine.MaxWait())
	in.together(len(partitions), func(i int) { in.recheck(control.Recheck{Partition: partitions[i], Head: true}, until) })
}

// fill stores a value in both tiers, and as stale if soft expiry alone has overtaken it.
func (in *instance) fill(d *fetchData) l2.FillStatus {
	got := d.result
	record, filled := in.sim.record(d.key, got.Value, max(got.Fresh.Sub(in.now()), 0)), l2.Filled{}
	var err error
	if d.read != nil {
		filled.Status, err = in.pin(d, record)
	}
	since, expired := in.guard.AdvanceStale(d.ticket, d.name, d.Tags)
	if expired = expired && d.window > 0; expired {
		record.TTL, got = 0, in.newResult(d.key, got.Value, fromSource, in.now())
		got.Version, got.Inputs = coherence.Version{Epoch: 1, Write: d.result.Basis.Tick}, d.result.Inputs
	} else {
		since = in.guard.Advance(d.ticket, d.name, d.Tags)
	}
	if d.read != nil {
		if err == nil && filled.Status == l2.Stored {
			filled, err = script(in, d.partition, private.Of(in.store).Fill(d.name, d.writer, d.claim.Reach(since.Position), record))
		} else {
			in.unlock(d)
		}
		if err != nil {
			if in.unlock(d); d.result.overtaken {
				return l2.Refused
			}
		} else if in.sim.note(d.key, "%v fills version %d of %v: %s", in, got.Value.version, d.key, filled.Status); filled.Status == l2.Stored {
			got.Version, since, d.locked = filled.Version, since.AdvanceTo(filled.Position), false
			in.sim.judgeFill(in, "stored", d.key, got.Value.version, filled.Position)
		} else {
			if d.locked, d.result.overtaken = false, d.result.overtaken || filled.Status != l2.Outrun; filled.Status == l2.Late {
				in.step(control.Overran{Limit: control.Tombstones})
			}
			return filled.Status
		}
	}
	if got.Basis = since.Basis(); !in.install(d.key, got) {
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

package sim

import (
	"context"
	"errors"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

var errUntrusted = errors.New("L2 cannot be trusted")

// get returns nil if the instance closes first. from is the job of a loader that calls it.
func (in *instance) get(k *key, from *loads.Job) *result {
	ctx, scheduled := context.Background(), in.loads[k.Cache]
	tick := in.guard.Tick()
	found, waited := in.resident(k)
	for ; !in.guard.View().Closed(); found, _ = in.lookUp(k) {
		if found == nil {
			call := scheduled.Call(from, nil)
			f, leads, _ := call.Join(k.name, &fetchData{key: k, waited: waited}, func(d *fetchData) bool { // No world has a cycle.
				return in.judge(d) == coherence.Valid || d.ticket.Basis().Tick > tick
			})
			call.Read(ctx, steps{in})
			call.Start(ctx, steps{in}, true)
			if call.Wait(ctx, f, loads.Forever); !leads || f.Data.result == nil || f.Data.result.tier == fromSource {
				in.sim.current.leaseWait = 0
			}
			call.End(ctx)
			if found = f.Data.result; found == nil || !in.mayTake(k, found, leads, tick) {
				continue
			}
		}
		if found.stale {
			scheduled.Refresh(ctx, steps{in}, []string{k.name}, []*fetchData{{key: k, refresh: true}}, func(d *fetchData) bool { return in.judge(d) != coherence.Dead })
		}
		return found
	}
	return nil
}

func (in *instance) mayTake(k *key, got *result, leads bool, tick uint64) bool {
	switch {
	case got.stale:
		return in.now() < got.Dead && in.boundOf(k).Holds(in.now()) && in.guard.View().TrustsL1(k.partition, in.now()) && got.inputs().Leased(in.now()) &&
			in.verdictOn(k, got) != coherence.Dead
	case leads:
		return true
	case got.tier == fromL1:
		return false
	case got.Basis.Tick > tick:
		return got.tier != fromL2 || !k.Followed || (in.bound.Holds(in.now()) && in.verdictOn(k, got) != coherence.Dead)
	case got.overtaken:
		return false
	}
	in.awaitLeases(k, got.inputs())
	return in.boundOf(k).Holds(in.now()) && in.guard.MayShare(k.partition, k.name, k.Tags, got.Basis, tick, in.now()) && got.inputs().Leased(in.now()) && got.inputs().Untouched()
}

func (in *instance) resident(k *key) (found *result, waited bool) {
	found, lapsed := in.lookUp(k)
	if lapsed != nil && in.awaitLeases(k, lapsed.Inputs) {
		found, _ = in.lookUp(k)
	}
	return found, lapsed != nil
}

// lookUp also returns an entry that lacks only a lease.
func (in *instance) lookUp(k *key) (found *result, lapsed *entries.Entry[*value]) {
	store, now, followedUntil := in.stores[k.Cache], in.now(), in.boundOf(k).Until()
	view, e := coherence.ReadWithView(in.guard, func() *entries.Entry[*value] {
		e := store.Find(k.id)
		in.maybeStall(k.partition)
		return e
	})
	if e == nil {
		return nil, nil
	}
	fresh, alive := e.Judge(store.Scope(), in.now())
	if !alive || in.now() >= fresh.Add(k.window) {
		return nil, nil
	}
	if now >= followedUntil || !view.TrustsL1(k.partition, now) || !e.Inputs.Leased(now) {
		return nil, e
	}
	found = &result{Entry: *e, tier: fromL1, stale: in.now() >= fresh}
	found.Fresh = fresh
	return found, nil
}

// maybeStall takes a goroutine off the processor, most often when that could matter.
func (in *instance) maybeStall(partition int) {
	if s := in.sim; s.chance(0.002) || (!in.guard.View().TrustsL1(partition, in.now()) && s.chance(0.3)) {
		d := s.between(0, s.Interval()+2*in.RedisTrip)
		s.current.stalled += d
		s.sleep(d)
	}
}

func (in *instance) awaitLease(partition int, l1 bool) bool {
	return in.awaitLeaseBy(partition, l1, coherence.Forever)
}

func (in *instance) awaitLeaseBy(partition int, l1 bool, latest coherence.Instant) bool {
	for s := in.sim; ; {
		view, changed, now := in.guard.View(), in.newView, in.now()
		if (l1 && view.TrustsL1(partition, now)) || (!l1 && view.TrustsL2(partition, now)) {
			return true
		}
		until, ask := in.machine.LeaseWait(partition, l1, now)
		if ask {
			in.step(control.NeedLease{})
		}
		began := s.now
		renewed := !view.Closed() && s.wait(changed, in.when(min(until, latest)))
		s.current.leaseWait += s.now - began
		s.judgeLeaseWait(in, s.current.leaseWait)
		if !renewed {
			return false
		}
	}
}

// reading is what L2 held for a key, in the instance's epoch.
type reading struct {
	l2.Reading
	ticket       coherence.Ticket
	awaitsCommit bool
	// inputBases are those of the checks of a live entry's inputs.
	inputBases  []coherence.Basis
	inputBounds []follow.Bound
}

func (in *instance) readL2(k *key) (*reading, error) {
	r, err := in.readEntry(k)
	if err == nil && r.State == l2.Unchecked && !r.awaitsCommit {
		in.checkInputs(r)
	}
	return r, err
}

func (in *instance) readEntry(k *key) (*reading, error) {
	var until coherence.Instant
	for attempt := 1; ; attempt++ {
		if in.machine.Failure(k.partition) != nil || !in.awaitLease(k.partition, false) {
			return nil, errUntrusted
		}
		ticket, pending := in.guard.Begin(k.partition), in.machine.PendingNames(k.partition)
		got, err := guarded(in, k.partition, func(ctx context.Context) ([]l2.Reading, error) {
			return in.store.Read(ctx, l2.Query{Key: k.name})
		})
		if err != nil {
			return nil, err
		}
		r := &reading{Reading: got[0], awaitsCommit: pending.Affects(k.name, got[0].Entry.Tags, private.Of(got[0]).Requests)}
		var ours bool
		if r.ticket, ours = ticket.At(r.Head); ours && (!r.awaitsCommit || attempt > 1) {
			return r, nil
		}
		if attempt == 1 {
			until = in.now().Add(in.machine.MaxWait())
		}
		switch {
		case attempt < 4 && in.recheck(control.Recheck{Partition: k.partition, Head: !ours}, until):
		case ours:
			return r, nil
		default:
			return nil, errUntrusted
		}
	}
}

func (in *instance) recheck(r control.Recheck, until coherence.Instant) bool {
	mark := in.machine.NextSerial()
	for in.step(r); !in.machine.Rechecked(r, mark) && !in.guard.View().Closed(); {
		if !in.sim.wait(in.newView, in.when(until)) {
			return false
		}
	}
	return true
}

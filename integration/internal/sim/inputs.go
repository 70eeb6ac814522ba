package sim

import (
	"context"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

// readInputs is the first part of a derived key's loader. It returns false if the instance closes.
func (in *instance) readInputs(d *fetchData, job *loads.Job, v *value, run *load) bool {
	s := in.sim
	d.inputs = in.inputs.Collect()
	for _, k := range d.madeFrom {
		began, read := s.now, in.inputs.Begin(k.partition, loadTimeout)
		s.current.work = work{}
		got := in.get(k, job)
		if got != nil {
			d.inputs.Add(read, derived.Input{Key: k.name, Tags: k.Tags, Basis: got.Basis, Inputs: got.inputs(), Fresh: got.Fresh, Bound: in.boundOf(k)})
			s.judgeRead(in, k, got, began)
			if v.add(k, got, s.now); d.inputs.Stale { // It will store nothing, and so spares no other load.
				run.fresh = s.now
			}
		}
		if read.End(); got == nil {
			return false
		}
	}
	return true
}

// keep returns a set, whose cells then live as long as the run. Otherwise the
// garbage collector would have a say in it.
func (in *instance) keep(set *derived.Set) *derived.Set {
	if set != nil {
		in.sets = append(in.sets, set)
	}
	return set
}

func (in *instance) awaitLeases(k *key, inputs *derived.Set) bool {
	if slices.ContainsFunc(append(inputs.Bounds(), in.boundOf(k)), func(b follow.Bound) bool { return !in.within(b) }) {
		return false
	}
	latest := in.now().Add(in.machine.MaxWait())
	return !slices.ContainsFunc(append(inputs.Partitions(), k.partition), func(p int) bool { return !in.awaitLeaseBy(p, true, latest) })
}

// together makes n calls at once, and waits for them all.
func (in *instance) together(n int, call func(i int)) {
	var done signal
	left := n
	for i := range n {
		in.spawn(func() {
			call(i)
			if left--; left == 0 {
				done.fire()
			}
		})
	}
	in.sim.wait(&done, never)
	in.sim.current.leaseWait = 0
}

// checkInputs judges a reading of a derived entry, unless an input cannot be trusted.
func (in *instance) checkInputs(r *reading) {
	inputs, latest := private.Of(&r.Entry).Inputs, in.now().Add(in.machine.MaxWait())
	for _, f := range private.Of(&r.Entry).Follows {
		bound := follow.Bound{Source: in.bound.Source, MaxLag: f.MaxLag}
		if r.inputBounds = append(r.inputBounds, bound); !in.within(bound) {
			return
		}
	}
	for _, i := range inputs {
		if in.machine.Failure(i.Partition) != nil || !in.awaitLeaseBy(i.Partition, false, latest) {
			return
		}
	}
	checks, bases, trusted := make([]keyspace.Checked, len(inputs)), make([]coherence.Basis, len(inputs)), true
	in.together(len(inputs), func(i int) {
		p := inputs[i].Partition
		ticket, pending := in.guard.Begin(p), in.machine.PendingNames(p)
		got, err := guarded(in, p, func(ctx context.Context) ([]keyspace.Checked, error) { return in.space.Check(ctx, p, inputs[i]) })
		if err != nil {
			trusted = false
			return
		}
		ticket, ours := ticket.At(got[0].Head.Position)
		checks[i], bases[i] = got[0], ticket.Basis()
		trusted = trusted && ours && !pending.AffectsAny(inputs[i].Names(), got[0].Head.Requests)
	})
	if !trusted {
		return
	}
	if derived.Judge(&r.Reading, checks...); r.State == l2.Live {
		r.inputBases = bases
		for _, c := range checks {
			in.sim.judgeInputs(in, "found alive", in.sim.valueIn(&r.Entry), c.Head.Position)
		}
	}
}

// pin completes the record of a derived value, which may be sent if the status is Stored.
func (in *instance) pin(d *fetchData, record *l2.Record) (status l2.FillStatus, err error) {
	set := d.result.inputs()
	if set == nil {
		return l2.Stored, nil
	}
	claims, verdict := set.Claims()
	if verdict == coherence.Dead {
		return l2.Refused, nil
	}
	status = l2.Stored
	derivation := keyspace.Derivation{Inputs: make([]keyspace.Inputs, len(claims))}
	for _, b := range set.Bounds() {
		derivation.Follows = append(derivation.Follows, keyspace.Follow{Source: b.Name, MaxLag: b.MaxLag})
	}
	in.together(len(claims), func(i int) {
		pinned, failed := script(in, claims[i][0].Partition, in.space.Pin(claims[i], record.TTL+record.Grace+in.sim.Timeout))
		switch {
		case failed != nil:
			err = failed
		case l2.FillStatus(pinned.Status) != l2.Stored:
			status = l2.FillStatus(pinned.Status)
		default:
			derivation.Inputs[i] = pinned.Inputs
			in.sim.judgeInputs(in, "pinned", d.result.Value, pinned.Inputs.Position)
		}
	})
	derivation.Fresh = in.sim.wall().Add(set.Fresh().Sub(in.now())).UnixMilli()
	if *record = private.With(*record, derivation); verdict == coherence.Expired {
		record.TTL = 0
	}
	if status == l2.Stored && record.TTL+record.Grace == 0 {
		status = l2.Refused
	}
	return status, err
}

// local converts a time on Redis's clock.
func (in *instance) local(millis int64) coherence.Instant {
	return in.now().Add(time.UnixMilli(millis).Sub(in.sim.wall()))
}

package sim

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/l2"
)

// These are the product's defaults, but for a slower poll, which keeps runs short.
const (
	loadTimeout = 30 * time.Second
	fleetWait   = 5 * time.Second
	lockTTL     = 1500 * ms
	lockPoll    = 150 * ms
)

// flight is one attempt to get a key from L2 or the source, shared by its callers.
type flight struct {
	refresh bool
	landed  signal
	result  *result

	read   *reading
	ticket coherence.Ticket
	claim  l2.Claim
	writer string
	// forced is set once it has waited as long as it may for other instances.
	forced bool
	// knownTags are those that the loader has declared, once it is loading.
	loading, locked bool
	knownTags       []string
}

func (in *instance) join(k *key, refresh bool) (f *flight, leads bool) {
	if f = in.flights[k]; f != nil && !in.abandonIfOvertaken(k, f) {
		return f, false
	}
	f = &flight{refresh: refresh}
	in.flights[k] = f
	return f, true
}

func (in *instance) abandonIfOvertaken(k *key, f *flight) bool {
	if !f.loading || in.guard.Judge(k.partition, k.name, f.knownTags, f.ticket.Basis()) == coherence.Valid {
		return false
	}
	in.unlock(k, f)
	return true
}

func (in *instance) unlock(k *key, f *flight) {
	if f.locked {
		f.locked = false
		in.holdLock(k, f, 0)
	}
}

func (in *instance) holdLock(k *key, f *flight, ttl time.Duration) {
	in.spawn(func() {
		if in.machine.Failure(k.partition) == nil {
			in.sim.current.deadline = in.sim.now + in.sim.Timeout
			_, _ = in.store.Send(context.Background(), []l2.Invocation{in.store.Hold(k.name, f.writer, ttl)}) // Nothing rests on a lock.
		}
	})
}

// fly takes a flight from L2, through the fill lock, to the source.
func (in *instance) fly(k *key, f *flight) {
	s := in.sim
	for giveUp := s.now + fleetWait; !in.guard.View().Closed() && !in.consult(k, f); {
		hold := in.guard.Hold(k.partition, loadTimeout)
		f.ticket, f.writer = in.guard.Begin(k.partition), in.store.NewID()
		f.forced = s.now > giveUp
		status := in.lock(k, f)
		if status == l2.Held {
			f.result = in.load(k, f)
		}
		if hold.Release(); status == l2.Held {
			break
		} else if status == l2.Busy {
			s.sleep(s.between(ms, lockPoll))
		}
	}
	if in.flights[k] == f {
		delete(in.flights, k)
	}
	f.landed.fire()
}

// consult reports whether a tier has answered the flight.
func (in *instance) consult(k *key, f *flight) bool {
	if found, _ := in.lookUp(k); found != nil && !found.stale {
		f.result = found
	} else if k.shared {
		if f.read, _ = in.readL2(k); f.read != nil {
			if found = in.decode(k, f.read); found != nil {
				if in.install(k, found); !found.stale || !f.refresh {
					f.result = found
				}
			}
		}
	}
	return f.result != nil
}

// lock returns Held for a flight that may load, with or without the lock.
func (in *instance) lock(k *key, f *flight) l2.LockStatus {
	if f.read == nil {
		return l2.Held
	}
	if f.claim = f.read.Head.Claim(); !f.read.doubted {
		switch got, err := script(in, k.partition, in.store.Lock(k.name, f.writer, &f.read.Reading, lockTTL, f.forced)); {
		case err != nil:
		case got.Status == l2.Held:
			f.claim, f.locked = got.Head.Claim(), true
		case got.Status == l2.Changed && f.forced:
			f.read = nil
		default:
			return got.Status
		}
	}
	f.ticket = f.ticket.Reach(f.claim.Position)
	return l2.Held
}

func (in *instance) load(k *key, f *flight) *result {
	s := in.sim
	if f.loading, s.current.leaseWait = true, 0; !k.LateTags {
		f.knownTags = k.Tags
	}
	version, run := k.version, s.beginLoad(in, k, f.forced)
	for end := s.now + k.Load; s.now < end; {
		if s.sleep(min(end-s.now, lockTTL/3)); s.now < end && f.locked && !in.abandonIfOvertaken(k, f) {
			in.holdLock(k, f, lockTTL)
		}
	}
	f.knownTags, run.To = k.Tags, s.now
	got := in.newResult(k, value{version, s.now}, fromSource, in.now().Add(k.ttl))
	if got.Basis = f.ticket.Basis(); f.read == nil || in.fill(k, f, got) {
		in.install(k, got)
	}
	return got
}

// fill reports whether the value may go to L1.
func (in *instance) fill(k *key, f *flight, got *result) bool {
	claim := f.claim.Reach(in.guard.Advance(f.ticket, k.name, k.Tags).Position)
	filled, err := script(in, k.partition, in.store.Fill(k.name, f.writer, claim, k.record(got.Value)))
	if err != nil {
		in.unlock(k, f)
		return true
	}
	in.sim.note(k, "%v fills version %d: %s", in, got.Value.version, filled.Status)
	switch f.locked = false; filled.Status {
	case l2.Stored:
		got.Version, got.Basis = filled.Version, f.ticket.Reach(filled.Position).Basis()
		in.sim.judgeFill(in, k, got.Value, filled.Position)
	case l2.Late:
		in.step(control.Overran{Bound: control.Tombstones})
		fallthrough
	case l2.Refused, l2.Moved:
		got.overtaken = true
	case l2.Outrun:
	}
	return filled.Status == l2.Stored
}

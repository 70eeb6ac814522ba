package engine

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/l2"
)

const (
	// LockTTL is what a dead holder costs. A live one extends it every lockBeat.
	LockTTL  = 1500 * time.Millisecond
	lockBeat = LockTTL / 3
)

// Safety never rests on a fill lock, so a flight that cannot ask for one just loads.
func (s *steps[K, V]) Lock(ctx context.Context, flights []*flight[K, V], force bool) []loads.Lock {
	calls, locks := make([]instance.Call[keyspace.Locked], len(flights)), make([]loads.Lock, len(flights))
	for i, f := range flights {
		l := f.Data
		l.hold.Release()
		l.hold = s.guard.Hold(l.partition, s.opts.LoadTimeout)
		l.ticket, l.writer = s.guard.Begin(l.partition), instance.NewWriter()
		if l.locked = l.read != nil && !l.read.Doubted && s.opts.FleetWait > 0 && !f.Alone(); l.locked {
			calls[i] = s.in.Lock(l.name, l.writer, l.read, LockTTL, force && !l.assumed)
		}
	}
	for i, f := range flights {
		l := f.Data
		if l.read != nil {
			// The claim must be a head read before the load, which any earlier one is.
			l.claim = l.read.Claim()
		}
		if l.locked {
			switch got, err := calls[i].Wait(ctx); {
			case l.assumed && !l.testedBy(&got, err):
				s.in.Hold(l.name, l.writer, 0)
				locks[i], l.locked = loads.Changed, false
			case err != nil:
			case got.Status == keyspace.Held:
				l.claim = l2.Claim{Position: got.Head.Position, Began: got.Head.Writes}
			case got.Status == keyspace.Changed && force && !l.assumed:
				l.read, l.locked = nil, false
			case got.Status == keyspace.Changed:
				locks[i], l.locked = loads.Changed, false
			default:
				if l.holder == "" {
					s.counts.lockWaits.Add(1)
				}
				locks[i], l.locked, l.holder = busy(got.Holder), false, got.Holder.Name
			}
		}
		if l.assumed && !l.locked {
			s.coldness.note(false)
		}
		l.ticket = l.ticket.Reach(l.claim.Position)
	}
	return locks
}

func (s *steps[K, V]) Watch(ctx context.Context, flights []*flight[K, V]) []loads.Lock {
	names, locks := make([]string, len(flights)), make([]loads.Lock, len(flights))
	for i, f := range flights {
		names[i], locks[i] = f.Data.name, loads.Changed
	}
	for i, holder := range s.in.LockHolders(ctx, names) {
		if l := flights[i].Data; holder.Name == l.holder && s.guard.Judge(l.partition, l.name, nil, l.ticket.Basis()) == coherence.Valid {
			locks[i] = busy(holder)
		}
	}
	return locks
}

func busy(holder keyspace.Holder) loads.Lock {
	if holder.Blocked {
		return loads.Blocked
	}
	return loads.Busy
}

func (c *Cache[K, V]) unlock(l *keyLoad[K, V]) {
	if l.locked {
		l.unlocking.Do(func() { c.in.Hold(l.name, l.writer, 0) })
	}
}

package engine

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/loads"
)

const (
	// LockTTL is what a dead holder costs. A live one extends it every lockRenewal.
	LockTTL     = 1500 * time.Millisecond
	lockRenewal = LockTTL / 3
)

// Safety never rests on a fill lock, so a fetch that cannot ask for one just loads.
func (s *steps[K, V]) Lock(ctx context.Context, fetches []*fetch[K, V], force bool) []loads.Lock {
	if len(fetches) == 1 && fetches[0].Data.guessed {
		return []loads.Lock{s.lockOnGuess(ctx, fetches[0])}
	}
	calls, locks := make([]instance.Call[keyspace.Locked], len(fetches)), make([]loads.Lock, len(fetches))
	for i, f := range fetches {
		calls[i] = s.askLock(f, force)
	}
	for i, f := range fetches {
		d := f.Data
		if d.locked {
			if got, err := calls[i].Wait(ctx); err == nil {
				locks[i] = s.lockOutcome(d, &got, force)
			}
		}
		d.ticket = d.ticket.AdvanceTo(d.claim.Position)
	}
	return locks
}

// askLock notes where a fetch's load begins. It sets locked if it has asked for the lock.
func (s *steps[K, V]) askLock(f *fetch[K, V], force bool) (call instance.Call[keyspace.Locked]) {
	d := f.Data
	d.hold.Release()
	d.hold = s.guard.Hold(d.partition, s.opts.LoadTimeout)
	d.ticket, d.writer = s.guard.Begin(d.partition), instance.NewWriter()
	if d.read != nil {
		// The claim must be a head read before the load, which any earlier one is.
		d.claim = d.read.Claim()
	}
	if d.locked = d.read != nil && !d.read.AwaitsCommit && s.opts.FleetWait > 0 && !f.BreaksCycle(); d.locked {
		call = s.in.Lock(d.name, d.writer, d.read, LockTTL, force)
	}
	return call
}

func (s *steps[K, V]) lockOutcome(d *fetchData[K, V], got *keyspace.Locked, force bool) loads.Lock {
	switch {
	case got.Status == keyspace.Held:
		d.claim = got.Head.Claim()
		return loads.Free
	case got.Status == keyspace.Changed && force:
		d.read, d.locked = nil, false
		return loads.Free
	case got.Status == keyspace.Changed:
		d.locked = false
		return loads.Changed
	}
	if d.holder == "" {
		s.counts.lockWaits.Add(1)
	}
	d.locked, d.holder = false, got.Holder.Name
	return busy(got.Holder)
}

func (s *steps[K, V]) Watch(ctx context.Context, fetches []*fetch[K, V]) []loads.Lock {
	names, locks := make([]string, len(fetches)), make([]loads.Lock, len(fetches))
	for i, f := range fetches {
		names[i], locks[i] = f.Data.name, loads.Changed
	}
	for i, holder := range s.in.LockHolders(ctx, names) {
		if d := fetches[i].Data; holder.Name == d.holder && s.guard.Judge(d.partition, d.name, nil, d.ticket.Basis()) == coherence.Valid {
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

func (c *Cache[K, V]) unlock(d *fetchData[K, V]) {
	if d.locked {
		d.unlocking.Do(func() { c.in.Unlock(d.name, d.writer) })
	}
}

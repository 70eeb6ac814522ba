package engine

import (
	"context"
	"sync/atomic"

	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/misses"
)

// The fill lock is only given if L2 holds what its taker has read. So while L2 keeps
// lacking what is asked, a new key goes straight to the lock, and saves a round trip.
// If L2 does have it, that costs one, and the guessing ends. Only a fetch that is read
// alone is guessed, and the scheduler never joins it to others.

// guessAfter is how many keys in a row L2 must have lacked.
const guessAfter = 32

type missStreak struct{ n atomic.Int32 }

func (c *missStreak) note(missing bool) {
	switch run := c.n.Load(); {
	case missing && run < guessAfter:
		c.n.Add(1)
	case !missing && run > 0:
		c.n.Store(0)
	}
}

// guessMissing gives a fetch its read of L2 without asking, if it may.
func (s *steps[K, V]) guessMissing(f *fetch[K, V]) bool {
	d := f.Data
	// A value in L2 must be found before the fetch would queue, load without a lock or be turned away.
	if s.missStreak.n.Load() < guessAfter || d.writer != "" || s.opts.MaxLoads > 0 || s.opts.FleetWait < 0 || f.BreaksCycle() || s.src.none() {
		return false
	}
	if s.cooldowns.running(d.id) || s.store.Why(d.id, s.clock.Now()) != misses.NeverLoaded {
		return false
	}
	if read, ok := s.in.GuessMissing(d.name); ok {
		d.read, d.guessed = read, true
	}
	return d.guessed
}

// lockOnGuess is the lock step for a guessed read, which the lock's reply must confirm. A
// head that has gone back cannot: only a read makes the instance look for a new epoch.
func (s *steps[K, V]) lockOnGuess(ctx context.Context, f *fetch[K, V]) loads.Lock {
	d, lock := f.Data, loads.Free
	if call := s.askLock(f, false); d.locked {
		got, err := call.Wait(ctx)
		if _, sameEpoch := d.read.Ticket.At(got.Head.Position); err == nil && (got.Status != keyspace.Held || sameEpoch) {
			lock = s.lockOutcome(d, &got, false)
		} else {
			s.in.Unlock(d.name, d.writer)
			lock, d.locked = loads.Changed, false
		}
	}
	if !d.locked {
		s.missStreak.note(false)
	}
	d.ticket = d.ticket.AdvanceTo(d.claim.Position)
	return lock
}

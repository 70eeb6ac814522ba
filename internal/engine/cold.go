package engine

import (
	"sync/atomic"

	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/misses"
)

// The fill lock is only given if L2 holds what its taker has read. So while L2 keeps
// lacking what is asked, a new key goes straight to the lock, and saves a round trip.
// If L2 does have it, that costs one, and the guessing ends.

// coldAfter is how many keys in a row L2 must have lacked.
const coldAfter = 32

type coldness struct{ run atomic.Int32 }

func (c *coldness) note(missing bool) {
	switch run := c.run.Load(); {
	case missing && run < coldAfter:
		c.run.Add(1)
	case !missing && run > 0:
		c.run.Store(0)
	}
}

// assumeMissing gives a flight its read of L2 without asking, if it may.
func (s *steps[K, V]) assumeMissing(f *flight[K, V]) bool {
	l := f.Data
	// A value in L2 must be found before the flight would queue, load without a lock or be turned away.
	if s.coldness.run.Load() < coldAfter || l.writer != "" || s.opts.MaxLoads > 0 || s.opts.FleetWait < 0 || f.Alone() || s.src.none() {
		return false
	}
	if s.cooldowns.running(l.id) || s.store.Why(l.id, s.clock.Now()) != misses.NeverLoaded {
		return false
	}
	if read, ok := s.in.Missing(l.name); ok {
		l.read, l.assumed = read, true
	}
	return l.assumed
}

// testedBy reports whether a lock's reply can stand in for the read. A head that has gone
// back cannot: only a read makes the instance look for a new epoch.
func (l *keyLoad[K, V]) testedBy(got *keyspace.Locked, err error) bool {
	_, sameEpoch := l.read.Ticket.At(got.Head.Position)
	return err == nil && (got.Status != keyspace.Held || sameEpoch)
}

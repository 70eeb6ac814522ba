package knell

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/l2"
)

const (
	// lockTTL is what a dead holder costs. A live one extends it every lockBeat.
	lockTTL  = 1500 * time.Millisecond
	lockBeat = lockTTL / 3
)

// errNoLoader ends a flight that missed and has nothing to load with.
var errNoLoader = fmt.Errorf("%w, and there is no loader", ErrMiss)

// keyLoad is what a flight carries.
type keyLoad[K comparable, V any] struct {
	ref[K]
	// refresh is set for one that wants a value that is not due.
	refresh bool
	// result is for its callers, once it has landed.
	result *result[V]
	// stale is a value from L2 that can stand in for the load.
	stale atomic.Pointer[result[V]]
	// cause is a [misses.Cause]. A caller that gives up reads it while the flight runs.
	cause atomic.Uint32

	// These do not change once it is loading, when callers may read them.
	ticket coherence.Ticket
	// hold keeps guard 4's memory reaching back to the ticket.
	hold coherence.Hold
	// read is the key's state in L2, or nil if that cannot be read.
	read  *instance.Read
	claim l2.Claim
	// writer names the fill, and holds the fill lock if locked is set. holder is another that does.
	writer, holder string
	locked         bool

	unlocking sync.Once
	loading   atomic.Pointer[loading]
}

type flight[K comparable, V any] = loads.Flight[*keyLoad[K, V]]

func (c *Cache[K, V]) newLoad(r ref[K], refresh bool) *keyLoad[K, V] {
	l := &keyLoad[K, V]{ref: r, refresh: refresh, ticket: c.guard.Begin(r.partition)}
	l.cause.Store(uint32(misses.NoLease)) // The tiers have yet to answer.
	return l
}

func (l *keyLoad[K, V]) missCause() misses.Cause { return misses.Cause(l.cause.Load()) }

// end comes just before the flight lands. Whatever it had to store is stored by now.
func (l *keyLoad[K, V]) end(got *result[V]) {
	l.hold.Release()
	l.result = got
}

func (l *keyLoad[K, V]) fail(err error) {
	got := &result[V]{err: err, cause: l.missCause()}
	got.Basis = l.ticket.Basis()
	l.end(got)
}

// judge applies guard 4 to a running load. If that is overtaken it frees the fill
// lock, so that nobody waits for it.
func (c *Cache[K, V]) judge(l *keyLoad[K, V]) coherence.Verdict {
	said := l.loading.Load()
	verdict := max(c.guard.Judge(l.partition, l.name, said.tagsOf(l.id), l.ticket.Basis()), said.judgeInputs())
	if verdict != coherence.Valid {
		c.unlock(l)
	}
	return verdict
}

func (c *Cache[K, V]) unlock(l *keyLoad[K, V]) {
	if l.locked {
		l.unlocking.Do(func() { c.in.Hold(l.name, l.writer, 0) })
	}
}

// steps implements [loads.Steps] with one call's loader. Load is in loader.go, and Store in store.go.
type steps[K comparable, V any] struct {
	*Cache[K, V]
	src      source[K, V]
	patience instance.Patience
}

func (s *steps[K, V]) Batched() bool { return s.src.many != nil }

func (s *steps[K, V]) Fail(f *flight[K, V], err error) {
	if errors.Is(err, loads.ErrNoRoom) {
		s.counts.loadErrors.Add(1)
		f.Data.fail(fmt.Errorf("knell: no room under MaxLoads, or beside the key's running loads, within LoadTimeout: %w", context.DeadlineExceeded))
	} else {
		f.Data.fail(ErrClosed)
	}
}

func (s *steps[K, V]) Read(ctx context.Context, flights []*flight[K, V]) (open []*flight[K, V]) {
	asking, queries := make([]*flight[K, V], 0, 1), make([]l2.Query, 0, 1)
	conclude := func(f *flight[K, V], found *result[V]) {
		l := f.Data
		if s.answers(l, found) {
			l.end(found)
			f.Land()
			return
		}
		l.cause.Store(uint32(s.explain(l.ref, l.read, found != nil)))
		if err := s.refusal(ctx, l); err != nil {
			l.fail(err)
			f.Land()
		} else {
			open = append(open, f)
		}
	}
	usesL2 := s.usesL2(ctx, &s.patience)
	for _, f := range flights {
		// An earlier flight may have landed since the caller looked.
		found := s.residentNow(f.Data.ref)
		if found != nil && found.stale {
			found = nil
		}
		if f.Data.read = nil; usesL2 && !s.answers(f.Data, found) {
			asking, queries = append(asking, f), append(queries, s.query(f.Data.ref))
		} else {
			conclude(f, found)
		}
	}
	s.in.ReadAll(ctx, &s.patience, queries, func(i int, read instance.Read, err error) {
		var found *result[V]
		l := asking[i].Data
		if err == nil {
			l.read, found = &read, s.take(l.ref, &read)
			l.stale.Store(found)
		}
		conclude(asking[i], found)
	})
	return open
}

// answers reports whether what a tier holds spares a load.
func (c *Cache[K, V]) answers(l *keyLoad[K, V], found *result[V]) bool {
	ok, due := c.ready(found)
	return ok && (!l.refresh || !due)
}

// refusal returns why a key that has missed must not reach the source, or nil.
func (s *steps[K, V]) refusal(ctx context.Context, l *keyLoad[K, V]) error {
	switch {
	case s.in.Closed():
		return ErrClosed
	case ctx.Err() != nil: // Only the leader gave up, and the flight reads again.
		return nil
	case s.src.none():
		return errNoLoader
	}
	l.ticket = s.guard.Begin(l.partition)
	err := s.cooldowns.Check(l.id)
	if err != nil {
		s.counts.cooldownHits.Add(1)
	}
	return err
}

// query guesses an entry's tags from a dead copy in L1, which can save a round trip.
func (c *Cache[K, V]) query(r ref[K]) l2.Query {
	q := l2.Query{Key: r.name}
	if old := c.store.Find(r.id); old != nil {
		q.Tags = old.Tags()
	}
	return q
}

// Safety never rests on a fill lock, so a flight that cannot ask for one just loads.
func (s *steps[K, V]) Lock(ctx context.Context, flights []*flight[K, V], force bool) []loads.Lock {
	calls, locks := make([]instance.Call[l2.Locked], len(flights)), make([]loads.Lock, len(flights))
	for i, f := range flights {
		l := f.Data
		l.hold.Release()
		l.hold = s.guard.Hold(l.partition, s.opts.LoadTimeout)
		l.ticket, l.writer = s.guard.Begin(l.partition), instance.NewWriter()
		if l.locked = l.read != nil && !l.read.Doubted && s.opts.FleetWait > 0 && !f.Alone(); l.locked {
			calls[i] = s.in.Lock(l.name, l.writer, l.read, lockTTL, force)
		}
	}
	for i, f := range flights {
		l := f.Data
		if l.read != nil {
			// The claim must be a head read before the load, which any earlier one is.
			l.claim = l.read.Head.Claim()
		}
		if l.locked {
			switch got, err := calls[i].Wait(ctx); {
			case err != nil:
			case got.Status == l2.Held:
				l.claim = got.Head.Claim()
			case got.Status == l2.Changed && force:
				l.read, l.locked = nil, false
			case got.Status == l2.Changed:
				locks[i], l.locked = loads.Changed, false
			default:
				if l.holder == "" {
					s.counts.lockWaits.Add(1)
				}
				locks[i], l.locked, l.holder = busy(got.Holder), false, got.Holder.Name
			}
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

func busy(holder l2.Holder) loads.Lock {
	if holder.Blocked {
		return loads.Blocked
	}
	return loads.Busy
}

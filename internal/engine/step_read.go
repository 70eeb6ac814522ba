package engine

import (
	"context"
	"fmt"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/l2"
)

// errNoLoader ends a flight that missed and has nothing to load with.
var errNoLoader = fmt.Errorf("%w, and there is no loader", ErrMiss)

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
		found := s.fromL1(f.Data.ref)
		if found != nil && found.stale {
			found = nil
		}
		f.Data.read, f.Data.assumed = nil, false
		if !usesL2 || s.answers(f.Data, found) || (len(flights) == 1 && s.assumeMissing(f)) {
			conclude(f, found)
		} else {
			asking, queries = append(asking, f), append(queries, s.query(f.Data.ref))
		}
	}
	s.in.ReadAll(ctx, &s.patience, queries, func(i int, read instance.Read, err error) {
		var found *result[V]
		l := asking[i].Data
		if err == nil {
			l.read, found = &read, s.take(l.ref, &read)
			l.stale.Store(found)
			s.coldness.note(read.State == l2.Missing)
		}
		conclude(asking[i], found)
	})
	return open
}

// usesL2 reports whether a read that begins now may look there.
func (c *Cache[K, V]) usesL2(ctx context.Context, w *instance.Patience) bool {
	return c.shared && c.in.Within(ctx, w, c.bound)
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
		return instance.ErrClosed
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

// take decodes a read of L2, and keeps the value in L1 if it may.
func (c *Cache[K, V]) take(r ref[K], read *instance.Read) *result[V] {
	got := c.decode(r, read)
	if got != nil {
		c.install(r, got)
	}
	return got
}

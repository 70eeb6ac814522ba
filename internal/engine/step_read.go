package engine

import (
	"context"
	"fmt"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/l2"
)

// errNoLoader ends a fetch that missed and has nothing to load with.
var errNoLoader = fmt.Errorf("%w, and there is no loader", ErrMiss)

func (s *steps[K, V]) Read(ctx context.Context, fetches []*fetch[K, V]) (open []*fetch[K, V]) {
	asking, queries := make([]*fetch[K, V], 0, 1), make([]l2.Query, 0, 1)
	conclude := func(f *fetch[K, V], found *result[V]) {
		d := f.Data
		if s.answers(d, found) {
			d.end(found)
			f.Finish()
			return
		}
		d.cause.Store(uint32(s.explain(d.ref, d.read, found != nil)))
		if err := s.whyNotLoad(ctx, d); err != nil {
			d.fail(err)
			f.Finish()
		} else {
			open = append(open, f)
		}
	}
	usesL2 := s.usesL2(ctx, &s.budget)
	for _, f := range fetches {
		// An earlier fetch may have finished since the caller looked.
		found := s.fromL1(f.Data.ref)
		if found != nil && found.stale {
			found = nil
		}
		f.Data.read, f.Data.guessed = nil, false
		if !usesL2 || s.answers(f.Data, found) || (len(fetches) == 1 && s.guessMissing(f)) {
			conclude(f, found)
		} else {
			asking, queries = append(asking, f), append(queries, s.query(f.Data.ref))
		}
	}
	s.in.ReadAll(ctx, &s.budget, queries, func(i int, read instance.Read, err error) {
		var found *result[V]
		d := asking[i].Data
		if err == nil {
			d.read, found = &read, s.decodeAndInstall(d.ref, &read)
			d.stale.Store(found)
			s.missStreak.note(read.State == l2.Missing)
		}
		conclude(asking[i], found)
	})
	return open
}

// usesL2 reports whether a read that begins now may look there.
func (c *Cache[K, V]) usesL2(ctx context.Context, budget *instance.WaitBudget) bool {
	return c.shared && c.in.AwaitBound(ctx, budget, c.bound)
}

// answers reports whether what a tier holds spares a load.
func (c *Cache[K, V]) answers(d *fetchData[K, V], found *result[V]) bool {
	ok, due := c.ready(found)
	return ok && (!d.refresh || !due)
}

// whyNotLoad returns why a key that has missed must not reach the source, or nil.
func (s *steps[K, V]) whyNotLoad(ctx context.Context, d *fetchData[K, V]) error {
	switch {
	case s.in.Closed():
		return instance.ErrClosed
	case ctx.Err() != nil: // Only the leader gave up, and the fetch reads again.
		return nil
	case s.src.none():
		return errNoLoader
	}
	d.ticket = s.guard.Begin(d.partition)
	err := s.cooldowns.Check(d.id)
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

// decodeAndInstall decodes a read of L2, and keeps the value in L1 if it may.
func (c *Cache[K, V]) decodeAndInstall(r ref[K], read *instance.Read) *result[V] {
	got := c.decode(r, read)
	if got != nil {
		c.install(r, got)
	}
	return got
}

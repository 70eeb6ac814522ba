package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/l2"
)

// steps implements [loads.Steps] with one call's loader. Each step has a file of its name.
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
		f.Data.fail(instance.ErrClosed)
	}
}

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
	read *instance.Read
	// assumed is set if that is only a guess, which the lock will test.
	assumed bool
	claim   l2.Claim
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

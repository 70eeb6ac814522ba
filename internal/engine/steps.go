package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/misses"
)

// steps implements [loads.Steps] with one call's loader. Each step has a file of its name.
type steps[K comparable, V any] struct {
	*Cache[K, V]
	src    source[K, V]
	budget instance.WaitBudget
}

func (s *steps[K, V]) Batched() bool { return s.src.many != nil }

func (s *steps[K, V]) Fail(f *fetch[K, V], err error) {
	if errors.Is(err, loads.ErrNoRoom) {
		s.counts.loadErrors.Add(1)
		f.Data.fail(fmt.Errorf("knell: no room under MaxLoads, or beside the key's running loads, within LoadTimeout: %w", context.DeadlineExceeded))
	} else {
		f.Data.fail(instance.ErrClosed)
	}
}

// fetchData is what a fetch carries.
type fetchData[K comparable, V any] struct {
	ref[K]
	// refresh is set for one that wants a value that is not due.
	refresh bool
	// result is for its callers, once it has finished.
	result *result[V]
	// stale is a value from L2 that can stand in for the load.
	stale atomic.Pointer[result[V]]
	// cause is a [misses.Cause]. A caller that gives up reads it while the fetch runs.
	cause atomic.Uint32

	// These do not change once it is loading, when callers may read them.
	ticket coherence.Ticket
	// hold keeps guard 4's memory reaching back to the ticket.
	hold coherence.Hold
	// read is the key's state in L2, or nil if that cannot be read.
	read *instance.Read
	// guessed is set if that is only a guess, which the lock will test.
	guessed bool
	claim   keyspace.Claim
	// writer names the fill, and holds the fill lock if locked is set. holder is another that does.
	writer, holder string
	locked         bool

	unlocking sync.Once
	loader    atomic.Pointer[loaderState]
}

type fetch[K comparable, V any] = loads.Fetch[*fetchData[K, V]]

func (c *Cache[K, V]) newFetchData(r ref[K], refresh bool) *fetchData[K, V] {
	d := &fetchData[K, V]{ref: r, refresh: refresh, ticket: c.guard.Begin(r.partition)}
	d.cause.Store(uint32(misses.NoLease)) // The tiers have yet to answer.
	return d
}

func (d *fetchData[K, V]) missCause() misses.Cause { return misses.Cause(d.cause.Load()) }

// end comes just before the fetch finishes. Whatever it had to store is stored by now.
func (d *fetchData[K, V]) end(got *result[V]) {
	d.hold.Release()
	d.result = got
}

func (d *fetchData[K, V]) fail(err error) {
	got := &result[V]{err: err, cause: d.missCause()}
	got.Basis = d.ticket.Basis()
	d.end(got)
}

// judge applies guard 4 to a running load. If that is overtaken it frees the fill
// lock, so that nobody waits for it.
func (c *Cache[K, V]) judge(d *fetchData[K, V]) coherence.Verdict {
	state := d.loader.Load()
	verdict := max(c.guard.Judge(d.partition, d.name, state.tagsOf(d.id), d.ticket.Basis()), state.judgeInputs())
	if verdict != coherence.Valid {
		c.unlock(d)
	}
	return verdict
}

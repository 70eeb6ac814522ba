package instance

import (
	"context"
	"errors"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/l2"
)

var errUnstable = errors.New("the epoch keeps changing")

// Read is what L2 held for a key, in the instance's epoch.
type Read struct {
	l2.Reading
	// Ticket stands at the head's position.
	Ticket coherence.Ticket
	// Doubted is set if an invalidation of the key or its tags awaits a commit.
	Doubted bool
}

// Live returns the entry if it may be used, whatever its age, or nil.
func (r *Read) Live() *l2.Entry {
	if r.State != l2.Live || r.Doubted {
		return nil
	}
	return &r.Entry
}

// Reader is a read that has been started.
type Reader struct {
	p      *partition
	query  l2.Query
	ticket coherence.Ticket
	call   *batch.Call[l2.Query, l2.Reading]
	err    error
}

// StartRead starts reading a key. It blocks only to renew a lapsed lease.
func (in *Instance) StartRead(ctx context.Context, q l2.Query) Reader {
	r := Reader{p: in.parts[in.PartitionOf(q.Key)], query: q}
	if r.err = in.trustL2(ctx, r.p); r.err == nil {
		r.ticket = in.Tracker.Begin(r.p.index)
		r.call = in.store.Read(q)
	}
	return r
}

// StartReads is [Instance.StartRead] for several keys, with one round trip to
// each partition for as many as fit.
func (in *Instance) StartReads(ctx context.Context, queries []l2.Query) []Reader {
	if len(queries) == 1 {
		return []Reader{in.StartRead(ctx, queries[0])}
	}
	readers := make([]Reader, len(queries))
	places := make(map[int][]int)
	for i, q := range queries {
		partition := in.PartitionOf(q.Key)
		readers[i], places[partition] = Reader{p: in.parts[partition], query: q}, append(places[partition], i)
	}
	for partition, indexes := range places {
		err := in.trustL2(ctx, in.parts[partition])
		ticket, ours := in.Tracker.Begin(partition), make([]l2.Query, len(indexes))
		for n, i := range indexes {
			readers[i].err, readers[i].ticket, ours[n] = err, ticket, queries[i]
		}
		if err == nil {
			for n, call := range in.store.ReadAll(partition, ours) {
				readers[indexes[n]].call = call
			}
		}
	}
	return readers
}

// Wait finishes a read. It fails with [ErrUnavailable] if L2 cannot be used.
func (r Reader) Wait(ctx context.Context) (Read, error) {
	in, p := r.p.in, r.p
	for attempt := 1; ; attempt++ {
		if r.err != nil {
			return Read{}, r.err
		}
		reading, err := r.call.Wait(ctx)
		if err != nil {
			return Read{}, p.trip(ctx, err)
		}
		ticket, ours := r.ticket.At(reading.Head.Position)
		read := Read{reading, ticket, !in.Tracker.Trusts(ticket, r.query.Key, reading.Entry.Tags, reading.Head.Requests)}
		switch {
		case ours && (!read.Doubted || attempt > 1):
			return read, nil
		case attempt == 4:
			return Read{}, unavailable(ctx, errUnstable)
		}
		// Waiting for the commit, rather than loading now, keeps a hot key that
		// every instance has just dropped down to one load.
		if err := p.cycle.request(true).wait(ctx); err != nil {
			return Read{}, err
		}
		r = in.StartRead(ctx, r.query)
	}
}

// Read reads one key.
func (in *Instance) Read(ctx context.Context, key string) (Read, error) {
	return in.StartRead(ctx, l2.Query{Key: key}).Wait(ctx)
}

// Fresh reports whether an entry of a partition is within its TTL.
func (in *Instance) Fresh(partition int, e *l2.Entry) bool {
	return !e.Expired && in.Clock.Now() < in.Deadline(partition, e.Fresh)
}

// Call is a script that has been queued.
type Call[T any] struct {
	p       *partition
	pending l2.Pending[T]
	err     error
}

// Wait returns the script's result.
func (c Call[T]) Wait(ctx context.Context) (out T, err error) {
	if c.err != nil {
		return out, unavailable(ctx, c.err)
	}
	if out, err = c.pending.Wait(ctx); err != nil {
		return out, c.p.trip(ctx, err)
	}
	return out, nil
}

func call[T any](in *Instance, key string, start func() l2.Pending[T]) Call[T] {
	c := Call[T]{p: in.parts[in.PartitionOf(key)]}
	if c.err = c.p.failure(); c.err == nil {
		c.pending = start()
	}
	return c
}

// Fill is [l2.Store.Fill] behind the breaker.
func (in *Instance) Fill(key, writer string, claim l2.Claim, r *l2.Record) Call[l2.Filled] {
	return call(in, key, func() l2.Pending[l2.Filled] { return in.store.Fill(key, writer, claim, r) })
}

// Lock is [l2.Store.Lock] behind the breaker.
func (in *Instance) Lock(key, holder string, seen *Read, ttl time.Duration, force bool) Call[l2.Locked] {
	return call(in, key, func() l2.Pending[l2.Locked] { return in.store.Lock(key, holder, &seen.Reading, ttl, force) })
}

// Touch is [l2.Store.Touch] behind the breaker.
func (in *Instance) Touch(key string, seen *Read, ttl, grace time.Duration) Call[bool] {
	return call(in, key, func() l2.Pending[bool] { return in.store.Touch(key, &seen.Reading, ttl, grace) })
}

// Hold is [l2.Store.Hold] behind the breaker.
func (in *Instance) Hold(key, holder string, ttl time.Duration) {
	if in.parts[in.PartitionOf(key)].failure() == nil {
		in.store.Hold(key, holder, ttl)
	}
}

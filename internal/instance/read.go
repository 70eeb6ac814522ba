package instance

import (
	"context"
	"errors"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/control"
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
	doubts control.Doubts
	call   *batch.Call[l2.Query, l2.Reading]
	err    error
}

// StartRead starts reading a key. It blocks only to renew a lapsed lease.
func (in *Instance) StartRead(ctx context.Context, q l2.Query) Reader {
	r := Reader{p: in.parts[in.PartitionOf(q.Key)], query: q}
	if r.err = in.trustL2(ctx, r.p); r.err == nil {
		r.ticket, r.doubts = r.p.begin()
		r.call = r.p.reads.Submit(q)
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
		p, ours := in.parts[partition], make([]l2.Query, len(indexes))
		err := in.trustL2(ctx, p)
		ticket, doubts := p.begin()
		for n, i := range indexes {
			readers[i].err, readers[i].ticket, readers[i].doubts, ours[n] = err, ticket, doubts, queries[i]
		}
		if err == nil {
			for n, call := range p.reads.SubmitAll(ours) {
				readers[indexes[n]].call = call
			}
		}
	}
	return readers
}

// Wait finishes a read. It fails with [ErrUnavailable] if L2 cannot be used.
func (r Reader) Wait(ctx context.Context) (Read, error) {
	in, p := r.p.in, r.p
	var until coherence.Instant
	for attempt := 1; ; attempt++ {
		if r.err != nil {
			return Read{}, r.err
		}
		reading, err := r.call.Wait(ctx)
		if err != nil {
			return Read{}, p.trip(ctx, err)
		}
		ticket, ours := r.ticket.At(reading.Head.Position)
		read := Read{reading, ticket, p.doubted(r.doubts, r.query.Key, &reading)}
		if ours && (!read.Doubted || attempt > 1) {
			return read, nil
		}
		if attempt == 1 {
			until = in.Clock.Now().Add(in.patience())
		}
		// Waiting for the commit, rather than loading now, keeps a hot key that
		// every instance has just dropped down to one load.
		switch {
		case attempt < 4 && in.recheck(ctx, control.Recheck{Partition: p.index, Head: !ours}, until):
			r = in.StartRead(ctx, r.query)
		case ours && ctx.Err() == nil:
			return read, nil
		default:
			return Read{}, unavailable(ctx, errUnstable)
		}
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

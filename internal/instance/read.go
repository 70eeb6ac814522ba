package instance

import (
	"context"
	"errors"
	"slices"

	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"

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
	// AwaitsCommit is set if an invalidation of the key or its tags awaits a commit.
	AwaitsCommit bool
	// Input is the input that killed or expired a derived entry.
	Input keyspace.Name
	// inputBases are those of the checks of a live entry's inputs.
	inputBases  []coherence.Basis
	inputBounds []follow.Bound
}

// Live returns the entry if it may be used, whatever its age, or nil.
func (r *Read) Live() *l2.Entry {
	if r.State != l2.Live || r.AwaitsCommit {
		return nil
	}
	return &r.Entry
}

// Claim returns the claim of a load that begins after this read.
func (r *Read) Claim() keyspace.Claim { return private.Of(r).Claim() }

// Derivation returns what the entry says of its inputs, which is nothing unless it is derived.
func (r *Read) Derivation() keyspace.Derivation { return private.Of(&r.Entry) }

// maxReadAttempts bounds how often a key is read while the epoch keeps changing.
const maxReadAttempts = 4

// keyRead is one key of a call to [Instance.ReadAll].
type keyRead struct {
	// index is the key's among the caller's queries.
	index int
	query l2.Query
	p     *partition

	// The rest describes the latest attempt.
	ticket  coherence.Ticket
	pending control.PendingNames
	call    *batch.Call[l2.Query, outcome[l2.Reading]]
	read    Read
	// sameEpoch is set if the reply came from the history that the instance knows.
	sameEpoch bool
	err       error
}

// Read reads one key. It fails with [ErrUnavailable] if L2 cannot be used.
func (in *Instance) Read(ctx context.Context, key string) (Read, error) {
	return in.Query(ctx, new(WaitBudget), l2.Query{Key: key})
}

// Query is [Instance.Read] with a guess at the entry's tags.
func (in *Instance) Query(ctx context.Context, budget *WaitBudget, q l2.Query) (read Read, err error) {
	in.ReadAll(ctx, budget, []l2.Query{q}, func(_ int, r Read, failed error) { read, err = r, failed })
	return read, err
}

// GuessMissing returns the read of a key that is not in L2, without asking. It reports false
// if a real read would have to wait for a lease or a commit.
func (in *Instance) GuessMissing(key string) (*Read, bool) {
	p := in.partitionFor(key)
	if p.failure() != nil || !in.Guard.View().TrustsL2(p.index, in.Clock.Now()) {
		return nil, false
	}
	ticket, pending := p.begin()
	return &Read{Reading: private.With(l2.Reading{Head: ticket.Position}, keyspace.Head{Position: ticket.Position}), Ticket: ticket}, pending.Empty()
}

// QueryForWrite is [Instance.Query], but waits out a slow renewal.
func (in *Instance) QueryForWrite(ctx context.Context, q l2.Query) (read Read, err error) {
	err = in.retryUntilLeased(ctx, func() error {
		read, err = in.Query(ctx, new(WaitBudget), q)
		return err
	})
	return read, err
}

// ReadAll is [Instance.Query] for several keys, and calls done once for each. They
// share their round trips and their waits, also when they must be read again.
func (in *Instance) ReadAll(ctx context.Context, budget *WaitBudget, queries []l2.Query, done func(index int, read Read, err error)) {
	var unchecked []*Read
	var indexes []int
	in.readEntries(ctx, budget, queries, func(index int, read Read, err error) {
		if err == nil && read.State == l2.Unchecked && !read.AwaitsCommit {
			unchecked, indexes = append(unchecked, new(read)), append(indexes, index)
		} else {
			done(index, read, err)
		}
	})
	if len(unchecked) > 0 {
		in.checkInputs(ctx, unchecked)
	}
	for i, read := range unchecked {
		done(indexes[i], *read, nil)
	}
}

func (in *Instance) readEntries(ctx context.Context, budget *WaitBudget, queries []l2.Query, done func(index int, read Read, err error)) {
	open := make([]keyRead, 0, 1)
	for i, q := range queries {
		open = append(open, keyRead{index: i, query: q, p: in.partitionFor(q.Key)})
	}
	var until coherence.Instant
	for attempt := 1; len(open) > 0; attempt++ {
		in.startReads(ctx, budget, open)
		again := open[:0]
		for _, r := range open {
			// Waiting for a key's pending invalidation, rather than loading now, keeps a
			// hot key that every instance has just dropped down to one load.
			if r.wait(ctx); r.err != nil || (r.sameEpoch && (!r.read.AwaitsCommit || attempt > 1)) {
				done(r.index, r.read, r.err)
			} else {
				again = append(again, r)
			}
		}
		if len(again) == 0 {
			return
		}
		if attempt == 1 {
			until = in.Clock.Now().Add(in.maxWait())
		}
		var worthwhile map[int]bool
		if attempt < maxReadAttempts {
			worthwhile = in.recheck(ctx, rechecksFor(again), until)
		}
		open = again[:0]
		for _, r := range again {
			switch {
			case worthwhile[r.p.index]:
				open = append(open, r)
			case r.sameEpoch && ctx.Err() == nil:
				done(r.index, r.read, nil)
			default:
				done(r.index, Read{}, unavailable(ctx, errUnstable))
			}
		}
	}
}

// startReads blocks only to renew a lapsed lease.
func (in *Instance) startReads(ctx context.Context, budget *WaitBudget, reads []keyRead) {
	if len(reads) == 1 { // Most are, and this way they allocate less.
		r := &reads[0]
		if r.err = in.trustL2(ctx, budget, r.p); r.err == nil {
			r.ticket, r.pending = r.p.begin()
			r.call = r.p.reads.Submit(r.query)
		}
		return
	}
	byPartition := make(map[*partition][]int)
	for i, r := range reads {
		byPartition[r.p] = append(byPartition[r.p], i)
	}
	for p, indexes := range byPartition {
		err := in.trustL2(ctx, budget, p)
		ticket, pending := p.begin()
		queries := make([]l2.Query, len(indexes))
		for n, i := range indexes {
			reads[i].err, reads[i].ticket, reads[i].pending, queries[n] = err, ticket, pending, reads[i].query
		}
		if err == nil {
			for n, call := range p.reads.SubmitAll(queries) {
				reads[indexes[n]].call = call
			}
		}
	}
}

func (r *keyRead) wait(ctx context.Context) {
	if r.read = (Read{}); r.err != nil {
		return
	}
	reading, err := flatten(r.call.Wait(ctx))
	if err != nil {
		r.err = r.p.noteFailure(ctx, err)
		return
	}
	r.read = Read{Reading: reading, AwaitsCommit: r.p.awaitsCommit(r.pending, r.query.Key, &reading)}
	r.read.Ticket, r.sameEpoch = r.ticket.At(reading.Head)
}

// rechecksFor returns one recheck for each partition that the reads are in.
func rechecksFor(reads []keyRead) (rechecks []control.Recheck) {
	for _, r := range reads {
		i := slices.IndexFunc(rechecks, func(c control.Recheck) bool { return c.Partition == r.p.index })
		if i < 0 {
			i, rechecks = len(rechecks), append(rechecks, control.Recheck{Partition: r.p.index})
		}
		rechecks[i].Head = rechecks[i].Head || !r.sameEpoch
	}
	return rechecks
}

// Fresh reports whether an entry of a partition is within its TTL.
func (in *Instance) Fresh(partition int, e *l2.Entry) bool {
	return !e.Expired && in.Clock.Now() < in.Deadline(partition, e.Fresh)
}

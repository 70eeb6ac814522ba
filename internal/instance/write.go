package instance

import (
	"context"
	"errors"
	"fmt"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/traceparent"
	"github.com/knell/knell/l2"
)

var errUnknown = errors.New("it is unknown whether the write was made")

// Write replaces or removes one entry.
type Write struct {
	Key string
	// Record is stored in L2. If it is nil the key is only invalidated.
	Record *l2.Record
	// Tags guard the write like those of the record, for a value kept in L1 alone.
	Tags []string
	// Seen, if set, makes the write conditional: it fails with [ErrConflict] and
	// changes nothing unless the key still holds what was read.
	Seen *Read
}

// Written is the result of a write.
type Written struct {
	// Version is set if the record was stored.
	Version coherence.Version
	// Basis is set, with Placed, if the write took effect at a position in the
	// instance's epoch. It is the basis on which to put the value in L1.
	Basis  coherence.Basis
	Placed bool
	// Queued is set if the key's invalidation is in the stream and not in Redis yet.
	Queued bool
}

// Write invalidates a key everywhere and stores a record in its place. An
// unconditional write that conflicts with an invalidation, or whose outcome is
// unknown, only invalidates. It needs an L2.
func (in *Instance) Write(ctx context.Context, w Write) (Written, error) {
	if in.Closed() {
		return Written{}, ErrClosed
	}
	p, change := in.parts[in.PartitionOf(w.Key)], coherence.Change{Keys: []string{w.Key}}
	ticket := in.Tracker.Begin(p.index)
	c, r, err := p.write(ctx, w, change)
	switch {
	case err == nil && c.Status == l2.Conflict:
		return Written{}, ErrConflict
	case err == nil && c.Status == l2.Unknown:
		err = errUnknown
	}
	if err != nil {
		queued, failed := in.Invalidate(ctx, change)
		if failed == nil && w.Seen != nil {
			failed = fmt.Errorf("the key was invalidated instead: %w", unavailable(ctx, err))
		}
		return Written{Queued: queued}, failed
	}

	in.counts.invalidations.Add(1)
	out := Written{Version: c.Version}
	if w.Seen != nil {
		ticket = w.Seen.Ticket
	}
	if ticket, ok := ticket.At(c.Position); ok && !c.Overtaken {
		out.Basis, out.Placed = ticket.Basis(), true
	}
	_, err = in.conclude(ctx, &outcome{receipts: []receipt{r}})
	return out, err
}

func (p *partition) write(ctx context.Context, w Write, change coherence.Change) (l2.Commit, receipt, error) {
	in := p.in
	write := l2.Write{Key: w.Key, Record: w.Record, Tags: w.Tags, Compare: w.Seen != nil}
	if w.Seen != nil {
		write.Seen, write.Tags = &w.Seen.Reading, w.Seen.Entry.Tags
	} else {
		head, err := p.freshHead(ctx)
		if err != nil {
			return l2.Commit{}, receipt{}, err
		}
		write.Seen = &l2.Reading{Head: head}
	}
	e := in.newEvent(job{Change: change, trace: traceparent.Of(ctx)})
	write.Payload = e.Payload()

	type result struct {
		c l2.Commit
		r receipt
	}
	res, err := guarded(ctx, p, func(ctx context.Context) (res result, err error) {
		if res.c, err = in.store.Set(ctx, p.known(), write); err != nil {
			return res, err
		}
		if res.r, err = p.committed(res.c, e, write.Payload); err == nil && res.c.Status == l2.Committed {
			res.r.unreplicated = p.replicate(ctx)
		}
		return res, err
	})
	return res.c, res.r, err
}

// freshHead reads the position that guards a write. The instance's own may lag
// by an event that is on its way, which would make a needless conflict.
func (p *partition) freshHead(ctx context.Context) (l2.Head, error) {
	read := func(ctx context.Context) (l2.Head, error) { return p.in.store.Head(ctx, p.index) }
	head, err := guarded(ctx, p, read)
	if err != nil || head.Epoch != 0 {
		return head, err
	}
	if err := p.cycle.await(ctx); err != nil {
		return head, err
	}
	return guarded(ctx, p, read)
}

// guarded makes one call to a partition's server, behind the breaker and the timeout.
func guarded[T any](ctx context.Context, p *partition, call func(context.Context) (T, error)) (out T, err error) {
	if err := p.failure(); err != nil {
		return out, unavailable(ctx, err)
	}
	if out, err = batch.Do(ctx, p.in.opts.Timeout, call); err != nil {
		return out, p.trip(ctx, err)
	}
	return out, nil
}

// WriteLone is [Instance.Write] for a process without Redis, where L1 is all
// there is. If allow says yes, it invalidates the key and calls put with the
// basis for the new value. No other write or invalidation comes in between.
func (in *Instance) WriteLone(key string, allow func() bool, put func(coherence.Basis)) error {
	in.lone.Lock()
	defer in.lone.Unlock()
	if !allow() {
		return ErrConflict
	}
	in.counts.invalidations.Add(1)
	in.commitLone(coherence.Change{Keys: []string{key}})
	put(in.Tracker.Begin(0).Basis())
	return nil
}

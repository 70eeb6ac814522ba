package instance

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

var errUnknown = errors.New("it is unknown whether the write was made")

// Start is the moment at which a write began. Any later invalidation overtakes it.
type Start struct {
	ticket coherence.Ticket
	at     coherence.Instant
}

// BeginWrite must come before all that may take time, such as encoding the value.
func (in *Instance) BeginWrite(key string) Start {
	return Start{in.Guard.Begin(in.PartitionOf(key)), in.Clock.Now()}
}

// BeginWrites is [Instance.BeginWrite] for keys that are not known yet, by partition.
// The guard remembers what is invalidated until the end of ctx, which must come within d.
func (in *Instance) BeginWrites(ctx context.Context, d time.Duration) []Start {
	starts, holds := make([]Start, in.opts.Partitions), make([]coherence.Hold, in.opts.Partitions)
	for i := range starts {
		holds[i] = in.Guard.Hold(i, d)
		starts[i] = Start{in.Guard.Begin(i), in.Clock.Now()}
	}
	context.AfterFunc(ctx, func() {
		for _, hold := range holds {
			hold.Release()
		}
	})
	return starts
}

// Write replaces or removes one entry.
type Write struct {
	Key   string
	Start Start
	// Record is stored in L2. If it is nil the key is only invalidated.
	Record *l2.Record
	// Tags guard the write like those of the record, for a value kept in L1 alone.
	Tags []string
	// Seen, if set, makes the write conditional: it fails with [ErrConflict] and
	// changes nothing unless the key still holds what was read.
	Seen *Read
	// Named is as in [keyspace.Writer].
	Named bool
}

// Written is the result of a write.
type Written struct {
	// Version is set if the record was stored.
	Version coherence.Version
	// Basis is set, with HasBasis, if the write took effect at a position in the
	// instance's epoch. It is the basis on which to put the value in L1.
	Basis    coherence.Basis
	HasBasis bool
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
	p, change := in.partitionFor(w.Key), coherence.Change{Keys: []string{w.Key}}
	event := in.cfg.Event(change, originOf(ctx))
	ticket, payload := w.Start.ticket, event.Payload()
	write, by := l2.Write{Key: w.Key, Record: w.Record}, &keyspace.Writer{Payload: payload, Tags: w.Tags, Named: w.Named}
	if w.Seen != nil {
		write.Seen, by.Tags = &w.Seen.Reading, w.Seen.Entry.Tags
	}
	by.Since = in.Guard.Advance(ticket, w.Key, slices.Concat(w.tags(), by.Tags)).Position
	by.Elapsed = func() time.Duration { return in.Clock.Now().Sub(w.Start.at) }
	c, err := withBreaker(ctx, p, func(ctx context.Context) (l2.Commit, error) {
		by.Known = p.known()
		return in.store.Set(ctx, private.With(write, by))
	})
	switch {
	case err == nil && c.Status == l2.Conflict:
		return Written{}, ErrConflict
	case err == nil && c.Status == l2.Unknown:
		err = errUnknown
	}
	if err != nil {
		queued, failed := in.Invalidate(ctx, change)
		return w.invalidatedInstead(queued, failed, unavailable(ctx, err))
	}

	done := in.call(ctx, func(id control.CallID) control.Input {
		return control.Wrote{ID: id, Change: change, Payload: payload, Commit: private.Of(c)}
	})
	if done.Queued || errors.Is(done.Err, ErrUnavailable) { // A replaced primary took it.
		return w.invalidatedInstead(done.Queued, done.Err, unavailable(ctx, errUnknown))
	}
	if w.Record != nil {
		p.indexed(w.Record)
	}
	out := Written{Version: c.Version}
	if ticket, ok := ticket.At(c.Position); ok && !private.Of(c).Overtaken {
		out.Basis, out.HasBasis = ticket.Basis(), true
	}
	return out, done.Err
}

func (w *Write) tags() []string {
	if w.Record != nil {
		return w.Record.Tags
	}
	return w.Tags
}

// invalidatedInstead is a success for all but a conditional write.
func (w *Write) invalidatedInstead(queued bool, err, why error) (Written, error) {
	if err == nil && w.Seen != nil {
		err = fmt.Errorf("the key was invalidated instead: %w", why)
	}
	return Written{Queued: queued}, err
}

// CheckRoom fails with [ErrUnavailable] if Redis has no room for a value of the key.
func (in *Instance) CheckRoom(ctx context.Context, key string, size int) error {
	p := in.partitionFor(key)
	_, err := withBreaker(ctx, p, func(ctx context.Context) (struct{}, error) { return struct{}{}, in.space.Room(ctx, p.index, size) })
	return err
}

// WriteStandalone is [Instance.Write] for a process without Redis, where L1 is all
// there is. It invalidates the key and, unless the write was overtaken, calls put
// with the basis for the new value. No other write or invalidation comes in between.
//
// With a condition, it changes nothing if that is false or the write was overtaken.
func (in *Instance) WriteStandalone(w Write, condition func() bool, put func(coherence.Basis)) error {
	overrun := false
	defer func() {
		if overrun {
			in.Overran(control.Memory)
		}
	}()
	in.standalone.Lock()
	defer in.standalone.Unlock()
	overtaken := in.Guard.Judge(0, w.Key, w.tags(), w.Start.ticket.Basis()) != coherence.Valid
	if condition != nil && (overtaken || !condition()) {
		return ErrConflict
	}
	if overrun = in.commitStandalone(coherence.Change{Keys: []string{w.Key}}); !overtaken {
		put(in.Guard.Begin(0).Basis())
	}
	return nil
}

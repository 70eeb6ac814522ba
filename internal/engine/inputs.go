package engine

import (
	"context"
	"sync/atomic"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
)

// Untracked returns a context whose reads are no inputs.
func Untracked(ctx context.Context) context.Context {
	if l := loaderStateOf(ctx); l != nil {
		return context.WithValue(ctx, untrackedKey{}, l)
	}
	return ctx
}

// untrackedKey holds the load that is not to be told. The loads that it causes still track their own reads.
type untrackedKey struct{}

// runningLoaders spares hits a look at their context while there is none. It counts
// those of all clients, since a loader may read the caches of any.
var runningLoaders struct {
	_ [64]byte
	atomic.Int64
	_ [64]byte
}

// readerOf returns the load that a read is an input of, or nil.
func readerOf(ctx context.Context) *loaderState {
	if runningLoaders.Load() == 0 {
		return nil
	}
	return trackedLoad(ctx)
}

func trackedLoad(ctx context.Context) *loaderState {
	l := loaderStateOf(ctx)
	if l == nil || ctx.Value(untrackedKey{}) == l {
		return nil
	}
	return l
}

// input is a read that a loader makes. The zero input is any other read.
type input[K comparable, V any] struct {
	cache  *Cache[K, V]
	reader *loaderState
	name   string
	read   derived.Read
	// replaced is set for a key of the reader's own batch. Its age does not count, or no new value could outlast it.
	replaced bool
}

// beginInput must come before the read looks at either tier.
func (c *Cache[K, V]) beginInput(reader *loaderState, r ref[K]) input[K, V] {
	if reader == nil {
		return input[K, V]{}
	}
	// A loader may look at a value that it is about to replace. But in a batch, that may shape another key's.
	replaced := c.isLoadedBy(reader, r)
	if replaced && len(reader.keys) == 1 {
		return input[K, V]{}
	}
	return input[K, V]{c, reader, r.name, c.in.Inputs.Begin(r.partition, c.opts.LoadTimeout), replaced}
}

// isLoadedBy reports whether a key is among those of a load, which may be nil.
func (c *Cache[K, V]) isLoadedBy(l *loaderState, r ref[K]) bool {
	return l != nil && l.cache == anyCache(c) && l.keys[r.id] != nil
}

// end records what the read found, which is nil if it gave up.
func (i input[K, V]) end(found *result[V]) {
	if i.reader == nil {
		return
	}
	defer i.read.End()
	got := derived.Input{Key: i.name, Bound: i.cache.bound, Fresh: coherence.Forever}
	if found != nil {
		got.Tags, got.Basis, got.Inputs = found.tags, found.Basis, found.Inputs
		if found.tier == FromL1 {
			got.Tags = found.Tags()
		}
		if i.cache.ages(found) {
			got.Fresh = found.Fresh
		}
	}
	if i.replaced {
		if got.Fresh = coherence.Forever; found != nil && found.stale {
			got.Inputs = nil
		}
	}
	i.reader.update(func(l *loaderState) {
		if l.inputs == nil {
			l.inputs = l.client.in.Inputs.CollectBatch(len(l.keys))
		}
		l.inputs.Add(i.read, got)
	})
}

// ages reports whether a result's age bounds that of an entry made from it. One that
// was not to be stored is stale from the start.
func (c *Cache[K, V]) ages(found *result[V]) bool {
	switch {
	case c.ageless || (found.err != nil && !found.Absent):
		return false
	case c.opts.Immutable && !found.Absent:
		return c.clock.Now() >= found.Fresh
	}
	return true
}

package engine

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
)

// Write replaces or removes a key's value.
type Write[V any] struct {
	// Value is nil to remove it.
	Value *V
	Tags  []string
	TTL   time.Duration
	// Expect, if set, makes the write conditional.
	Expect *coherence.Version
}

// Write makes a write, and returns the version of what it stored.
func (c *Cache[K, V]) Write(ctx context.Context, key K, asked Write[V]) (coherence.Version, error) {
	var none coherence.Version
	value, expect := asked.Value, asked.Expect
	if c.in.Closed() {
		return none, instance.ErrClosed
	}
	r, err := c.refOf(key)
	if err != nil {
		return none, err
	}
	// A slow codec must not outlast the guard's memory.
	defer c.guard.Hold(r.partition, c.opts.LoadTimeout).Release()
	var got *result[V]
	w := instance.Write{Key: r.name, Start: c.in.BeginWrite(r.name)}
	if value != nil {
		var record *l2.Record
		if got, record, err = c.compose(r, asked); err != nil {
			return none, err
		}
		switch {
		case !c.shared || record == nil && expect == nil:
			w.Tags = got.tags
		case record == nil:
			return none, cmp.Or(c.checkVersioned(*value), instance.ErrConflict)
		default:
			w.Record = record
		}
	}
	keep := func(b coherence.Basis, version coherence.Version) coherence.Version {
		if got == nil {
			return none
		}
		if got.Basis, got.Version = b, version; w.Record == nil {
			got.Version = c.localVersion(b)
		}
		c.install(r, got)
		return got.Version
	}

	if !c.in.Shared() {
		var version coherence.Version
		var condition func() bool
		if expect != nil {
			condition = func() bool { return matches(c.fromL1(r), *expect) }
		}
		err := c.in.WriteStandalone(w, condition, func(b coherence.Basis) { version = keep(b, none) })
		return version, err
	}
	if expect != nil {
		w.Named = *expect != none
		if w.Seen, err = c.compare(ctx, r, *expect, w.Record); err != nil {
			return none, err
		}
	}
	written, err := c.in.Write(ctx, w)
	switch {
	case written.HasBasis && (w.Record == nil || written.Version != none):
		keep(written.Basis, written.Version)
	case expect != nil && err != nil:
		c.store.Remove(r.id)
	}
	return written.Version, err
}

func (c *Cache[K, V]) compose(r ref[K], w Write[V]) (*result[V], *l2.Record, error) {
	value := *w.Value
	got := &result[V]{tags: distinct(slices.Clone(w.Tags))}
	err := CheckDuration("TTL", w.TTL)
	if err == nil {
		err = limits.CheckTags(got.tags)
	}
	if err == nil {
		got.Value, err = c.copy(value)
	}
	if err != nil {
		return nil, nil, err
	}
	ttl, grace := c.opts.lifetime(w.TTL, false)
	got.Partition, got.Deadlines = uint16(r.partition), c.opts.deadlines(c.clock.Now().Add(ttl), ttl, false)
	record, err := c.encodeCopy(r, got, value, ttl, grace)
	return got, record, err
}

// compare reads L2, and returns the read if it shows the expected version.
func (c *Cache[K, V]) compare(ctx context.Context, r ref[K], expect coherence.Version, record *l2.Record) (*instance.Read, error) {
	if !c.shared {
		return nil, limits.Invalidf("cache %q: it is LocalOnly, so instances have no version in common", c.name)
	}
	read, err := c.in.QueryForWrite(ctx, c.query(r))
	if err != nil {
		return nil, err
	}
	if read.AwaitsCommit || !matches(c.decode(r, &read), expect) {
		// Reading again would never give a version to a value that is kept out of L2.
		if e := c.store.Find(r.id); e != nil && !e.Absent && e.Version == expect && expect.Epoch == c.in.LocalEpoch() {
			err = c.checkVersioned(e.Value)
		}
		// If Redis is full, reading again would only give another unstored version.
		if err == nil && expect.Epoch == c.in.LocalEpoch() && read.Live() == nil {
			err = c.in.CheckRoom(ctx, r.name, c.roomNeeded(r, record))
		}
		c.store.Remove(r.id) // So that the caller's next read sees what L2 has.
		return nil, cmp.Or(err, instance.ErrConflict)
	}
	return &read, nil
}

// roomNeeded is the size of the larger of the values that a conditional write needs
// Redis to take: the one that the caller read, and the record, if there is one.
func (c *Cache[K, V]) roomNeeded(r ref[K], record *l2.Record) (size int) {
	if record != nil {
		size = len(record.Value)
	}
	if e := c.store.Find(r.id); e != nil {
		if loaded, err := c.encode(r, &result[V]{Entry: *e}, 0, 0); err == nil && loaded != nil {
			size = max(size, len(loaded.Value))
		}
	}
	return size
}

func matches[V any](found *result[V], expect coherence.Version) bool {
	if expect == (coherence.Version{}) {
		return found == nil || found.Absent
	}
	return found != nil && found.Version == expect
}

package knell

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

// SetOption adjusts one [Cache.Set] or [Cache.CompareAndSet].
type SetOption func(*setOptions)

type setOptions struct {
	tags []string
	ttl  time.Duration
}

// WithTags gives the entry tags.
func WithTags(tags ...string) SetOption {
	return func(o *setOptions) { o.tags = append(o.tags, tags...) }
}

// WithTTL gives the entry a TTL of its own. Zero means the cache's.
func WithTTL(ttl time.Duration) SetOption { return func(o *setOptions) { o.ttl = ttl } }

// Set invalidates the key on every instance, and stores a value in its place.
// Its result means what that of [Cache.Invalidate] does.
//
// If an invalidation or another Set of the key comes while it runs, or Redis is
// full or out of reach, it only invalidates. It cannot tell that the value was already
// out of date when it was called, so after a write to the source prefer
// Invalidate. A value or tag that breaks a limit is refused, and nothing changes.
// A value that the codec would change is stored on this instance alone.
func (c *Cache[K, V]) Set(ctx context.Context, key K, value V, opts ...SetOption) error {
	_, err := c.write(ctx, key, &value, nil, opts)
	return wrap("set", err)
}

// CompareAndSet is [Cache.Set] if the key still holds the given version, and
// otherwise returns [ErrConflict], as it does if the key or a tag is invalidated
// while it runs. The zero Version matches a key that holds no value. It returns
// the new version, which is zero if Redis had no room.
//
// The version from a load that was not stored always conflicts: read again.
// If that is because Redis is full, the error is [ErrUnavailable] and says so. In
// a fleet it needs Redis to be within reach, a cache that is not LocalOnly, and
// values that the codec does not change; [ErrInvalid] names what it would.
func (c *Cache[K, V]) CompareAndSet(ctx context.Context, key K, version Version, value V, opts ...SetOption) (Version, error) {
	written, err := c.write(ctx, key, &value, &version, opts)
	return Version{written}, wrap("compare and set", err)
}

// CompareAndDelete is [Cache.Invalidate] under the conditions of [Cache.CompareAndSet].
func (c *Cache[K, V]) CompareAndDelete(ctx context.Context, key K, version Version) error {
	_, err := c.write(ctx, key, nil, &version, nil)
	return wrap("compare and delete", err)
}

// write replaces an entry with value or, if that is nil, with nothing.
func (c *Cache[K, V]) write(ctx context.Context, key K, value *V, expect *Version, opts []SetOption) (coherence.Version, error) {
	var none coherence.Version
	if c.in.Closed() {
		return none, ErrClosed
	}
	r, err := c.refer(key)
	if err != nil {
		return none, err
	}
	// A slow codec must not outlast the guard's memory.
	defer c.guard.Hold(r.partition, c.opts.LoadTimeout).Release()
	var got *result[V]
	w := instance.Write{Key: r.name, Start: c.in.BeginWrite(r.name)}
	if value != nil {
		var record *l2.Record
		if got, record, err = c.compose(r, *value, opts); err != nil {
			return none, err
		}
		switch {
		case !c.shared || record == nil && expect == nil:
			w.Tags = got.tags
		case record == nil:
			return none, cmp.Or(c.checkVersioned(*value), ErrConflict)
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
			condition = func() bool { return matches(c.residentNow(r), *expect) }
		}
		err := c.in.WriteLone(w, condition, func(b coherence.Basis) { version = keep(b, none) })
		return version, err
	}
	if expect != nil {
		w.Named = *expect != Version{}
		if w.Seen, err = c.compare(ctx, r, *expect, w.Record); err != nil {
			return none, err
		}
	}
	written, err := c.in.Write(ctx, w)
	switch {
	case written.Placed && (w.Record == nil || written.Version != none):
		keep(written.Basis, written.Version)
	case expect != nil && err != nil:
		c.store.Remove(r.id)
	}
	return written.Version, err
}

func (c *Cache[K, V]) compose(r ref[K], value V, opts []SetOption) (*result[V], *l2.Record, error) {
	var o setOptions
	for _, opt := range opts {
		opt(&o)
	}
	got := &result[V]{tags: distinct(slices.Clone(o.tags))}
	err := checkDuration("TTL", o.ttl)
	if err == nil {
		err = limits.CheckTags(got.tags)
	}
	if err == nil {
		got.Value, err = c.copy(value)
	}
	if err != nil {
		return nil, nil, err
	}
	ttl, grace := c.opts.lifetime(o.ttl, false)
	got.Partition, got.Deadlines = uint16(r.partition), c.opts.deadlines(c.clock.Now().Add(ttl), ttl, false)
	record, err := c.encodeCopy(r, got, value, ttl, grace)
	return got, record, err
}

// compare reads L2, and returns the read if it shows the expected version.
func (c *Cache[K, V]) compare(ctx context.Context, r ref[K], expect Version, record *l2.Record) (*instance.Read, error) {
	if !c.shared {
		return nil, limits.Invalidf("cache %q: it is LocalOnly, so instances have no version in common", c.name)
	}
	read, err := c.in.QueryForWrite(ctx, c.query(r))
	if err != nil {
		return nil, err
	}
	if read.Doubted || !matches(c.decode(r, &read), expect) {
		// Reading again would never give a version to a value that is kept out of L2.
		if e := c.store.Find(r.id); e != nil && !e.Absent && e.Version == expect.v && expect.v.Epoch == c.in.LocalEpoch() {
			err = c.checkVersioned(e.Value)
		}
		// If Redis is full, reading again would only give another unstored version.
		if err == nil && expect.v.Epoch == c.in.LocalEpoch() && read.Live() == nil {
			err = c.in.Room(ctx, r.name, c.roomNeeded(r, record))
		}
		c.store.Remove(r.id) // So that the caller's next read sees what L2 has.
		return nil, cmp.Or(err, ErrConflict)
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

func matches[V any](found *result[V], expect Version) bool {
	if expect == (Version{}) {
		return found == nil || found.Absent
	}
	return found != nil && found.Version == expect.v
}

// Touch makes the key's value stay fresh for at least ttl from now, or for the
// cache's TTL if ttl is zero. It reports false if there is no fresh value: it
// never revives one. A derived value stays fresh no longer than its inputs. Other
// instances read the new deadline from L2 when their own copies run out.
func (c *Cache[K, V]) Touch(ctx context.Context, key K, ttl time.Duration) (bool, error) {
	touched, err := c.touch(ctx, key, ttl)
	return touched, wrap("touch", err)
}

func (c *Cache[K, V]) touch(ctx context.Context, key K, asked time.Duration) (bool, error) {
	if c.in.Closed() {
		return false, ErrClosed
	}
	r, err := c.refer(key)
	if err == nil {
		err = checkDuration("TTL", asked)
	}
	if err != nil {
		return false, err
	}
	ttl, grace := asked, c.opts.grace()
	if ttl == 0 {
		ttl = c.opts.TTL
	}
	until := c.clock.Now().Add(ttl)
	extend := func(found *result[V]) bool {
		to := c.deadlines(min(until, found.inputs().Fresh()), ttl, found)
		e := c.store.Find(r.id)
		return e != nil && e.Version == found.Version && c.clock.Now() < e.Fresh && c.store.Extend(r.id, &e.Header, to)
	}
	live := func(found *result[V]) bool { return found != nil && !found.stale && !found.Absent }

	if !c.shared {
		found := c.resident(ctx, new(instance.Patience), r)
		return live(found) && extend(found), nil
	}
	read, err := c.in.QueryForWrite(ctx, c.query(r))
	if err != nil {
		return false, err
	}
	found := c.decode(r, &read)
	if !live(found) {
		return false, nil
	}
	ttl = min(ttl, found.inputs().Fresh().Sub(c.clock.Now()))
	if pinned, err := c.in.Pin(ctx, found.inputs(), ttl+grace); err != nil || pinned.Status != l2.Stored || pinned.Expired || ttl <= 0 {
		return false, err
	}
	touched, err := c.in.Touch(r.name, &read, ttl, grace).Wait(ctx)
	if touched {
		extend(found)
	}
	return touched, err
}

package engine

import (
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"time"
	"unsafe"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/compress"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/sizeof"
	"github.com/knell/knell/l2"
)

var errTooLarge = fmt.Errorf("%w value", limits.ErrInvalid)

// recoverPanic turns a panic in a user's codec or weigher into an error. They run
// on behalf of other callers, whose fetch must still finish.
func (c *Client) recoverPanic(err *error) {
	if r := recover(); r != nil {
		*err = c.panicked(r, debug.Stack())
	}
}

// encode weighs a result and returns its record. A process without Redis encodes
// too, so that its tests meet the limits that production has.
//
// A nil record with a nil error means that the value may be kept in L1 alone.
func (c *Cache[K, V]) encode(r ref[K], got *result[V], ttl, grace time.Duration) (*l2.Record, error) {
	return c.encodeCopy(r, got, got.Value, ttl, grace)
}

// encodeCopy is encode for a result that holds a copy of value. One that was made
// through the codec would hide what the codec changes.
func (c *Cache[K, V]) encodeCopy(r ref[K], got *result[V], value V, ttl, grace time.Duration) (record *l2.Record, err error) {
	defer c.client.recoverPanic(&err)
	c.weigh(r, got)
	record = &l2.Record{Tags: got.tags, Absent: got.Absent, Fingerprint: c.fingerprint, TTL: ttl, Grace: grace}
	if got.Absent || c.opts.LocalOnly {
		return record, nil
	}
	if c.opts.Copy != nil {
		value = got.Value
	}
	if record.Value, err = c.opts.Codec.Encode(value); err != nil {
		return nil, fmt.Errorf("encode value: %w", err)
	}
	size := len(record.Value)
	if size > c.client.maxValue {
		return nil, fmt.Errorf("%w: %d bytes encoded, over the MaxValueBytes limit of %d", errTooLarge, size, c.client.maxValue)
	}
	if err := c.checkValue(value, record.Value); err != nil {
		if c.counts.unshared.Add(1); !c.codecWarned.Swap(true) {
			c.client.log.Warn("values that the codec would change are kept out of L2", "cache", c.name, "error", err)
		}
		return nil, nil
	}
	if c.shared && c.opts.CompressAbove > 0 && size > c.opts.CompressAbove {
		if packed := compress.Encode(record.Value); len(packed) < size {
			record.Value, record.Compressed = packed, true
		}
	}
	return record, nil
}

// checkValue says why data would not give another instance the same value.
func (c *Cache[K, V]) checkValue(value V, data []byte) (err error) {
	defer c.client.recoverPanic(&err)
	if checker, ok := c.opts.Codec.(interface{ CheckValue(V, []byte) error }); ok {
		return checker.CheckValue(value, data)
	}
	return nil
}

// checkVersioned fails for a value that is kept out of L2, where versions are.
func (c *Cache[K, V]) checkVersioned(value V) (err error) {
	defer c.client.recoverPanic(&err)
	data, err := c.opts.Codec.Encode(value)
	if err == nil {
		err = c.checkValue(value, data)
	}
	if err != nil {
		return fmt.Errorf("%w value: it is kept out of L2, so instances have no version in common: %w", limits.ErrInvalid, err)
	}
	return nil
}

func (c *Cache[K, V]) weigh(r ref[K], got *result[V]) {
	// An absence holds the zero value, which takes room too.
	bytes := sizeof.String(len(r.name)) + int64(unsafe.Sizeof(got.Value))
	if !got.Absent {
		bytes = sizeof.String(len(r.name)) + max(c.opts.Weigher(got.Value), 0)
	}
	got.Bytes = uint32(min(bytes, math.MaxUint32))
}

func (c *Cache[K, V]) uncacheable(err error) {
	count := &c.counts.encodeErrors
	if errors.Is(err, errTooLarge) {
		count = &c.counts.oversized
	}
	c.warn(count.Add(1), "a loaded value is returned uncached", err)
}

// warn is for the nth time of a fault that may come with every call.
func (c *Cache[K, V]) warn(n int64, message string, err error) {
	if limits.WorthLogging(n) {
		c.client.log.Warn(message, "cache", c.name, "count", n, "error", err)
	}
}

// decode returns the result that a read of L2 stands for, or nil for a miss.
func (c *Cache[K, V]) decode(r ref[K], read *instance.Read) *result[V] {
	e := read.Live()
	if e == nil {
		if read.State == l2.Unreadable {
			c.warn(c.counts.decodeErrors.Add(1), "an L2 entry is treated as a miss", errors.New("it is damaged, or in a newer format"))
		}
		return nil
	}
	now, fresh := c.clock.Now(), c.in.Deadline(r.partition, e.Fresh)
	if e.Expired {
		fresh = min(fresh, now)
	}
	got := &result[V]{tier: FromL2, tags: e.Tags, stale: now >= fresh}
	got.Basis, got.Partition, got.Version, got.Absent = read.Ticket.Basis(), uint16(r.partition), e.Version, e.Absent
	got.Inputs = c.in.InputsOf(read)
	got.Deadlines = c.deadlines(fresh, e.TTL, got)
	if got.Dead = min(got.Dead, c.in.Deadline(r.partition, e.Dead)); now >= got.Dead {
		return nil
	}
	if err := c.decodeValue(r, e, got); err != nil {
		c.warn(c.counts.decodeErrors.Add(1), "an L2 entry is treated as a miss", err)
		return nil
	}
	return got
}

func (c *Cache[K, V]) decodeValue(r ref[K], e *l2.Entry, got *result[V]) (err error) {
	defer c.client.recoverPanic(&err)
	if e.Fingerprint != c.fingerprint && (e.Fingerprint != 0 || !c.opts.ReadUntyped) {
		return errors.New("it was written for another type, codec or revision")
	}
	if data := e.Value; !e.Absent {
		if e.Compressed {
			if data, err = compress.Decode(data, c.client.maxValue); err != nil {
				return err
			}
		}
		if got.Value, err = c.opts.Codec.Decode(data); err != nil {
			return err
		}
	}
	c.weigh(r, got)
	return nil
}

// localVersion is the version of a value that Redis did not store. It matches
// nothing in L2, so a compare-and-set that starts from it conflicts.
func (c *Cache[K, V]) localVersion(b coherence.Basis) coherence.Version {
	return coherence.Version{Epoch: c.in.LocalEpoch(), Write: b.Tick}
}

// copy returns a caller's own copy of a value, if the cache makes copies.
func (c *Cache[K, V]) copy(value V) (V, error) {
	switch {
	case !c.copies:
		return value, nil
	case c.opts.Copy != nil:
		return c.opts.Copy(value), nil
	}
	data, err := c.opts.Codec.Encode(value)
	if err != nil {
		return value, err
	}
	return c.opts.Codec.Decode(data)
}

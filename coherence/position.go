// Package coherence keeps a value that was invalidated while it loaded out of a
// local cache. It has the positions that order invalidations, the [Guard] that
// checks each install, and the lease under which a cache may be served. It does
// no I/O and has no clock: callers pass the time in.
//
// One process needs only [Guard.Begin] before a load, [Guard.Install] after it, and
// [Guard.Invalidate] for each invalidation. The rest is for invalidations that come
// through a shared log.
//
// The numbered guards in its comments are those of docs/guarantees.md.
package coherence

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"strconv"
	"time"
)

// Instant is a reading of one process's monotonic clock, in nanoseconds.
// Readings are positive, so the zero Instant means "never".
type Instant int64

// Forever is later than any reading.
const Forever Instant = math.MaxInt64

// Add returns the instant d after t.
func (t Instant) Add(d time.Duration) Instant { return t + Instant(d) }

// Sub returns the time from u to t.
func (t Instant) Sub(u Instant) time.Duration { return time.Duration(t - u) }

// Epoch names one history of a partition. Epochs are random, so they compare
// only for equality. Zero means none.
type Epoch uint64

// String returns the epoch as 16 hexadecimal digits.
func (e Epoch) String() string {
	var raw [8]byte
	var text [16]byte
	binary.BigEndian.PutUint64(raw[:], uint64(e))
	hex.Encode(text[:], raw[:])
	return string(text[:])
}

// ParseEpoch is the inverse of [Epoch.String].
func ParseEpoch(s string) (Epoch, error) {
	n, err := strconv.ParseUint(s, 16, 64)
	if err != nil {
		return 0, fmt.Errorf("epoch %.20q is not 16 hexadecimal digits", s)
	}
	return Epoch(n), nil
}

// MaxSeq bounds sequences, well inside what Lua and JSON numbers hold exactly.
const MaxSeq = 1<<48 - 1

// Position is a point in a partition's history of invalidations.
type Position struct {
	Partition int
	Epoch     Epoch
	Seq       uint64
}

// Version identifies one write of an entry. The zero Version is no write.
type Version struct {
	Epoch Epoch
	Write uint64
}

package engine

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"github.com/knell/knell/codec"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l1"
	"github.com/knell/knell/negcache"
)

const (
	defaultMaxEntries = 100_000
	defaultMaxBytes   = 256 << 20

	maxDuration = 10 * 365 * 24 * time.Hour
)

// Options are a knell.Options, which documents them, with its defaults filled in.
type Options[K comparable, V any] struct {
	Load     func(ctx context.Context, key K) (V, error)
	LoadMany func(ctx context.Context, keys []K) (map[K]V, error)
	Key      func(K) string

	TTL                  time.Duration
	NotFoundTTL          time.Duration
	Jitter               float64
	RefreshAhead         time.Duration
	StaleWhileRevalidate time.Duration
	StaleIfError         time.Duration
	SoftTimeout          time.Duration

	LoadTimeout  time.Duration
	MaxLoads     int
	MaxRefreshes int
	FleetWait    time.Duration
	Cooldown     negcache.Options

	MaxEntries int
	MaxBytes   int64
	Weigher    func(V) int64

	LocalOnly bool
	Immutable bool

	Follow string
	MaxLag time.Duration

	Codec         codec.Codec[V]
	Revision      string
	CompressAbove int
	ReadUntyped   bool
	CopyOnRead    bool
	Copy          func(V) V
}

// CheckDuration fails for one that is negative, or that deadlines could overflow with.
func CheckDuration(name string, d time.Duration) error {
	if d < 0 || d > maxDuration {
		return limits.Invalidf("%s %v: the range is 0 to 10 years", name, d)
	}
	return nil
}

func budgetOf(entries int, bytes int64) (l1.Budget, error) {
	switch {
	case entries < 0:
		return l1.Budget{}, limits.Invalidf("MaxEntries %d: the least is 0", entries)
	case bytes < 0:
		return l1.Budget{}, limits.Invalidf("MaxBytes %d: the least is 0", bytes)
	case entries == 0 && bytes == 0:
		return l1.Budget{Entries: defaultMaxEntries, Bytes: defaultMaxBytes}, nil
	}
	return l1.Budget{Entries: entries, Bytes: bytes}, nil
}

// grace is how long a value is kept after it turns stale.
func (o *Options[K, V]) grace() time.Duration { return max(o.StaleWhileRevalidate, o.StaleIfError) }

// lifetime returns the TTL and grace of a new entry. An absence is never served stale.
func (o *Options[K, V]) lifetime(asked time.Duration, absent bool) (ttl, grace time.Duration) {
	ttl, grace = cmp.Or(asked, o.TTL), o.grace()
	if absent {
		ttl, grace = min(cmp.Or(asked, o.NotFoundTTL), o.NotFoundTTL), 0
	}
	return ttl - time.Duration(rand.Float64()*o.Jitter*float64(ttl)), grace
}

// deadlines returns those of an entry that lives for ttl and turns stale at fresh.
func (o *Options[K, V]) deadlines(fresh coherence.Instant, ttl time.Duration, absent bool) entries.Deadlines {
	if absent {
		return entries.Deadlines{Due: fresh, Fresh: fresh, Dead: fresh}
	}
	ahead := o.RefreshAhead
	if ahead >= ttl {
		ahead = ttl / 2 // Or an entry with a short TTL of its own would be born due.
	}
	return entries.Deadlines{Due: fresh.Add(-ahead), Fresh: fresh, Dead: fresh.Add(o.grace())}
}

package knell

import (
	"cmp"
	"context"
	"time"

	"github.com/knell/knell/codec"
	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/negcache"
)

const (
	defaultTTL          = 10 * time.Minute
	defaultNotFoundTTL  = 30 * time.Second
	defaultLoadTimeout  = 30 * time.Second
	defaultFleetWait    = 5 * time.Second
	defaultMaxRefreshes = 64
)

// Options configure a [Cache]. Every field is optional, but see Key.
type Options[K comparable, V any] struct {
	// Load reads one value from the source, and returns [ErrNotFound] if there is
	// none. It may call [Tag], [SetTTL] and [NoStore]. Its context has the values
	// of the first caller's, but outlives it.
	Load func(ctx context.Context, key K) (V, error)
	// LoadMany reads several values in one call, for [Cache.GetMany]. A key that
	// is missing from the result is absent at the source. It may call [TagKey].
	// An error fails the keys that it does not return, and makes none of several absent.
	// Either loader stands in for the other.
	LoadMany func(ctx context.Context, keys []K) (map[K]V, error)
	// Key gives a key's text. It is needed unless K is a string or integer type.
	// Keys with the same text are the same entry.
	Key func(K) string

	// TTL is how long a value is fresh. The default is 10 min.
	TTL time.Duration
	// NotFoundTTL is how long an absence is cached. The default is 30 s, or half
	// of TTL if that is less. A negative value turns it off.
	NotFoundTTL time.Duration
	// Jitter shortens each lifetime by a random part of up to this fraction, so
	// that entries loaded together do not expire together.
	Jitter float64
	// RefreshAhead reloads an entry in the background if it is read this long or
	// less before it turns stale.
	RefreshAhead time.Duration
	// StaleWhileRevalidate is how long a stale value is returned at once, while
	// it is reloaded in the background. An invalidated value never is.
	StaleWhileRevalidate time.Duration
	// StaleIfError is how long a stale value stands in for a load that fails.
	StaleIfError time.Duration
	// SoftTimeout returns a stale value if a load takes longer than this. The
	// load goes on. It applies within StaleIfError.
	SoftTimeout time.Duration

	// LoadTimeout bounds a load, including its wait under MaxLoads. The default is 30 s.
	LoadTimeout time.Duration
	// MaxLoads caps this cache's concurrent loads, refreshes included. A loader that
	// waits for another load lends its slot. The default is no cap.
	MaxLoads int
	// MaxRefreshes caps concurrent background refreshes. One that finds no room
	// is left to a later read. The default is 64.
	MaxRefreshes int
	// FleetWait is how long to wait for another instance that is loading the same
	// key, before loading it too. The default is 5 s. A negative value turns the
	// fill lock off, which saves a round trip on each miss.
	FleetWait time.Duration
	// Cooldown tunes how long a key is not loaded after a failure that the loader
	// marked with [negcache.Classify]. Its callbacks get the key's text.
	Cooldown negcache.Options

	// MaxEntries and maxBytes bound L1, and hold together. With neither set, they
	// are 100,000 and 256 MiB.
	MaxEntries int
	MaxBytes   int64
	// Weigher gives the bytes that a value keeps alive. The default walks the
	// value and errs high; set this if the value has parts that other goroutines
	// change, or that are shared.
	Weigher func(V) int64

	// LocalOnly keeps values out of Redis, for those that are private or cannot
	// be encoded. Invalidations still reach every instance.
	LocalOnly bool
	// Immutable declares that a key's value never changes, as with a content
	// hash. Values are then served without a lease, through any outage.
	Immutable bool

	// Follow names the source whose commit log a follower turns into this cache's
	// invalidations; see package postgres. The cache then returns nothing that a commit
	// older than MaxLag made wrong, and loads while the follower is dead or behind.
	// So do entries derived from it.
	Follow string
	// MaxLag is at least 500 ms. The default is 5 s.
	MaxLag time.Duration

	// Codec encodes values for Redis. The default is [codec.JSON].
	Codec codec.Codec[V]
	// Revision names what the loader produces. Change it when a deploy changes the
	// tags or the meaning of a value but not its type: entries of any other
	// revision are then misses. Invalidations reach all revisions.
	Revision string
	// CompressAbove compresses encoded values of more than this many bytes with
	// zstd. The default is never.
	CompressAbove int
	// ReadUntyped also accepts entries that were put over HTTP, which carry no
	// fingerprint of their type.
	ReadUntyped bool
	// CopyOnRead gives each caller a copy of its own, made through the codec.
	// Otherwise callers share one value, and must not change what it refers to.
	CopyOnRead bool
	// Copy, if set, turns CopyOnRead on and makes the copies.
	Copy func(V) V
}

// complete validates the options and fills in what is unset.
func (o *Options[K, V]) complete() error {
	for _, d := range []struct {
		name  string
		value time.Duration
	}{
		{"TTL", o.TTL}, {"NotFoundTTL", max(o.NotFoundTTL, 0)}, {"RefreshAhead", o.RefreshAhead},
		{"StaleWhileRevalidate", o.StaleWhileRevalidate}, {"StaleIfError", o.StaleIfError},
		{"SoftTimeout", o.SoftTimeout}, {"LoadTimeout", o.LoadTimeout}, {"FleetWait", max(o.FleetWait, 0)},
	} {
		if err := engine.CheckDuration(d.name, d.value); err != nil {
			return err
		}
	}
	o.TTL = cmp.Or(o.TTL, defaultTTL)
	o.NotFoundTTL = cmp.Or(o.NotFoundTTL, min(defaultNotFoundTTL, (o.TTL+1)/2))
	o.LoadTimeout = cmp.Or(o.LoadTimeout, defaultLoadTimeout)
	o.FleetWait = cmp.Or(o.FleetWait, defaultFleetWait)
	o.MaxRefreshes = cmp.Or(o.MaxRefreshes, defaultMaxRefreshes)
	if o.Codec == nil {
		o.Codec = codec.JSON[V]()
	}

	switch {
	case !(o.Jitter >= 0 && o.Jitter < 1):
		return limits.Invalidf("Jitter %v: the range is 0 to below 1", o.Jitter)
	case o.RefreshAhead >= o.TTL:
		return limits.Invalidf("RefreshAhead %v: it must be less than TTL, %v", o.RefreshAhead, o.TTL)
	case o.SoftTimeout > 0 && o.StaleIfError == 0:
		return limits.Invalidf("SoftTimeout %v: it needs StaleIfError, which says how stale the value may be", o.SoftTimeout)
	case o.SoftTimeout >= o.LoadTimeout:
		return limits.Invalidf("SoftTimeout %v: it must be less than LoadTimeout, %v", o.SoftTimeout, o.LoadTimeout)
	case o.MaxLag != 0 && o.Follow == "":
		return limits.Invalidf("MaxLag %v: it needs Follow, which names the source", o.MaxLag)
	case o.Immutable && o.Follow != "":
		return limits.Invalidf("Follow %.40q: an Immutable cache has no bound on staleness", o.Follow)
	case o.MaxLoads < 0:
		return limits.Invalidf("MaxLoads %d: the least is 0", o.MaxLoads)
	case o.MaxRefreshes < 0:
		return limits.Invalidf("MaxRefreshes %d: the least is 0", o.MaxRefreshes)
	case o.CompressAbove < 0:
		return limits.Invalidf("CompressAbove %d: the least is 0", o.CompressAbove)
	}
	if c, ok := o.Codec.(interface{ Check() error }); ok && (!o.LocalOnly || (o.CopyOnRead && o.Copy == nil)) {
		if err := c.Check(); err != nil {
			return limits.Invalidf("Codec: %v; use another codec, or LocalOnly (with Copy, for copies)", err)
		}
	}
	return nil
}

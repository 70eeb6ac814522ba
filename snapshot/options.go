package snapshot

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/knell/knell/internal/limits"
)

const (
	defaultInterval   = 2 * time.Minute
	defaultTTL        = 10 * time.Minute
	defaultTimeout    = 15 * time.Second
	defaultMaxUnknown = 10_000

	// firstRetry is the wait after a refresh in which a source failed.
	firstRetry  = 10 * time.Second
	maxDuration = 365 * 24 * time.Hour
	// forever is the longest lifetime that a cache accepts.
	forever = 10 * maxDuration
)

// Source is one origin of records. It must be safe for concurrent use, and must
// not change a record after returning it.
type Source[V any] interface {
	// FetchAll returns every record that the source has.
	FetchAll(ctx context.Context) ([]V, error)
	// FetchOne returns the record with a key, or [knell.ErrNotFound].
	FetchOne(ctx context.Context, key string) (V, error)
}

// Options configure a [Snapshot]. Sources and Key are required.
type Options[V any] struct {
	// Sources are asked at the same time, and their records are merged.
	Sources []Source[V]
	// Key gives a record's key, which must not be empty.
	Key func(V) string
	// Updated gives a record's timestamp. Of several records with one key the
	// newest wins. On a tie, or without Updated, the earliest in Sources does.
	Updated func(V) time.Time
	// Tag is what to invalidate or expire. The default is "snapshot:<name>".
	Tag string

	// Interval is how long after a refresh a read starts the next, as in
	// new(30 * time.Second). The default is 2 min, and zero means never.
	Interval *time.Duration
	// TTL is how long a record stays after a refresh finds that no source lists
	// it, and how long the answer for an unknown key holds. It is also how long
	// a refresh may be overdue before reads wait for it. The default is 10 min.
	TTL time.Duration
	// Timeout bounds each call to a source. The default is 15 s.
	Timeout time.Duration
	// MaxUnknown bounds the answers that are kept for keys that no source listed,
	// and how many records found that way join the view. The default is 10,000.
	MaxUnknown int

	// OnError is told of each failed call to a source, including those that no
	// reader sees. It may be called concurrently, and must not block.
	OnError func(error)
}

// complete validates the options and fills in what is unset.
func (o *Options[V]) complete(name string) error {
	o.Sources = slices.Clone(o.Sources)
	o.Tag = cmp.Or(o.Tag, "snapshot:"+name)
	o.Interval = new(*cmp.Or(o.Interval, new(defaultInterval)))
	o.TTL = cmp.Or(o.TTL, defaultTTL)
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	o.MaxUnknown = cmp.Or(o.MaxUnknown, defaultMaxUnknown)

	switch missing := slices.IndexFunc(o.Sources, func(s Source[V]) bool { return s == nil }); {
	case len(o.Sources) == 0:
		return limits.Invalidf("Sources: there are none")
	case missing >= 0:
		return limits.Invalidf("Sources[%d]: it is nil", missing)
	case o.Key == nil:
		return limits.Invalidf("Key: it is nil")
	case o.MaxUnknown < 0:
		return limits.Invalidf("MaxUnknown %d: the least is 0", o.MaxUnknown)
	}
	return cmp.Or(
		limits.CheckCache(name),
		limits.CheckCache(name+refreshSuffix),
		limits.CheckTag(o.Tag),
		checkDuration("Interval", *o.Interval),
		checkDuration("TTL", o.TTL),
		checkDuration("Timeout", o.Timeout),
	)
}

func checkDuration(name string, d time.Duration) error {
	if d < 0 || d > maxDuration {
		return limits.Invalidf("%s %v: the range is 0 to 1 year", name, d)
	}
	return nil
}

// pause returns the time to the next refresh, given how many in a row had a
// source fail. Those are retried even without an interval, or an Expire would be lost.
func (o *Options[V]) pause(failures int) time.Duration {
	if failures == 0 {
		return cmp.Or(*o.Interval, forever)
	}
	return min(firstRetry<<min(failures-1, 20), cmp.Or(*o.Interval, defaultInterval))
}

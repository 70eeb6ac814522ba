package knell

import (
	"context"
	"time"

	"github.com/knell/knell/internal/engine"
)

// Tag adds tags to the entry that a loader is loading, or to all of LoadMany's.
// It may be called at any point of the load: an invalidation of a tag that came
// before the call still counts. An invalid tag fails the load, and a value with
// more than 1,000 tags is returned uncached.
// Outside a loader it does nothing, as do [TagKey], [SetTTL] and [NoStore].
func Tag(ctx context.Context, tags ...string) {
	engine.Tag(ctx, tags)
}

// TagKey adds tags to one of the entries that LoadMany is loading. A key that is
// not being loaded is ignored. One of another type than the cache's fails the load.
func TagKey[K comparable](ctx context.Context, key K, tags ...string) {
	engine.TagKey(ctx, key, tags)
}

// SetTTL gives the entries that a loader is loading a TTL of their own. Zero or
// less, as for a token that has run out, is the same as [NoStore]. An absence
// lasts no longer than NotFoundTTL all the same.
func SetTTL(ctx context.Context, ttl time.Duration) {
	engine.SetTTL(ctx, ttl)
}

// NoStore makes a loader's result go to the callers that wait for it, and
// into neither tier.
func NoStore(ctx context.Context) {
	engine.NoStore(ctx)
}

// Untracked returns a context whose reads are no inputs of the entry that a loader
// is loading. Otherwise that entry dies with every entry that the loader reads
// from a knell cache or snapshot, and is fresh no longer than they are.
//
// Use it for a read that does not shape the value, such as a rate limit or a token.
// [Tag] and the like work with the new context as before.
func Untracked(ctx context.Context) context.Context {
	return engine.Untracked(ctx)
}

package knell

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/knell/knell/internal/limits"
)

// Tag adds tags to the entry that a loader is loading, or to all of LoadMany's.
// It may be called at any point of the load: an invalidation of a tag that came
// before the call still counts. A tag that breaks a limit fails the load.
// Outside a loader it does nothing, as do [TagKey], [SetTTL] and [NoStore].
func Tag(ctx context.Context, tags ...string) {
	loadingFrom(ctx).update(func(l *loading) { l.all.add(tags) })
}

// TagKey adds tags to one of the entries that LoadMany is loading. A key that is
// not being loaded is ignored. One of another type than the cache's fails the load.
func TagKey[K comparable](ctx context.Context, key K, tags ...string) {
	l := loadingFrom(ctx)
	if l == nil {
		return
	}
	cache, ok := l.cache.(interface{ idOf(K) string })
	if !ok {
		l.update(func(l *loading) { l.all.err = limits.Invalidf("TagKey: the cache's keys are not of type %T", key) })
		return
	}
	id := cache.idOf(key)
	l.update(func(l *loading) {
		if set := l.keys[id]; set != nil {
			set.add(tags)
		}
	})
}

func (c *Cache[K, V]) idOf(key K) string { return c.format(key) }

// SetTTL gives the entries that a loader is loading a TTL of their own. Zero or
// less, as for a token that has run out, is the same as [NoStore]. An absence
// lasts no longer than NotFoundTTL all the same.
func SetTTL(ctx context.Context, ttl time.Duration) {
	loadingFrom(ctx).update(func(l *loading) { l.ttl, l.noStore = min(ttl, maxDuration), l.noStore || ttl <= 0 })
}

// NoStore makes a loader's result go to the callers that wait for it, and
// into neither tier.
func NoStore(ctx context.Context) {
	loadingFrom(ctx).update(func(l *loading) { l.noStore = true })
}

// loading collects what a loader says about its entries.
type loading struct {
	cache member
	// parent is the load whose loader caused this one.
	parent *loading

	mu sync.Mutex
	// keys has the ids that are being loaded.
	keys    map[string]*tagSet
	all     tagSet
	ttl     time.Duration
	noStore bool
	ended   bool
}

type loadingKey struct{}

func withLoading(ctx context.Context, l *loading) context.Context {
	return context.WithValue(ctx, loadingKey{}, l)
}

func loadingFrom(ctx context.Context) *loading {
	l, _ := ctx.Value(loadingKey{}).(*loading)
	return l
}

func (l *loading) update(change func(*loading)) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.ended {
		change(l)
	}
}

// end freezes what the loader has said, which may then be read without the lock.
func (l *loading) end() { l.update(func(l *loading) { l.ended = true }) }

// includes reports whether this load, or one that waits for it, is loading a
// key of a cache. With an empty id, any key counts.
func (l *loading) includes(cache member, id string) (found bool) {
	for ; l != nil && !found; l = l.parent {
		l.update(func(l *loading) { found = l.cache == cache && (id == "" || l.keys[id] != nil) })
	}
	return found
}

// tagsOf returns a key's tags so far.
func (l *loading) tagsOf(id string) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return distinct(slices.Concat(l.all.tags, l.keys[id].tags))
}

func distinct(tags []string) []string {
	slices.Sort(tags)
	return slices.Compact(tags)
}

type tagSet struct {
	tags []string
	err  error
}

func (s *tagSet) add(tags []string) {
	if s.err != nil {
		return
	}
	if s.tags = append(s.tags, tags...); len(s.tags) > 2*limits.MaxTags {
		s.tags = distinct(s.tags)
		s.err = limits.CheckTags(s.tags)
	}
}

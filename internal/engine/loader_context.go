package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/loads"
)

// Tag adds tags to all that is being loaded.
func Tag(ctx context.Context, tags []string) {
	loaderStateOf(ctx).update(func(l *loaderState) { l.all.add(tags) })
}

// TagKey adds tags to one key of a load.
func TagKey[K comparable](ctx context.Context, key K, tags []string) {
	l := loaderStateOf(ctx)
	if l == nil {
		return
	}
	cache, ok := l.cache.(interface{ idOf(K) string })
	if !ok {
		l.update(func(l *loaderState) { l.all.err = limits.Invalidf("TagKey: the cache's keys are not of type %T", key) })
		return
	}
	id := cache.idOf(key)
	l.update(func(l *loaderState) {
		if set := l.keys[id]; set != nil {
			set.add(tags)
		}
	})
}

func (c *Cache[K, V]) idOf(key K) string { return c.format(key) }

// SetTTL sets the TTL of all that is being loaded.
func SetTTL(ctx context.Context, ttl time.Duration) {
	loaderStateOf(ctx).update(func(l *loaderState) { l.ttl, l.noStore = min(ttl, maxDuration), l.noStore || ttl <= 0 })
}

// NoStore keeps all that is being loaded out of both tiers.
func NoStore(ctx context.Context) {
	loaderStateOf(ctx).update(func(l *loaderState) { l.noStore = true })
}

// loaderState collects what a loader says about its entries.
type loaderState struct {
	cache  anyCache
	client *Client
	job    *loads.Job
	// parent is the load whose loader caused this one.
	parent *loaderState

	mu sync.Mutex
	// keys has the ids that are being loaded.
	keys    map[string]*tagSet
	all     tagSet
	ttl     time.Duration
	noStore bool
	// inputs is nil until the loader reads a cache.
	inputs *derived.Collector
	ended  bool
}

type loaderStateKey struct{}

func withLoaderState(ctx context.Context, l *loaderState) context.Context {
	return context.WithValue(ctx, loaderStateKey{}, l)
}

func loaderStateOf(ctx context.Context) *loaderState {
	l, _ := ctx.Value(loaderStateKey{}).(*loaderState)
	return l
}

func (l *loaderState) update(change func(*loaderState)) {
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
func (l *loaderState) end() {
	l.update(func(l *loaderState) {
		l.noStore = l.noStore || (l.inputs != nil && l.inputs.Stale)
		l.inputs.Set()
		l.ended = true
	})
}

// judgeInputs returns the verdict on what the loader has read so far.
func (l *loaderState) judgeInputs() coherence.Verdict {
	if l == nil {
		return coherence.Valid
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.inputs.Judge()
}

// jobOn returns the nearest load of a client among this one and those that caused it, or nil.
func (l *loaderState) jobOn(client *Client) *loads.Job {
	for ; l != nil; l = l.parent {
		if l.client == client {
			return l.job
		}
	}
	return nil
}

// tagsOf returns a key's tags so far.
func (l *loaderState) tagsOf(id string) []string {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return distinct(slices.Concat(l.all.tags, l.keys[id].tags))
}

// checkNames judges a key's tags and inputs, once the load has ended. Too many only keep the value out of the cache.
func (l *loaderState) checkNames(id string, tags []string) (tooMany, invalid error) {
	if len(tags) > limits.MaxTags {
		tooMany = fmt.Errorf("%w: it has more than %d tags", errTooLarge, limits.MaxTags)
	} else if l.inputs != nil && l.inputs.Full {
		tooMany = fmt.Errorf("%w: its inputs have more than %d keys and tags", errTooLarge, limits.MaxInputs)
	}
	return tooMany, cmp.Or(l.all.err, l.keys[id].err)
}

func distinct(tags []string) []string {
	slices.Sort(tags)
	return slices.Compact(tags)
}

type tagSet struct {
	tags []string
	err  error
}

// add keeps no more than show that there are too many.
func (s *tagSet) add(tags []string) {
	for _, tag := range tags {
		s.err = cmp.Or(s.err, limits.CheckTag(tag))
	}
	if s.tags = append(s.tags, tags...); len(s.tags) > 2*limits.MaxTags {
		s.tags = distinct(s.tags)
		s.tags = s.tags[:min(len(s.tags), limits.MaxTags+1)]
	}
}

// Package snapshot keeps a whole dataset, such as feature flags or a table of
// providers, in the memory of each instance.
//
// A [Snapshot] merges the records of its sources into an immutable view, which
// reads use without a lock and each refresh replaces in one step. Records never
// go to Redis. The view carries a tag: [knell.Client.ExpireTags] has every
// instance refresh it in the background, and [knell.Client.InvalidateTags] kills
// it, with the promises that hold for any cache entry.
package snapshot

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/negcache"
)

// The suffixes are of one length, so a name that fits with one fits with both.
const refreshSuffix, unknownSuffix = ".refresh", ".unknown"

// Snapshot is a dataset in memory. It lives as long as its client, and is safe
// for concurrent use. Callers share its records and must not change them.
//
// A read waits for the sources only if there is no view, its key is unknown, or a
// refresh is overdue by more than the TTL. Without a lease, as when Redis and NATS
// are both out of reach, every read fetches the dataset anew.
type Snapshot[V any] struct {
	name string
	opts Options[V]
	// serial numbers generations and refreshes.
	serial atomic.Uint64

	// All coherence comes from these caches, whose entries carry the tag.
	generations *knell.Cache[string, *generation[V]]
	// refreshes has an empty entry for each generation, which is fresh until the
	// next refresh is due.
	refreshes *knell.Cache[uint64, *view[V]]
	unknown   *knell.Cache[unknownKey, V]
}

// New makes a snapshot, and fetches nothing yet. It takes the client's cache
// names name, name+".refresh" and name+".unknown". An error about an option wraps
// [knell.ErrInvalid].
func New[V any](client *knell.Client, name string, opts Options[V]) (*Snapshot[V], error) {
	s := &Snapshot[V]{name: name, opts: opts}
	if err := s.open(client); err != nil {
		return nil, fmt.Errorf("new snapshot: %w", err)
	}
	return s, nil
}

func (s *Snapshot[V]) open(client *knell.Client) (err error) {
	if err := s.opts.complete(s.name); err != nil {
		return err
	}
	// With room for its one key and no byte budget, no view is too large to stay.
	s.generations, err = knell.New(client, s.name, knell.Options[string, *generation[V]]{
		LocalOnly: true, MaxEntries: 16, Weigher: weightless[*generation[V]],
		TTL: forever, StaleIfError: forever,
	})
	if err != nil {
		return err
	}
	// Sources have their own timeout, and a load must outlast it to use the
	// answers of those that were in time.
	loadTimeout := s.opts.Timeout + defaultTimeout
	s.refreshes, err = knell.New(client, s.name+refreshSuffix, knell.Options[uint64, *view[V]]{
		LocalOnly: true, Weigher: weightless[*view[V]], LoadTimeout: loadTimeout,
		StaleWhileRevalidate: s.opts.TTL, Cooldown: negcache.Options{Max: s.opts.TTL},
	})
	if err != nil {
		return err
	}
	s.unknown, err = knell.New(client, s.name+unknownSuffix, knell.Options[unknownKey, V]{
		LocalOnly: true, MaxEntries: s.opts.MaxUnknown, Weigher: weightless[V], LoadTimeout: loadTimeout,
		Key: unknownKey.String, TTL: s.opts.TTL, NotFoundTTL: s.opts.TTL,
		Cooldown: negcache.Options{Max: s.opts.TTL, MaxEntries: s.opts.MaxUnknown},
	})
	return err
}

func weightless[T any](T) int64 { return 0 }

// Tag returns the tag that invalidates or expires the snapshot.
func (s *Snapshot[V]) Tag() string { return s.opts.Tag }

// Get returns the record with a key. If the view lacks it, the sources are asked
// once: a record joins the view, and [knell.ErrNotFound] holds until a refresh
// lists the key or the TTL passes. If no source has it and one fails, Get returns
// that failure, and the key cools down as in package negcache.
func (s *Snapshot[V]) Get(ctx context.Context, key string) (V, error) {
	var none V
	if key == "" {
		return none, fmt.Errorf("snapshot %q: %w", s.name, limits.CheckKey(key))
	}
	g, v, err := s.current(ctx)
	if err != nil {
		return none, err
	}
	if value, ok := v.get(key); ok {
		return value, nil
	}
	return s.lookUp(ctx, g, key)
}

// List returns the records of one view, in order of key. The slice is the caller's.
func (s *Snapshot[V]) List(ctx context.Context) ([]V, error) {
	_, v, err := s.current(ctx)
	if err != nil {
		return nil, err
	}
	return v.list(), nil
}

// Len counts what [Snapshot.List] would return.
func (s *Snapshot[V]) Len(ctx context.Context) (int, error) {
	_, v, err := s.current(ctx)
	if err != nil {
		return 0, err
	}
	return v.len(), nil
}

// Preload does the waiting that the first read would. Like a read, it succeeds if
// any source answers; [Snapshot.Refresh] needs them all.
func (s *Snapshot[V]) Preload(ctx context.Context) error {
	_, _, err := s.current(ctx)
	return err
}

// Refresh fetches everything now, on this instance, and returns once reads see
// the result. If some sources fail, it uses the others and returns the failures.
// If an invalidation overtakes it, it runs again; after four runs it gives up
// with an error.
func (s *Snapshot[V]) Refresh(ctx context.Context) error {
	began := s.serial.Load()
	for range maxAttempts {
		g, v, err := s.refreshSince(ctx, began)
		if err != nil {
			return err
		}
		if g.id == 0 || !s.killed(ctx, g) {
			return v.err
		}
	}
	return fmt.Errorf("snapshot %q: refresh: %w %d times while it ran", s.name, errKilled, maxAttempts)
}

// refreshSince returns a view from a refresh that started after the given serial.
func (s *Snapshot[V]) refreshSince(ctx context.Context, began uint64) (*generation[V], *view[V], error) {
	g, err := s.generation(ctx)
	if err != nil {
		return nil, nil, err
	}
	// The first view comes by way of a read, so that readers share its load.
	if g == nil || g.view.Load() == nil {
		var v *view[V]
		if g, v, err = s.current(ctx); err != nil || v.round > began {
			return g, v, err
		}
	}
	v, err := s.refresh(ctx, g)
	return g, v, err
}

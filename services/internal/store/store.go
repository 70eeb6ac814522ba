// Package store reads and writes a namespace's entries for the service's clients,
// whatever they speak. It has no L1.
package store

import (
	"context"
	"sync/atomic"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/nameforms"
	"github.com/knell/knell/internal/streams"
)

// Store is one namespace's entries.
type Store struct {
	Name     string
	Instance *instance.Instance
	Stream   streams.Source
	// MaxValueBytes bounds a value once it is decompressed.
	MaxValueBytes int

	Hits, Misses atomic.Int64
}

// Clears reports whether a change clears a cache or the namespace.
func Clears(c coherence.Change) bool { return c.All || len(c.Caches) > 0 }

// Invalidate commits a request, or queues it if Redis is out of reach.
func (s *Store) Invalidate(ctx context.Context, r coherence.Change) (api.Invalidated, error) {
	queued, err := s.Instance.Invalidate(ctx, nameforms.Expand(r))
	return api.Invalidated{Status: outcomeOf(queued), Keys: len(r.Keys), Tags: len(r.Tags), Caches: len(r.Caches), All: r.All, Soft: r.Soft}, err
}

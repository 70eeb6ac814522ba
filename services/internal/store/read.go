package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/compress"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/l2"
	"github.com/knell/knell/services/internal/problem"
)

// Lookup is what a read of one key tells a client.
type Lookup struct {
	// Either Entry and Value, or Miss, are set.
	Entry *api.Entry
	Value []byte
	Miss  *api.Problem
	// Fill is set unless the value is fresh.
	Fill string
}

func versionText(v coherence.Version) string { return fmt.Sprintf("%v-%d", v.Epoch, v.Write) }

// Lookup reads a key. It serves a stale value only if asked to, and none while the bound does not hold.
func (s *Store) Lookup(ctx context.Context, key string, stale bool, bound follow.Bound) (Lookup, error) {
	within := s.Instance.AwaitBound(ctx, new(instance.WaitBudget), bound)
	read, err := s.Instance.Read(ctx, key)
	if err != nil {
		return Lookup{}, err
	}
	var out Lookup
	found, e := s.inspect(key, &read), read.Live()
	switch {
	case !within:
		out.Miss = problem.New(api.CodeMiss, "No follower of the source %q is within %v of its commits.", bound.Name, bound.MaxLag)
		s.Misses.Add(1)
	case e == nil, found.Entry.Stale && (!stale || e.Absent):
		out.Miss = problem.New(api.CodeMiss, "%s", found.Reason)
		s.Misses.Add(1)
	case e.Absent:
		out.Miss = problem.New(api.CodeAbsent, "%s", found.Reason)
		s.Hits.Add(1)
	default:
		if out.Value, err = s.valueOf(e); err != nil {
			return Lookup{}, err
		}
		out.Entry = found.Entry
		s.Hits.Add(1)
	}
	if out.Entry == nil || out.Entry.Stale {
		out.Fill = FillToken(s.Name, key, read.Claim())
	}
	return out, nil
}

func (s *Store) valueOf(e *l2.Entry) ([]byte, error) {
	if !e.Compressed {
		return e.Value, nil
	}
	value, err := compress.Decode(e.Value, s.MaxValueBytes)
	if errors.Is(err, compress.ErrTooLarge) {
		return nil, problem.New(api.CodeTooLarge, "the value decompresses to more than the limit of %d bytes", s.MaxValueBytes)
	}
	return value, err
}

// Describe returns what clients may know of an entry, besides its value.
func (s *Store) Describe(key string, size int, e *l2.Entry) api.Entry {
	out := api.Entry{
		Key: key, Version: versionText(e.Version), Size: size, ContentType: e.ContentType, Tags: e.Tags,
		Absent: e.Absent, Typed: e.Fingerprint != 0, Compressed: e.Compressed,
	}
	partition := s.Instance.PartitionOf(key)
	if out.Stale = !s.Instance.Fresh(partition, e); !out.Stale {
		out.TTLMillis = max(s.Instance.Deadline(partition, e.Fresh).Sub(s.Instance.Clock.Now()).Milliseconds(), 1)
	}
	return out
}

package store

import (
	"context"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
	"github.com/knell/knell/services/internal/problem"
)

// MaxTTL is the longest that an entry may be put for.
const MaxTTL = 10 * 365 * 24 * time.Hour

// Change is one PUT or DELETE, by itself or in a batch.
type Change struct {
	Key string
	// Record is nil for a DELETE.
	Record *l2.Record
	// claim is set for a fill.
	claim *keyspace.Claim
	Conditions
}

// Draft is a change as a client gave it. What it left out is nil.
type Draft struct {
	Key                        string
	Record                     *l2.Record
	Fill, IfMatch, IfNoneMatch *string
}

// Check returns the change, or says what is wrong with the draft.
func (d Draft) Check(namespace string) (ch Change, err error) {
	if err := limits.CheckKey(d.Key); err != nil {
		return ch, err
	}
	ch.Key, ch.Record = d.Key, d.Record
	if d.Record != nil {
		if err := checkRecord(d.Record); err != nil {
			return ch, err
		}
	}
	if ch.Conditions, err = ParseConditions(d.IfMatch, d.IfNoneMatch); err != nil || d.Fill == nil {
		return ch, err
	}
	if ch.Conditional() {
		return ch, limits.Invalidf("conditions: send a fill token or a version to match, not both")
	}
	claim, err := ParseFillToken(namespace, d.Key, *d.Fill)
	ch.claim = &claim
	return ch, err
}

func checkRecord(r *l2.Record) error {
	if r.TTL < time.Millisecond || r.TTL > MaxTTL {
		return limits.Invalidf("TTL: the range is 1 ms to %d days", MaxTTL/(24*time.Hour))
	}
	if len(r.ContentType) > limits.MaxContentTypeBytes || slices.ContainsFunc([]byte(r.ContentType), func(b byte) bool { return b < ' ' || b > '~' }) {
		return limits.Invalidf("content type %.40q: the limit is %d characters of printable ASCII", r.ContentType, limits.MaxContentTypeBytes)
	}
	slices.Sort(r.Tags)
	r.Tags = slices.Compact(r.Tags)
	return limits.CheckTags(r.Tags)
}

// Apply makes a change. starts, if not nil, mark when its request began, in each partition.
func (s *Store) Apply(ctx context.Context, ch *Change, starts []instance.Start) (api.Written, error) {
	w := instance.Write{Key: ch.Key, Record: ch.Record, Start: s.Instance.BeginWrite(ch.Key)}
	if starts != nil {
		w.Start = starts[s.Instance.PartitionOf(ch.Key)]
	}
	switch {
	case ch.claim != nil:
		return s.fill(ctx, ch)
	case ch.Conditional():
		var err error
		if w.Seen, err = s.compare(ctx, ch); err != nil {
			return api.Written{}, err
		}
		// With "*" the client shows nothing about the age of the entry that matched.
		w.Named = slices.Contains(ch.Match, versionText(w.Seen.Entry.Version))
	case ch.Record == nil:
		// Unlike writes, concurrent invalidations share a script call and a message.
		queued, err := s.Instance.Invalidate(ctx, coherence.Change{Keys: []string{ch.Key}})
		return api.Written{Status: outcomeOf(queued)}, err
	}
	written, err := s.Instance.Write(ctx, w)
	if written.Version == (coherence.Version{}) {
		return api.Written{Status: outcomeOf(written.Queued)}, err
	}
	return api.Written{Status: api.Stored, Version: versionText(written.Version)}, err
}

// compare returns a read that meets the change's conditions. They see what a
// plain GET would: a stale or absent entry is no entry.
func (s *Store) compare(ctx context.Context, ch *Change) (*instance.Read, error) {
	read, err := s.Instance.QueryForWrite(ctx, l2.Query{Key: ch.Key})
	if err != nil {
		return nil, err
	}
	var current string
	if e := read.Live(); e != nil && !e.Absent && s.Instance.Fresh(read.Head.Partition, e) {
		current = versionText(e.Version)
	}
	if err := ch.Check(current); err != nil {
		return nil, err
	}
	if read.AwaitsCommit {
		return nil, problem.New(api.CodeUnavailable, "an invalidation of the key awaits its commit; try again")
	}
	return &read, nil
}

func (s *Store) fill(ctx context.Context, ch *Change) (api.Written, error) {
	claim := *ch.claim
	if claim.Epoch == 0 {
		var err error
		if claim, err = s.firstClaim(ctx, ch.Key); err != nil {
			return api.Written{}, err
		}
	}
	filled, err := s.Instance.Fill(ch.Key, instance.NewWriter(), claim, ch.Record).Wait(ctx)
	switch {
	case err != nil:
		return api.Written{}, err
	case filled.Status == l2.Stored:
		return api.Written{Status: api.Stored, Version: versionText(filled.Version)}, nil
	case filled.Status == l2.Outrun:
		return api.Written{}, problem.New(api.CodeFillOutrun, "a load that began no earlier has filled the key; this value was not stored")
	case filled.Status == l2.Moved:
		return api.Written{}, problem.New(api.CodeFillRefused, "Redis has started a new epoch since the miss, and cannot rule out an invalidation; the value was not stored")
	case filled.Status == l2.Late:
		s.Instance.Overran(control.Tombstones)
	}
	return api.Written{}, problem.New(api.CodeFillRefused, "the key or one of its tags was invalidated since the miss, or the miss is too old to tell; the value was not stored")
}

func outcomeOf(queued bool) api.Outcome {
	if queued {
		return api.Queued
	}
	return api.Committed
}

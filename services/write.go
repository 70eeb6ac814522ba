package services

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
)

const maxContentTypeBytes = 256

// change is one PUT or DELETE, by itself or in a batch.
type change struct {
	key string
	// record is nil for a DELETE.
	record *l2.Record
	// claim is set for a fill.
	claim *l2.Claim
	conditions
}

// draft is a change as a client gave it. What it left out is nil.
type draft struct {
	key                        string
	record                     *l2.Record
	fill, ifMatch, ifNoneMatch *string
}

func (d draft) check(namespace string) (ch change, err error) {
	if err := limits.CheckKey(d.key); err != nil {
		return ch, err
	}
	ch.key, ch.record = d.key, d.record
	if d.record != nil {
		if err := checkRecord(d.record); err != nil {
			return ch, err
		}
	}
	if ch.conditions, err = parseConditions(d.ifMatch, d.ifNoneMatch); err != nil || d.fill == nil {
		return ch, err
	}
	if ch.conditional() {
		return ch, limits.Invalidf("conditions: send a fill token or a version to match, not both")
	}
	claim, err := parseFillToken(namespace, d.key, *d.fill)
	ch.claim = &claim
	return ch, err
}

func checkRecord(r *l2.Record) error {
	if r.TTL < time.Millisecond || r.TTL > maxTTL {
		return limits.Invalidf("TTL: the range is 1 ms to %d days", maxTTL/(24*time.Hour))
	}
	if len(r.ContentType) > maxContentTypeBytes || slices.ContainsFunc([]byte(r.ContentType), func(b byte) bool { return b < ' ' || b > '~' }) {
		return limits.Invalidf("content type %.40q: the limit is %d characters of printable ASCII", r.ContentType, maxContentTypeBytes)
	}
	slices.Sort(r.Tags)
	r.Tags = slices.Compact(r.Tags)
	return limits.CheckTags(r.Tags)
}

// status is 202 for a change that did less than it was asked to, so far.
func (ch *change) status(w api.Written) int {
	if ch.record != nil && w.Status != api.Stored {
		return http.StatusAccepted
	}
	return invalidationStatus(w.Status)
}

func (ns *namespace) apply(ctx context.Context, ch *change, starts []instance.Start) (api.Written, error) {
	w := instance.Write{Key: ch.key, Record: ch.record, Start: ns.in.BeginWrite(ch.key)}
	if starts != nil {
		w.Start = starts[ns.in.PartitionOf(ch.key)]
	}
	switch {
	case ch.claim != nil:
		return ns.fill(ctx, ch)
	case ch.conditional():
		var err error
		if w.Seen, err = ns.compare(ctx, ch); err != nil {
			return api.Written{}, err
		}
		// With "*" the client shows nothing about the age of the entry that matched.
		w.Named = slices.Contains(ch.match, versionText(w.Seen.Entry.Version))
	case ch.record == nil:
		// Unlike writes, concurrent invalidations share a script call and a message.
		queued, err := ns.in.Invalidate(ctx, coherence.Change{Keys: []string{ch.key}})
		return api.Written{Status: outcomeOf(queued)}, err
	}
	written, err := ns.in.Write(ctx, w)
	if written.Version == (coherence.Version{}) {
		return api.Written{Status: outcomeOf(written.Queued)}, err
	}
	return api.Written{Status: api.Stored, Version: versionText(written.Version)}, err
}

// compare returns a read that meets the change's conditions. They see what a
// plain GET would: a stale or absent entry is no entry.
func (ns *namespace) compare(ctx context.Context, ch *change) (*instance.Read, error) {
	read, err := ns.in.QueryForWrite(ctx, l2.Query{Key: ch.key})
	if err != nil {
		return nil, err
	}
	var current string
	if e := read.Live(); e != nil && !e.Absent && ns.in.Fresh(read.Head.Partition, e) {
		current = versionText(e.Version)
	}
	if err := ch.check(current); err != nil {
		return nil, err
	}
	if read.Doubted {
		return nil, problemf(api.CodeUnavailable, "an invalidation of the key awaits its commit; try again")
	}
	return &read, nil
}

func (ns *namespace) fill(ctx context.Context, ch *change) (api.Written, error) {
	claim := *ch.claim
	if claim.Epoch == 0 {
		var err error
		if claim, err = ns.firstClaim(ctx, ch.key); err != nil {
			return api.Written{}, err
		}
	}
	filled, err := ns.in.Fill(ch.key, instance.NewWriter(), claim, ch.record).Wait(ctx)
	switch {
	case err != nil:
		return api.Written{}, err
	case filled.Status == l2.Stored:
		return api.Written{Status: api.Stored, Version: versionText(filled.Version)}, nil
	case filled.Status == l2.Outrun:
		return api.Written{}, problemf(api.CodeFillOutrun, "a load that began no earlier has filled the key; this value was not stored")
	case filled.Status == l2.Moved:
		return api.Written{}, problemf(api.CodeFillRefused, "Redis has started a new epoch since the miss, and cannot rule out an invalidation; the value was not stored")
	case filled.Status == l2.Late:
		ns.in.Overran(control.Tombstones)
	}
	return api.Written{}, problemf(api.CodeFillRefused, "the key or one of its tags was invalidated since the miss, or the miss is too old to tell; the value was not stored")
}

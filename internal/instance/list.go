package instance

import (
	"cmp"
	"context"
	"slices"

	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

// Filter selects entries by a tag or, if that is empty, by a Redis glob.
type Filter struct{ Tag, Glob string }

// Cursor is a point in a listing. The zero Cursor is its start.
type Cursor struct {
	Partition int
	Offset    uint64
}

// Listed is a live entry, with the size of its value in place of the value.
type Listed struct {
	Key  string
	Size int
	l2.Entry
}

// Page is one step of a listing.
type Page struct {
	Entries []Listed
	// More is false at the end, and otherwise Next leads on.
	More bool
	Next Cursor
	// Incomplete is set if Redis has evicted rows of the tag's index.
	Incomplete bool
}

// List takes one step of a listing, which looks at about count keys and may
// find no live entry among them. An entry that is written during a listing may be
// missed, and any may come twice.
func (in *Instance) List(ctx context.Context, f Filter, at Cursor, count int) (page Page, err error) {
	if at.Partition < 0 || at.Partition >= len(in.parts) {
		return page, limits.Invalidf("cursor: there is no partition %d", at.Partition)
	}
	p := in.parts[at.Partition]
	if err := in.retryUntilLeased(ctx, func() error { return in.trustL2(ctx, new(WaitBudget), p) }); err != nil {
		return page, err
	}
	type step struct {
		keyspace.Members
		readings []l2.Reading
		sizes    []int
	}
	_, pending := p.begin()
	s, err := withBreaker(ctx, p, func(ctx context.Context) (s step, err error) {
		if f.Tag != "" && !in.opts.NoTagIndex {
			s.Members, err = p.members(ctx, f.Tag, at.Offset, count)
		} else {
			s.Keys, s.Next, err = in.space.Scan(ctx, p.index, cmp.Or(f.Glob, "*"), at.Offset, count)
		}
		if err == nil && len(s.Keys) > 0 {
			s.readings, s.sizes, err = private.Of(in.store).Stat(ctx, p.index, s.Keys)
		}
		return s, err
	})
	if err != nil {
		return page, err
	}
	reads := make([]Read, len(s.readings))
	var unchecked []*Read
	for i, r := range s.readings {
		if reads[i] = (Read{Reading: r, AwaitsCommit: p.awaitsCommit(pending, s.Keys[i], &r)}); r.State == l2.Unchecked {
			unchecked = append(unchecked, &reads[i])
		}
	}
	in.checkInputs(ctx, unchecked)
	for i, r := range reads {
		if r.Live() != nil && (f.Tag == "" || slices.Contains(r.Entry.Tags, f.Tag)) {
			page.Entries = append(page.Entries, Listed{s.Keys[i], s.sizes[i], r.Entry})
		}
	}
	if page.Next = (Cursor{p.index, s.Next}); s.Next == 0 {
		page.Next.Partition++
	}
	page.More, page.Incomplete = page.Next.Partition < len(in.parts), s.Incomplete
	return page, nil
}

func (p *partition) members(ctx context.Context, tag string, cursor uint64, count int) (keyspace.Members, error) {
	return p.in.space.Members(ctx, p.index, tag, cursor, count, p.in.RedisTime(p.index, p.in.Clock.Now()))
}

// Indexed counts the unexpired rows of a tag's index, in logarithmic time. Rows
// outlive keys that are invalidated by name.
func (in *Instance) Indexed(ctx context.Context, tag string) (total int, err error) {
	for _, p := range in.parts {
		m, err := withBreaker(ctx, p, func(ctx context.Context) (keyspace.Members, error) { return p.members(ctx, tag, 0, 1) })
		if err != nil {
			return 0, err
		}
		total += m.Rows
	}
	return total, nil
}

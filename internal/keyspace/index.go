package keyspace

import (
	"context"
	"strings"
)

// A tag's index in one partition is a sorted set of keys, scored by when they expire.
// Each write to it prunes expired rows, and invalidating the tag unlinks it. A row may
// outlive its entry, so callers check the entries.

// Members is one step through a tag's index.
type Members struct {
	// Keys may come again in another step.
	Keys []string
	// Next is the next step's cursor, or zero at the end.
	Next uint64
	// Rows counts the whole index's unexpired rows.
	Rows int
	// Incomplete is set if Redis has evicted rows whose entries may still be alive.
	Incomplete bool
}

// Members returns about count keys of a tag's index, from cursor on. now is in Unix
// milliseconds on Redis's clock.
func (s *Space) Members(ctx context.Context, partition int, tag string, cursor uint64, count int, now int64) (Members, error) {
	p := s.Partitions[partition]
	reply, err := s.Run(ctx, Invocation{membersScript, p.AppendTagKeys(p.Keys(2), []string{tag}), []any{cursor, count, now}})
	if err != nil {
		return Members{}, err
	} else if len(reply) < 3 {
		return Members{}, Unexpected(reply)
	}
	f := Fields{Rest: strings.Join(reply[:3], " ")}
	m := Members{Keys: reply[3:], Next: f.Number(10), Rows: int(f.Number(10)), Incomplete: f.Number(10) == 1}
	if f.Bad {
		return Members{}, Unexpected(reply)
	}
	return m, nil
}

// Redis tells nobody when it evicts an entry, so its rows would stay for its TTL and
// crowd out other entries. Once for TidyEvery rows that are written, an index is
// probed and, if that finds a row without an entry, swept. The sweeps keep up with
// the writes when about TidyEvery in sweepRows are such rows.
const (
	TidyEvery = 32
	probeRows = 16
	sweepRows = 256
)

// Tidy expires some of the rows whose entries are gone, in the indexes of some tags.
// It takes up to three round trips, since a script must be told which keys it reads.
// It reports whether it met any such row.
func (s *Space) Tidy(ctx context.Context, partition int, tags []string) (met bool, failure error) {
	type index struct {
		tag    string
		sample []string
	}
	p, open := s.Partitions[partition], make([]index, len(tags))
	for i, tag := range tags {
		open[i].tag = tag
	}
	for _, rows := range []int{probeRows, sweepRows, 0} {
		calls := make([]Invocation, len(open))
		for i, x := range open {
			keys, args := append(p.Keys(1+len(x.sample)), p.members(x.tag)), []any{rows, s.Options.Random() >> 32}
			for _, key := range x.sample {
				keys, args = append(keys, p.Entry(key)), append(args, key)
			}
			calls[i] = Invocation{tidyScript, keys, args}
		}
		replies, err := s.Send(ctx, calls)
		if err != nil {
			return met, err
		}
		sampled := open[:0]
		for i, r := range replies {
			if r.err != nil {
				failure = r.err
			} else if len(r.fields) > 0 {
				sampled = append(sampled, index{open[i].tag, r.fields})
			}
		}
		if open = sampled; len(open) == 0 {
			break
		}
		met = met || rows == sweepRows
	}
	return met, failure
}

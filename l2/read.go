package l2

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/tagindex"
)

// State says whether a key holds a live entry, and if not, why.
type State uint8

// The states of a key.
const (
	Missing State = iota
	Live
	// Unreadable entries are damaged or in a newer format.
	Unreadable
	// OtherEpoch entries are from before a flush, an eviction of the head or a failover.
	OtherEpoch
	NamespaceCleared
	// CacheCleared and TagInvalidated also cover a stamp that was evicted.
	CacheCleared
	TagInvalidated
	// Unchecked entries are derived, and alive by their own names. [Reading.Settle]
	// makes them Live or InputInvalidated.
	Unchecked
	InputInvalidated
)

// Query asks for one entry.
type Query struct {
	Key string
	// Tags are those that the entry probably carries. If they cover its tags,
	// the read takes one round trip instead of two.
	Tags []string
}

// Reading is what a key held at the head's position. Age is the caller's to judge.
type Reading struct {
	Head  Head
	State State
	// Entry is meaningful if the state is Live, and for inspection otherwise.
	Entry Entry
	// Culprit is the tag that killed the entry.
	Culprit string
	// Input is the input that killed or expired it.
	Input Name
}

// Seen returns the write number of whatever the key held in the head's epoch,
// dead or alive, or zero.
func (r *Reading) Seen() uint64 {
	if r.Entry.Version.Epoch != r.Head.Epoch {
		return 0
	}
	return r.Entry.Version.Write
}

// Read reads keys that are all in one partition, with one MGET, and a second
// for the stamps of tags that the queries did not name.
func (s *Store) Read(ctx context.Context, partition int, queries ...Query) ([]Reading, error) {
	p := s.parts[partition]
	// A proxy may split the MGET into GETs. An entry that is read after the head is no
	// older than it. One read before could have been invalidated in between.
	m := mget{p: p, args: append(make([]string, 0, len(queries)+2), p.head())}
	for _, q := range queries {
		m.args = append(m.args, p.entry(q.Key))
	}
	return s.judge(ctx, &m, queries)
}

// judge fetches what m lacks of the head and the entries, which are its first keys,
// and holds the entries against the head and their stamps.
func (s *Store) judge(ctx context.Context, m *mget, queries []Query) ([]Reading, error) {
	for _, q := range queries {
		cache, _ := coherence.SplitKey(q.Key)
		m.want(Name{CacheName, cache})
		for _, tag := range q.Tags {
			m.want(Name{TagName, tag})
		}
	}
	if err := m.fetch(ctx, s); err != nil {
		return nil, err
	}

	head := parseHead(m.p.index, m.values[0])
	readings := make([]Reading, len(queries))
	for i, q := range queries {
		r := &readings[i]
		r.parse(head, m.values[1+i])
		cache, _ := coherence.SplitKey(q.Key)
		if r.State == Live && r.apply(m.stamp(Name{CacheName, cache})) == coherence.Dead {
			r.State = CacheCleared
		}
		if r.State == Live {
			for _, tag := range r.Entry.Tags {
				m.want(Name{TagName, tag})
			}
		}
	}
	// A stamp read later than its entry is fine: if it vouches for the entry now, it
	// did then. But only in the same history, which a failover in between may end.
	later := head
	if len(m.args) > len(m.values) {
		m.args = append(m.args, m.p.head())
		if err := m.fetch(ctx, s); err != nil {
			return nil, err
		}
		later = parseHead(m.p.index, m.values[len(m.values)-1])
	}
	for i := range readings {
		r := &readings[i]
		if r.State == Live && (later.Epoch != head.Epoch || later.Seq < head.Seq) {
			r.State, r.Head = OtherEpoch, later
		}
		for _, tag := range r.Entry.Tags {
			if r.State == Live && r.apply(m.stamp(Name{TagName, tag})) == coherence.Dead {
				r.State, r.Culprit = TagInvalidated, tag
			}
		}
		if r.State == Live && len(r.Entry.Inputs) > 0 {
			r.State = Unchecked
		}
	}
	return readings, nil
}

func (r *Reading) parse(head Head, raw string) {
	r.Head = head
	if raw == "" {
		return
	}
	e, ok := parseHeader(raw)
	if !ok {
		r.State = Unreadable
		return
	}
	switch r.Entry = e; {
	case !r.Entry.parseBody(raw[headerBytes:]):
		r.State = Unreadable
	case head.Epoch == 0 || e.Version.Epoch != head.Epoch: // Guard 1.
		r.State = OtherEpoch
	case e.Seq < head.Cleared:
		r.State = NamespaceCleared
	default:
		r.State = Live
	}
}

func (r *Reading) apply(stamp tagindex.Stamp) coherence.Verdict {
	verdict := stamp.Judge(r.Head.Epoch, r.Entry.Seq)
	if verdict == coherence.Expired {
		r.Entry.Expired, r.Entry.Fresh = true, min(r.Entry.Fresh, stamp.SoftAt)
	}
	return verdict
}

// mget gathers keys, each stamp once, and fetches those that are new.
type mget struct {
	p      *partition
	args   []string
	values []string
	stamps map[Name]int
}

func (m *mget) want(n Name) {
	if _, ok := m.stamps[n]; ok {
		return
	}
	if m.stamps == nil {
		m.stamps = make(map[Name]int)
	}
	m.stamps[n] = len(m.args)
	m.args = append(m.args, m.p.stampOf(n))
}

func (m *mget) stamp(n Name) tagindex.Stamp { return tagindex.ParseStamp(m.values[m.stamps[n]]) }

func (m *mget) fetch(ctx context.Context, s *Store) error {
	keys := m.args[len(m.values):]
	if len(keys) == 0 {
		return nil
	}
	replies, err := send(ctx, s.rdb, redis.NewSliceCmd(ctx, m.p.route("mget", keys)...)).Result()
	if err == nil && len(replies) != len(keys) {
		err = fmt.Errorf("%d replies for %d keys", len(replies), len(keys))
	}
	if err != nil {
		return fmt.Errorf("read entries: %w", s.probe(ctx, m.p.head(), err))
	}
	for _, reply := range replies {
		value, _ := reply.(string)
		m.values = append(m.values, value)
	}
	return nil
}

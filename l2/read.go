package l2

import (
	"context"
	"slices"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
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
	// Unchecked entries were derived from others by package knell, which alone
	// can tell whether they are Live or InputInvalidated.
	Unchecked
	InputInvalidated
)

// Query asks for one entry.
type Query struct {
	// Key is a full key. Whatever precedes its first colon is its cache.
	Key string
	// Tags are those that the entry probably carries. If they cover its tags,
	// the read takes one round trip instead of two.
	Tags []string
}

// Reading is what a key held. A Live entry may be past its TTL and in its grace: see [Entry.Fresh].
type Reading struct {
	// Head is the position of the key's partition at the read.
	Head  coherence.Position
	State State
	// Entry is meaningful if the state is Live, and for inspection otherwise.
	Entry Entry
	// Tag is the one that killed the entry, if the state is TagInvalidated.
	Tag string
	privateHead
}

func (r *Reading) check() error {
	if r == nil {
		return limits.Invalidf("reading: it is nil")
	}
	return nil
}

func (r *Reading) write() uint64 { return keyspace.WriteIn(r.Head.Epoch, r.Entry.Version) }

func (r *Reading) setHead(h keyspace.Head) {
	r.Head, r.privateHead = h.Position, private.With(r.privateHead, h)
}

// Get is [Store.Read] for one key.
func (s *Store) Get(ctx context.Context, key string) (*Reading, error) {
	readings, err := s.Read(ctx, Query{Key: key})
	if err != nil {
		return nil, err
	}
	return &readings[0], nil
}

// partitionOfAll checks some queries, of which there is at least one, and returns their partition.
func (s *Store) partitionOfAll(queries []Query) (*keyspace.Partition, error) {
	for _, q := range queries {
		if err := s.check(func() error { return limits.CheckKey(q.Key) }); err != nil {
			return nil, err
		}
	}
	p := s.space().PartitionOf(queries[0].Key)
	for _, q := range queries[1:] {
		if s.space().PartitionOf(q.Key) != p {
			return nil, limits.Invalidf("keys %.40q and %.40q: they are in different partitions", queries[0].Key, q.Key)
		}
	}
	return p, nil
}

// Read reads keys with one MGET, and a second for the stamps of tags that the queries
// did not name. They must all be in one partition: see [coherence.PartitionOf]. If that
// has no head, Read starts an epoch, so that the readings are good for a fill or a write.
func (s *Store) Read(ctx context.Context, queries ...Query) ([]Reading, error) {
	if len(queries) == 0 {
		return nil, nil
	}
	p, err := s.partitionOfAll(queries)
	if err != nil {
		return nil, err
	}
	readings, err := private.Of(s).read(ctx, p, queries)
	if !s.lone || !slices.ContainsFunc(readings, func(r Reading) bool { return r.Head.Epoch == 0 }) {
		return readings, err
	}
	if err := s.startEpoch(ctx, p.Index); err != nil {
		return nil, err
	}
	return private.Of(s).read(ctx, p, queries)
}

func (c calls) read(ctx context.Context, p *keyspace.Partition, queries []Query) ([]Reading, error) {
	// A proxy may split the MGET into GETs. An entry that is read after the head is no
	// older than it. One read before could have been invalidated in between.
	m := keyspace.MGet{Partition: p, Keys: append(make([]string, 0, len(queries)+2), p.Head())}
	for _, q := range queries {
		m.Keys = append(m.Keys, p.Entry(q.Key))
	}
	return c.judge(ctx, &m, queries)
}

// judge fetches what m lacks of the head and the entries, which are its first keys,
// and holds the entries against the head and their stamps.
func (c calls) judge(ctx context.Context, m *keyspace.MGet, queries []Query) ([]Reading, error) {
	for _, q := range queries {
		m.Want(cacheOf(q.Key))
		for _, tag := range q.Tags {
			m.Want(tagName(tag))
		}
	}
	if err := m.Fetch(ctx, c.Space); err != nil {
		return nil, err
	}

	head := keyspace.ParseHead(m.Partition.Index, m.Values[0])
	readings := make([]Reading, len(queries))
	for i, q := range queries {
		r := &readings[i]
		r.parse(head, m.Values[1+i])
		if r.State == Live && r.apply(m.Stamp(cacheOf(q.Key))) == coherence.Dead {
			r.State = CacheCleared
		}
		if r.State == Live {
			for _, tag := range r.Entry.Tags {
				m.Want(tagName(tag))
			}
		}
	}
	// A stamp read later than its entry is fine: if the entry is alive by it now, it
	// was then. But only in the same history, which a failover in between may end.
	later := head
	if len(m.Keys) > len(m.Values) {
		m.Keys = append(m.Keys, m.Partition.Head())
		if err := m.Fetch(ctx, c.Space); err != nil {
			return nil, err
		}
		later = keyspace.ParseHead(m.Partition.Index, m.Values[len(m.Values)-1])
	}
	for i := range readings {
		r := &readings[i]
		if r.State == Live && (later.Epoch != head.Epoch || later.Seq < head.Seq) {
			r.State = OtherEpoch
			r.setHead(later)
		}
		for _, tag := range r.Entry.Tags {
			if r.State == Live && r.apply(m.Stamp(tagName(tag))) == coherence.Dead {
				r.State, r.Tag = TagInvalidated, tag
			}
		}
		if r.State == Live && len(private.Of(&r.Entry).Inputs) > 0 {
			r.State = Unchecked
		}
	}
	return readings, nil
}

func cacheOf(key string) keyspace.Name {
	cache, _ := coherence.SplitKey(key)
	return keyspace.Name{Kind: keyspace.CacheName, Text: cache}
}

func tagName(tag string) keyspace.Name { return keyspace.Name{Kind: keyspace.TagName, Text: tag} }

func (r *Reading) parse(head keyspace.Head, raw string) {
	r.setHead(head)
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

package keyspace

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/tagindex"
)

// MGet gathers keys of one partition, each stamp once, and fetches those that are new.
type MGet struct {
	Partition *Partition
	// Values has those of the Keys that have been fetched.
	Keys, Values []string
	stamps       map[Name]int
}

// Want adds the key of a stamp.
func (m *MGet) Want(n Name) {
	if _, ok := m.stamps[n]; ok {
		return
	}
	if m.stamps == nil {
		m.stamps = make(map[Name]int)
	}
	m.stamps[n] = len(m.Keys)
	m.Keys = append(m.Keys, m.Partition.stampOf(n))
}

// Stamp returns a stamp that was wanted and fetched.
func (m *MGet) Stamp(n Name) tagindex.Stamp { return tagindex.ParseStamp(m.Values[m.stamps[n]]) }

// Fetch reads the keys that have no value yet.
func (m *MGet) Fetch(ctx context.Context, s *Space) error {
	keys := m.Keys[len(m.Values):]
	if len(keys) == 0 {
		return nil
	}
	replies, err := Process(ctx, s.Client, redis.NewSliceCmd(ctx, m.Partition.Route("mget", keys)...)).Result()
	if err == nil && len(replies) != len(keys) {
		err = fmt.Errorf("%d replies for %d keys", len(replies), len(keys))
	}
	if err != nil {
		return fmt.Errorf("read entries: %w", s.Probe(ctx, m.Partition.Head(), err))
	}
	for _, reply := range replies {
		value, _ := reply.(string)
		m.Values = append(m.Values, value)
	}
	return nil
}

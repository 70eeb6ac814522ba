package l2

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
)

// Most entries' tags and inputs end within shortPrefix bytes, and all within longPrefix.
const (
	shortPrefix = 2 << 10
	longPrefix  = limits.MaxTags*(limits.MaxTagBytes+2) + limits.MaxSharedInputBytes + 32*coherence.MaxPartitions + 16<<10
)

// Stat reads entries of one partition without their values, and returns the
// sizes of those instead. It is not atomic, and so is only for listing.
func (c calls) Stat(ctx context.Context, partition int, keys []string) (readings []Reading, sizes []int, err error) {
	p, queries := c.Space.Partitions[partition], make([]Query, len(keys))
	m := keyspace.MGet{Partition: p, Keys: []string{p.Head()}}
	prefix := func(to keyspace.Processor, key string, last int) *redis.StringCmd {
		return keyspace.Process(ctx, to, redis.NewStringCmd(ctx, p.Route("getrange", []string{key}, 0, last)...))
	}
	prefixes, lengths := make([]*redis.StringCmd, len(keys)), make([]*redis.IntCmd, len(keys))
	pipe := c.Space.Client.Pipeline()
	head := prefix(pipe, p.Head(), -1) // Unlike GET, this does not fail the pipeline if there is none.
	for i, key := range keys {
		queries[i].Key, m.Keys = key, append(m.Keys, p.Entry(key))
		prefixes[i] = prefix(pipe, m.Keys[1+i], shortPrefix-1)
		lengths[i] = keyspace.Process(ctx, pipe, redis.NewIntCmd(ctx, p.Route("strlen", m.Keys[1+i:])...))
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, nil, fmt.Errorf("read entries: %w", err)
	}
	m.Values = []string{head.Val()}
	for i, short := range prefixes {
		raw := short.Val()
		if len(raw) == shortPrefix && !new(Entry).parseBody(raw[headerBytes:]) {
			if raw, err = prefix(c.Space.Client, m.Keys[1+i], longPrefix).Result(); err != nil {
				return nil, nil, fmt.Errorf("read entry: %w", err)
			}
		}
		m.Values = append(m.Values, raw)
	}
	if readings, err = c.judge(ctx, &m, queries); err != nil {
		return nil, nil, err
	}
	for i := range readings {
		e := &readings[i].Entry
		sizes, e.Value = append(sizes, max(int(lengths[i].Val())-len(m.Values[1+i])+len(e.Value), 0)), nil
	}
	return readings, sizes, nil
}

package keyspace

import (
	"context"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Scan takes one SCAN step over a partition's entries, dead or alive, whose keys
// match a Redis glob. The next cursor is zero at the end.
func (s *Space) Scan(ctx context.Context, partition int, glob string, cursor uint64, count int) (keys []string, next uint64, err error) {
	p := s.Partitions[partition]
	node, err := s.primary(ctx, p)
	if err != nil {
		return nil, 0, err
	}
	keys, next, err = node.Scan(ctx, cursor, p.Entry(glob), int64(count)).Result()
	if err != nil {
		return nil, 0, fmt.Errorf("scan entries: %w", err)
	}
	for i, key := range keys {
		keys[i] = strings.ReplaceAll(strings.TrimPrefix(key, p.Entry("")), escapedBrace, "}")
	}
	return keys, next, nil
}

// Destroy removes every key of a namespace, its recorded settings included.
func Destroy(ctx context.Context, rdb redis.UniversalClient, namespace string) error {
	sweep := func(ctx context.Context, node redis.Cmdable) error {
		for cursor := uint64(0); ; {
			keys, next, err := node.Scan(ctx, cursor, namespacePrefix(namespace)+"*", 1000).Result()
			if err != nil {
				return err
			}
			pipe := node.Pipeline()
			for _, key := range keys {
				pipe.Unlink(ctx, key)
			}
			if _, err := pipe.Exec(ctx); err != nil || next == 0 {
				return err
			}
			cursor = next
		}
	}
	var err error
	if cluster, ok := unwrap(rdb).(*redis.ClusterClient); ok {
		err = cluster.ForEachMaster(ctx, func(ctx context.Context, node *redis.Client) error { return sweep(ctx, node) })
	} else {
		err = sweep(ctx, rdb)
	}
	if err != nil {
		return fmt.Errorf("remove the namespace's keys: %w", err)
	}
	return nil
}

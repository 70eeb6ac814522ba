package tagindex

import (
	"context"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// Members is a tag's index in one partition: a sorted set of keys, scored by
// when they expire. Each write to it prunes expired members, and invalidating
// the tag unlinks it. A key that was invalidated by name stays until it would
// have expired, so callers check members against their entries.
type Members struct {
	Redis redis.Cmdable
	// Key is the name of the sorted set.
	Key string
}

// Scan returns about count members from cursor on, and the next cursor, which
// is zero at the end. A member may appear twice.
func (m Members) Scan(ctx context.Context, cursor uint64, count int) (keys []string, next uint64, err error) {
	pairs, next, err := m.Redis.ZScan(ctx, m.Key, cursor, "", int64(count)).Result()
	if err != nil {
		return nil, 0, fmt.Errorf("scan tag members: %w", err)
	}
	for i := 0; i < len(pairs); i += 2 {
		keys = append(keys, pairs[i])
	}
	return keys, next, nil
}

// Count returns how many members expire after now, given in Unix milliseconds
// on Redis's clock. It takes logarithmic time.
func (m Members) Count(ctx context.Context, now int64) (int, error) {
	n, err := m.Redis.ZCount(ctx, m.Key, "("+strconv.FormatInt(now, 10), "+inf").Result()
	if err != nil {
		return 0, fmt.Errorf("count tag members: %w", err)
	}
	return int(n), nil
}

package scenarios

import (
	"context"
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
)

func withPartitions(n int) setup { return withConfig(func(cfg *knell.Config) { cfg.Partitions = n }) }

// eachPartitionCount runs a test once for each count, with the setup for it.
func eachPartitionCount(t *testing.T, counts []int, test func(*testing.T, setup)) {
	for _, n := range counts {
		t.Run(fmt.Sprint("partitions=", n), func(t *testing.T) { test(t, withPartitions(n)) })
	}
}

// beforeRedis calls see with each command that an instance is about to send.
// Unlike a trap, it sees pipelined commands too.
func beforeRedis(see func(redis.Cmder)) setup {
	return withConfig(func(cfg *knell.Config) { cfg.Redis.AddHook(commandHook(see)) })
}

type commandHook func(redis.Cmder)

func (commandHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (see commandHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		see(cmd)
		return next(ctx, cmd)
	}
}

func (see commandHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			see(cmd)
		}
		return next(ctx, cmds)
	}
}

// ownTag is the tag that only the given key carries.
func ownTag(key int) string { return fmt.Sprint("own:", key) }

// warm loads the keys below count as "old", each with its own tag.
func (f *fleet) warm(n *node, count int) {
	f.t.Helper()
	for key := range count {
		f.db.put(key, "old", ownTag(key))
		n.expect(key, "old")
	}
}

func atMost[T int | int64 | uint64](t *testing.T, what string, got, limit T) {
	t.Helper()
	if got > limit {
		t.Fatalf("%s: got %d, want at most %d", what, got, limit)
	}
}

// expectAll reads the keys below count in one call.
func (n *node) expectAll(count int, value string) {
	n.t.Helper()
	keys := make([]int, count)
	for key := range keys {
		keys[key] = key
	}
	values, err := n.GetMany(n.ctx, keys...)
	must(n.t, err)
	for key := range keys {
		equal(n.t, fmt.Sprint("key ", key), values[key], value)
	}
}

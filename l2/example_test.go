package l2_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/l2"
)

// A versioned store by itself: a tombstone refuses a slow load, and of two writers who read the same version, one wins.
func Example() {
	ctx := context.Background()
	server := must(embedded.StartRedis(ctx, embedded.RedisConfig{}))
	defer func() { _ = server.Close() }()
	rdb := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer func() { _ = rdb.Close() }()

	store := l2.New(rdb, l2.Options{Namespace: "stock", Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second}})
	must(store.Renew(ctx, l2.Renewal{})) // This makes the partition's head.
	const key = "count:kettle"
	read := func() *l2.Reading { return &must(store.Read(ctx, 0, l2.Query{Key: key}))[0] }
	record := func(value string) *l2.Record { return &l2.Record{Value: []byte(value), TTL: time.Minute} }

	beforeLoad := read()
	must(store.Invalidate(ctx, l2.Known{}, l2.Invalidation{Change: coherence.Change{Keys: []string{key}}}))
	fill := store.Fill(key, store.NewID(), beforeLoad.Head.Claim(), record("old"))
	replies := must(store.Send(ctx, []l2.Invocation{fill.Invocation}))
	fmt.Println("the slow load:", must(fill.Result(replies[0])).Status)

	seen := read()
	for _, value := range []string{"7", "8"} {
		commit := must(store.Set(ctx, l2.Known{}, l2.Write{Key: key, Record: record(value), Since: seen.Head.Position, Seen: seen}))
		fmt.Printf("writing %s: %s\n", value, commit.Status)
	}
	fmt.Printf("stored: %s\n", read().Entry.Value)
	// Output:
	// the slow load: refused
	// writing 7: committed
	// writing 8: conflict
	// stored: 7
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return v
}

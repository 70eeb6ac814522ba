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

// A tombstone refuses a slow load, and of two writers who read the same version, one wins.
func Example() {
	ctx := context.Background()
	addr, stop := startRedis()
	defer stop()
	rdb := redis.NewClient(&redis.Options{Addr: addr})
	defer func() { _ = rdb.Close() }()
	store := must(l2.Open(ctx, rdb, l2.Options{Namespace: "stock"}))
	const key = "count:kettle"
	record := func(value string) *l2.Record { return &l2.Record{Value: []byte(value), TTL: time.Minute} }

	// A reader misses and loads 5. Before it stores that, the count changes.
	miss := must(store.Get(ctx, key))
	if err := store.Invalidate(ctx, coherence.Change{Keys: []string{key}}); err != nil {
		log.Panic(err)
	}
	fmt.Println("the slow load:", must(store.Fill(ctx, key, miss, record("5"))).Status)

	miss = must(store.Get(ctx, key))
	fmt.Println("the next load:", must(store.Fill(ctx, key, miss, record("6"))).Status)

	seen := must(store.Get(ctx, key))
	for _, value := range []string{"7", "8"} {
		commit := must(store.Set(ctx, l2.Write{Key: key, Record: record(value), Seen: seen}))
		fmt.Printf("writing %s over %s: %s\n", value, seen.Entry.Value, commit.Status)
	}
	if now := must(store.Get(ctx, key)); now.State == l2.Live {
		fmt.Printf("stored: %s\n", now.Entry.Value)
	}
	// Output:
	// the slow load: refused
	// the next load: stored
	// writing 7 over 6: committed
	// writing 8 over 6: conflict
	// stored: 7
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return v
}

// startRedis stands in for your own server.
func startRedis() (addr string, stop func()) {
	server := must(embedded.StartRedis(context.Background(), embedded.RedisConfig{}))
	return server.Addr(), func() { _ = server.Close() }
}

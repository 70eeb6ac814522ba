package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
)

// loadingCache returns a cache with the default fill lock, whose loader takes no time.
func loadingCache(client *knell.Client, name string, tags func(id int) []string) *knell.Cache[int, string] {
	return get(knell.New(client, name, knell.Options[int, string]{
		TTL: time.Hour, MaxEntries: keyCount, Codec: codec.Raw[string](),
		Load: func(ctx context.Context, id int) (string, error) {
			knell.Tag(ctx, tags(id)...)
			return value, nil
		},
	}))
}

func noTags(int) []string { return nil }

// threeTags are one of the entry's own, and two that it shares with a hundredth and a tenth of all.
func threeTags(id int) []string {
	return []string{"item:" + strconv.Itoa(id), "brand:" + strconv.Itoa(id%100), "shop:" + strconv.Itoa(id%10)}
}

func setAside(ctx context.Context, rdb *redis.Client, id int) error {
	return rdb.Set(ctx, "product:"+strconv.Itoa(id), value, time.Hour).Err()
}

// misses reads keys that nobody has asked for yet.
func misses(l *lab) error {
	client, lean, rdb := l.open(knell.Config{Namespace: "shop"}), l.open(knell.Config{Namespace: "lean", NoTagIndex: true}), l.redisClient()
	caches := []*knell.Cache[int, string]{
		loadingCache(client, "plain", noTags), loadingCache(client, "tagged", threeTags), loadingCache(lean, "tagged", threeTags),
	}
	var next atomic.Int64
	read := func(c *knell.Cache[int, string]) func(int) error {
		return func(int) error { return nonEmpty(c.Get(l.ctx, int(next.Add(1)))) }
	}
	aside := func(int) error {
		id := int(next.Add(1))
		if err := rdb.Get(l.ctx, "product:"+strconv.Itoa(id)).Err(); !errors.Is(err, redis.Nil) {
			return errors.Join(errors.New("GET did not miss a new key"), err)
		}
		return setAside(l.ctx, rdb, id)
	}

	const peer = "go-redis GET, SET"
	s := l.compare(l.rated(64, aside), l.rated(64, read(caches[0])), l.rated(64, read(caches[1])), l.rated(64, read(caches[2])))
	l.report.add(row{"Miss and fill, 64 goroutines", peer, perSecond, s[1].median(), s[0].median(), 1.2})
	l.report.add(row{"Miss and fill, 64 goroutines, 3 tags", peer, perSecond, s[2].median(), s[0].median(), 0.8})
	l.report.add(row{"Miss and fill, 64 goroutines, 3 tags, NoTagIndex", peer, perSecond, s[3].median(), s[0].median(), 0})
	s = l.compare(l.timed(1, 1, aside), l.timed(1, 1, read(caches[0])))
	l.report.add(row{"Miss and fill, 1 goroutine", peer, duration, s[1].median(), s[0].median(), 2.5})

	// One key for each load, and for each SET of the peer's, shows that the fills were stored.
	stored := int64(0)
	for _, pattern := range []string{"knell:*:e:*", "product:*"} {
		for range rdb.Scan(l.ctx, 0, pattern, 10_000).Iterator().Vals(l.ctx) {
			stored++
		}
	}
	return mostly("stored in Redis", stored, next.Load())
}

var (
	size       = unit{format: func(v float64) string { return fmt.Sprintf("%.0f bytes", v) }}
	usedMemory = regexp.MustCompile(`used_memory:(\d+)`)
)

// redisMemory compares how much Redis grows for each entry, from empty.
func redisMemory(l *lab) error {
	const entries = 50_000
	rdb := l.redisClient()
	used := func() float64 {
		return get(strconv.ParseFloat(usedMemory.FindStringSubmatch(get(rdb.Info(l.ctx, "memory").Result()))[1], 64))
	}
	growth := func(store func(id int) error) float64 {
		before := used()
		for id := range entries {
			check(store(100_000 + id))
		}
		defer func() { check(rdb.FlushAll(l.ctx).Err()) }()
		return (used() - before) / entries
	}
	cached := func(cfg knell.Config, tags func(int) []string) float64 {
		client := l.open(cfg)
		defer func() { check(client.Close()) }()
		c := loadingCache(client, "product", tags)
		var ids []int
		return growth(func(id int) (err error) {
			if ids = append(ids, id); len(ids) == 500 {
				_, err = c.GetMany(l.ctx, slices.Clone(ids)...)
				ids = ids[:0]
			}
			return err
		})
	}
	plain := growth(func(id int) error { return setAside(l.ctx, rdb, id) })
	const work, peer = "Redis memory of 256 bytes", "SET with a TTL"
	l.report.add(row{work, peer, size, cached(knell.Config{Namespace: "bare"}, noTags), plain, 0})
	l.report.add(row{work + ", 3 tags", peer, size, cached(knell.Config{Namespace: "shop"}, threeTags), plain, 1.8})
	l.report.add(row{work + ", 3 tags, NoTagIndex", peer, size, cached(knell.Config{Namespace: "lean", NoTagIndex: true}, threeTags), plain, 1.8})
	return nil
}

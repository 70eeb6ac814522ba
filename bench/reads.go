package main

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
)

const keyCount = 10_000

var (
	value    = strings.Repeat("v", 256)
	errEmpty = errors.New("a read came back empty")
)

// keys is a set of keys, and an order in which to read them, whose length is a power of two.
type keys struct {
	names []string
	order []int32
}

func zipf(n int) keys {
	k := keys{make([]string, n), make([]int32, max(1<<18, 1<<bits.Len(uint(2*n))))}
	for i := range k.names {
		k.names[i] = "key-" + strconv.Itoa(i)
	}
	z := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, uint64(n-1))
	for i := range k.order {
		k.order[i] = int32(z.Uint64())
	}
	return k
}

func (k keys) id(i int) int      { return int(k.order[i&(len(k.order)-1)]) }
func (k keys) name(i int) string { return k.names[k.id(i)] }

// filled returns a cache that has loaded the keys. Each entry has the given
// number of tags, and each tag a hundredth of the entries.
func filled(l *lab, client *knell.Client, name string, k keys, tags, maxEntries int) *knell.Cache[string, string] {
	return loadAll(l, client, name, k, tags, knell.Options[string, string]{MaxEntries: maxEntries})
}

func loadAll(l *lab, client *knell.Client, name string, k keys, tags int, opts knell.Options[string, string]) *knell.Cache[string, string] {
	opts.TTL, opts.Codec = time.Hour, codec.Raw[string]()
	opts.LoadMany = func(ctx context.Context, names []string) (map[string]string, error) {
		values := make(map[string]string, len(names))
		for _, name := range names {
			values[name] = value
			for tag := range tags {
				knell.TagKey(ctx, name, fmt.Sprint(tag, ":", rand.N(100)))
			}
		}
		return values, nil
	}
	c := get(knell.New(client, name, opts))
	for names := range slices.Chunk(k.names, 500) {
		get(c.GetMany(l.ctx, names...))
	}
	return c
}

func nonEmpty(v string, err error) error {
	if err == nil && v == "" {
		return errEmpty
	}
	return err
}

func l2Hits(l *lab) error {
	// With room for one entry, and keys read in a cycle, L1 always misses. Each
	// read still pays for putting its value there.
	k, client, rdb := zipf(keyCount), l.open(knell.Config{Namespace: "l2"}), l.redisClient()
	plain, tagged := filled(l, client, "plain", k, 0, 1), filled(l, client, "tagged", k, 3, 1)
	for _, name := range k.names {
		check(rdb.Set(l.ctx, name, value, 0).Err())
	}
	read := func(c *knell.Cache[string, string]) func(int) error {
		return func(i int) error { return nonEmpty(c.Get(l.ctx, k.names[i%keyCount])) }
	}
	direct := func(i int) error { return nonEmpty(rdb.Get(l.ctx, k.names[i%keyCount]).Result()) }

	s := l.compare(l.rated(64, read(plain)), l.rated(64, read(tagged)), l.rated(64, direct))
	l.report.add(row{"L2 hit, 64 goroutines", "go-redis GET", perSecond, s[0].median(), s[2].median(), 1.3})
	l.report.add(row{"L2 hit, 64 goroutines, 3 tags", "go-redis GET", perSecond, s[1].median(), s[2].median(), 0.8})
	s = l.compare(l.timed(1, 1, read(plain)), l.timed(1, 1, direct))
	l.report.add(row{"L2 hit, 1 goroutine", "go-redis GET", duration, s[0].median(), s[1].median(), 1.5})

	a, b := plain.Stats(), tagged.Stats()
	return mostly("L2 hits", a.L2Hits+b.L2Hits, a.L1Hits+a.L2Hits+a.Misses+b.L1Hits+b.L2Hits+b.Misses-2*keyCount)
}

// tripCounter counts a Redis client's round trips.
type tripCounter struct{ atomic.Int64 }

func (*tripCounter) DialHook(next redis.DialHook) redis.DialHook { return next }

func (t *tripCounter) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error { t.Add(1); return next(ctx, cmd) }
}

func (t *tripCounter) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error { t.Add(1); return next(ctx, cmds) }
}

func fills(l *lab) error {
	var trips tripCounter
	rdb := l.redisClient()
	rdb.AddHook(&trips)
	client := l.open(knell.Config{Namespace: "fill", Redis: rdb})
	measure := func(work string, c *knell.Cache[int, string], limit float64) {
		var counts samples
		for key := range 501 {
			before := trips.Load()
			get(c.Get(l.ctx, key))
			counts = append(counts, float64(trips.Load()-before))
		}
		slices.Sort(counts) // The median leaves out renewals.
		l.report.count(work, counts.median(), "round trips", limit)
	}
	opts := knell.Options[int, string]{MaxEntries: 1, Load: func(ctx context.Context, _ int) (string, error) {
		knell.Tag(ctx, "tag")
		return value, nil
	}}
	locking := get(knell.New(client, "locking", opts))
	measure("Miss, fill lock and fill", locking, 3)
	opts.FleetWait = -1
	measure("Miss and fill", get(knell.New(client, "lockless", opts)), 2)
	measure("L2 hit, tags learned from the entry", locking, 2)
	return nil
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

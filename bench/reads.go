package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	rediscache "github.com/go-redis/cache/v9"
	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
)

const (
	keyCount  = 10_000
	hitStride = 4096
)

var (
	value    = strings.Repeat("v", 256)
	errEmpty = errors.New("a read came back empty")
)

// keys is a set of keys, and an order in which to read them.
type keys struct {
	names []string
	order []int32
}

func zipf(n int) keys {
	k := keys{make([]string, n), make([]int32, 1<<18)}
	for i := range k.names {
		k.names[i] = "key-" + strconv.Itoa(i)
	}
	z := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, uint64(n-1))
	for i := range k.order {
		k.order[i] = int32(z.Uint64())
	}
	return k
}

func (k keys) id(i int) int      { return int(k.order[i&(1<<18-1)]) }
func (k keys) name(i int) string { return k.names[k.id(i)] }

// filled returns a cache that has loaded the keys. Each entry has the given
// number of tags, and each tag a hundredth of the entries.
func filled(l *lab, client *knell.Client, name string, k keys, tags, maxEntries int) *knell.Cache[string, string] {
	c := get(knell.New(client, name, knell.Options[string, string]{
		TTL: time.Hour, MaxEntries: maxEntries, Codec: codec.Raw[string](),
		LoadMany: func(ctx context.Context, names []string) (map[string]string, error) {
			values := make(map[string]string, len(names))
			for _, name := range names {
				values[name] = value
				for tag := range tags {
					knell.TagKey(ctx, name, fmt.Sprint(tag, ":", rand.N(100)))
				}
			}
			return values, nil
		},
	}))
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

func (l *lab) knellHit(c *knell.Cache[string, string], k keys) func(int) error {
	return func(i int) error { return nonEmpty(c.Get(l.ctx, k.name(i))) }
}

func (l *lab) otterHit(k keys) func(int) error {
	o := otter.Must(&otter.Options[string, string]{MaximumSize: 10 * len(k.names), ExpiryCalculator: otter.ExpiryWriting[string, string](time.Hour)})
	l.later(func() error { o.StopAllGoroutines(); return nil })
	for _, name := range k.names {
		// knell keeps its own copy of a key, and equal pointers would skip the comparison.
		o.Set(strings.Clone(name), value)
	}
	return func(i int) error {
		v, _ := o.GetIfPresent(k.name(i))
		return nonEmpty(v, nil)
	}
}

func l1Hits(l *lab) error {
	k, client, rdb := zipf(keyCount), l.open(knell.Config{Namespace: "l1"}), l.redisClient()
	plain, tagged := filled(l, client, "plain", k, 0, 10*keyCount), filled(l, client, "tagged", k, 3, 10*keyCount)
	// From half full, otter records reads for its eviction policy. With expiry it always does.
	full := filled(l, client, "full", k, 0, keyCount)
	otterHit := l.otterHit(k)

	tracking := get(rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{l.redis.Addr()}, ForceSingleClient: true}))
	l.later(func() error { tracking.Close(); return nil })
	rueidisHit := func(i int) error {
		return nonEmpty(tracking.DoCache(l.ctx, tracking.B().Get().Key(k.name(i)).Cache(), time.Hour).ToString())
	}
	twoTier := rediscache.New(&rediscache.Options{Redis: rdb, LocalCache: rediscache.NewTinyLFU(10*keyCount, time.Hour), StatsEnabled: true})
	for _, name := range k.names {
		check(rdb.Set(l.ctx, name, value, 0).Err())
	}
	load := func(*rediscache.Item) (any, error) { return value, nil }
	onceHit := func(i int) error {
		var v string
		err := twoTier.Once(&rediscache.Item{Ctx: l.ctx, Key: k.name(i), Value: &v, TTL: time.Hour, Do: load})
		return nonEmpty(v, err)
	}
	for i := range k.order {
		check(errors.Join(rueidisHit(i), onceHit(i)))
	}

	for threads := 1; threads <= 2; threads++ {
		turn := func(op func(int) error) contender { return l.timed(threads, hitStride, op) }
		s := l.compare(turn(l.knellHit(plain, k)), turn(l.knellHit(tagged, k)), turn(otterHit), turn(rueidisHit), turn(onceHit), turn(l.knellHit(full, k)))
		work := "L1 hit, " + []string{"1 thread", "2 threads"}[threads-1]
		l.report.add(row{work, "otter with expiry", duration, s[0].median(), s[2].median(), 1.15})
		l.report.add(row{work + ", 3 tags", "otter with expiry", duration, s[1].median(), s[2].median(), 1.4})
		l.report.add(row{work + ", L1 full", "otter with expiry", duration, s[5].median(), s[2].median(), 0})
		l.report.add(row{work, "rueidis DoCache", duration, s[0].median(), s[3].median(), 0.4})
		l.report.add(row{work, "go-redis/cache Once", duration, s[0].median(), s[4].median(), 0.4})
	}

	ints := get(knell.New(client, "ints", knell.Options[int, string]{}))
	check(ints.Set(l.ctx, 123456, value))
	l.report.count("L1 hit, string key", testing.AllocsPerRun(10_000, func() { get(plain.Get(l.ctx, k.names[0])) }), "allocations", 0)
	l.report.count("L1 hit, integer key", testing.AllocsPerRun(10_000, func() { get(ints.Get(l.ctx, 123456)) }), "allocations", 0)
	return errors.Join(allFromL1(plain), allFromL1(tagged), allFromL1(full))
}

func allFromL1(c *knell.Cache[string, string]) error {
	s := c.Stats()
	return mostly("L1 hits", s.L1Hits, s.L1Hits+s.L2Hits)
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

func memory(l *lab) error {
	const entries, keyAndValue = 200_000, 16
	c := get(knell.New(l.open(knell.Config{Namespace: "memory"}), "c", knell.Options[int64, int64]{
		MaxEntries: entries, LocalOnly: true, Load: func(_ context.Context, key int64) (int64, error) { return key, nil },
	}))
	before := liveHeap()
	for key := range int64(entries) {
		get(c.Get(l.ctx, key))
	}
	held := c.Stats().Entries
	l.report.count("L1 overhead of an untagged entry", (liveHeap()-before)/float64(held)-keyAndValue, "bytes", 200)
	return mostly("kept", c.Stats().Entries, entries)
}

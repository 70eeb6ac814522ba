package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	rediscache "github.com/go-redis/cache/v9"
	"github.com/maypok86/otter/v2"
	"github.com/redis/rueidis"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell"
)

const hitStride = 4096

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
		work := "L1 hit, " + threadCount(threads)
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

// taggedHits times hits on entries with two tags, as a service would make them.
func taggedHits(l *lab) error {
	client := l.open(knell.Config{Namespace: "tagged"})
	request, cancel := requestContext(l.ctx)
	defer cancel()
	for n, size := range []struct {
		entries      int
		name, prefix string
	}{
		{keyCount, "10,000 entries", ""},
		// L1 keeps a key of more than 16 bytes apart from its entry.
		{keyCount, "10,000 keys of 37 to 40 bytes", strings.Repeat("p", 32)},
		{1_000_000, "1,000,000 entries", ""},
	} {
		k := zipf(size.entries)
		for i, name := range k.names {
			k.names[i] = size.prefix + name
		}
		c, otterHit := filledLocally(l, client, fmt.Sprint("c", n), k), l.otterHit(k)
		inRequest := func(i int) error { return nonEmpty(c.Get(request, k.name(i))) }
		for threads := 1; threads <= 2; threads++ {
			turn := func(op func(int) error) contender { return l.timed(threads, hitStride, op) }
			s := l.compare(turn(l.knellHit(c, k)), l.whileLoading(client, turn(inRequest)), turn(otterHit))
			work := fmt.Sprintf("L1 hit, 2 tags, %s, %s", size.name, threadCount(threads))
			l.report.add(row{work, "otter with expiry", duration, s[0].median(), s[2].median(), 1})
			l.report.add(row{work + ", in a request during loads", "otter with expiry", duration, s[1].median(), s[2].median(), 1.2})
		}
		l.whileLoading(client, func() []float64 {
			allocations := testing.AllocsPerRun(10_000, func() { check(inRequest(0)) })
			l.report.count("L1 hit, 2 tags, "+size.name+", in a request during loads", allocations, "allocations", 0)
			return nil
		})()
		if s := c.Stats(); s.Misses != int64(size.entries) {
			return fmt.Errorf("%d keys missed %d times", size.entries, s.Misses)
		}
	}
	return nil
}

func threadCount(n int) string { return []string{"1 thread", "2 threads"}[n-1] }

// filledLocally is filled with two tags and no L2. A hit is the same, and a million fills take less long.
func filledLocally(l *lab, client *knell.Client, name string, k keys) *knell.Cache[string, string] {
	return loadAll(l, client, name, k, 2, knell.Options[string, string]{MaxEntries: 10 * len(k.names), LocalOnly: true})
}

// requestContext adds five layers, as a server and its middleware would.
func requestContext(ctx context.Context) (context.Context, context.CancelFunc) {
	type (
		serverKey struct{}
		traceKey  struct{}
		userKey   struct{}
	)
	ctx, cancel := context.WithCancel(context.WithValue(ctx, serverKey{}, "server"))
	ctx, stop := context.WithTimeout(context.WithValue(ctx, traceKey{}, "trace"), time.Hour)
	return context.WithValue(ctx, userKey{}, "user"), func() { stop(); cancel() }
}

// whileLoading keeps loaders waiting for their source throughout each turn. A hit must
// then search its context, in case it is the read of a loader.
func (l *lab) whileLoading(client *knell.Client, turn contender) contender {
	const loaders = 8
	c := get(knell.New(client, fmt.Sprint("slow", rand.Uint64()), knell.Options[int, int]{LocalOnly: true, LoadTimeout: time.Hour}))
	return func() []float64 {
		var loads errgroup.Group
		started, finish := make(chan struct{}, loaders), make(chan struct{})
		for key := range loaders {
			loads.Go(func() error {
				_, err := c.GetWith(l.ctx, key, func(ctx context.Context, _ int) (int, error) {
					knell.NoStore(ctx)
					started <- struct{}{}
					<-finish
					return 0, nil
				})
				return err
			})
			select {
			case <-started:
			case <-l.ctx.Done():
			}
		}
		got := turn()
		close(finish)
		check(loads.Wait())
		return got
	}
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

package scenarios

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
	"github.com/knell/knell/negcache"
)

func wantText(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got error %v, want one that says %q", err, part)
		}
	}
}

func TestNonsenseConfigIsRefused(t *testing.T) {
	t.Parallel()
	// None of these clients is ever used.
	rdb := redis.NewClient(&redis.Options{})
	replicas := redis.NewClusterClient(&redis.ClusterOptions{ReadOnly: true})
	ring := redis.NewRing(&redis.RingOptions{})
	t.Cleanup(func() { _, _, _ = rdb.Close(), replicas.Close(), ring.Close() })

	for want, cfg := range map[string]knell.Config{
		"namespace: it is empty":     {Redis: rdb},
		"only ASCII letters":         {Namespace: "a.b"},
		"over the limit of 64":       {Namespace: strings.Repeat("n", 65)},
		"MaxStaleness -1s":           {MaxStaleness: -time.Second},
		"the range is 10ms to 24h":   {MaxStaleness: 1000},
		"Partitions 5000":            {Partitions: 5000},
		"Timeout -1s":                {Timeout: -time.Second},
		"WaitReplicas -1":            {WaitReplicas: -1},
		"StreamReplicas 9":           {StreamReplicas: 9},
		"MaxValueBytes -1":           {MaxValueBytes: -1},
		"Redis: it is nil but NATS":  {NATS: &nats.Conn{}, Namespace: "shop"},
		"ReadOnly":                   {Redis: replicas, Namespace: "shop"},
		"Ring":                       {Redis: ring, Namespace: "shop"},
		"Redis client: it is a nil ": {Redis: (*redis.Client)(nil), Namespace: "shop"},
	} {
		_, err := knell.Open(t.Context(), cfg)
		wantText(t, err, want)
		wantErr(t, err, knell.ErrInvalid)
	}
}

func TestNonsenseOptionsAreRefused(t *testing.T) {
	t.Parallel()
	client := lone(t, newTable()).client
	type options = knell.Options[int, string]
	for want, opts := range map[string]options{
		"TTL -1s":               {TTL: -time.Second},
		"StaleIfError":          {StaleIfError: math.MaxInt64},
		"Jitter 1":              {Jitter: 1},
		"Jitter NaN":            {Jitter: math.NaN()},
		"RefreshAhead 1m0s":     {TTL: time.Minute, RefreshAhead: time.Minute},
		"it needs StaleIfError": {SoftTimeout: time.Second},
		"less than LoadTimeout": {SoftTimeout: time.Minute, StaleIfError: time.Hour},
		"MaxEntries -1":         {MaxEntries: -1},
		"MaxBytes -1":           {MaxBytes: -1},
		"MaxLoads -1":           {MaxLoads: -1},
		"MaxRefreshes -1":       {MaxRefreshes: -1},
		"CompressAbove -1":      {CompressAbove: -1},
		"Cooldown":              {Cooldown: negcache.Options{Base: -1}},
	} {
		_, err := knell.New(client, "other", opts)
		wantText(t, err, want)
		wantErr(t, err, knell.ErrInvalid)
	}
	for name, want := range map[string]string{"": "empty", "a:b": "colon", "product": "already"} {
		_, err := knell.New(client, name, options{})
		wantText(t, err, want)
	}
	_, err := knell.New(client, "pairs", knell.Options[[2]int, string]{})
	wantText(t, err, "Key", "[2]int")
	_, err = knell.New(client, "channels", knell.Options[int, chan int]{})
	wantText(t, err, "Codec", "LocalOnly")
}

func TestInputOverTheLimitsIsRefused(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, _ *table, a, _ *node) {
		ctx := a.ctx
		c, err := knell.New(a.client, "c", knell.Options[string, string]{Codec: codec.Raw[string]()})
		must(t, err)
		longest := strings.Repeat("k", 1024-len("c:"))
		tags := make([]string, 1001)
		for i := range tags {
			tags[i] = fmt.Sprint(i, strings.Repeat("t", 253))
		}
		must(t, c.Set(ctx, longest, strings.Repeat("v", 8<<20), knell.WithTags(tags[:1000]...)))

		load := func(tags ...string) error {
			_, err := c.GetWith(ctx, "tagged", func(ctx context.Context, _ string) (string, error) {
				knell.Tag(ctx, tags...)
				return "", nil
			})
			return err
		}
		_, getErr := c.Get(ctx, longest+"k")
		for _, refusal := range []struct {
			err  error
			want string
		}{
			{getErr, "1025 bytes, over the limit of 1024"},
			{c.Invalidate(ctx, "other", longest+"k"), "limit of 1024"},
			{c.Set(ctx, "", ""), "empty"},
			{c.Set(ctx, "\xff", ""), "not UTF-8"},
			{c.Set(ctx, longest, "", knell.WithTags(tags[1000])), "257 bytes, over the limit of 256"},
			{c.Set(ctx, longest, "", knell.WithTags(append(tags[:1000:1000], "x")...)), "1001 on one entry, over the limit of 1000"},
			{c.Set(ctx, longest, "", knell.WithTTL(-1)), "TTL"},
			{c.Set(ctx, longest, strings.Repeat("v", 8<<20+1)), "MaxValueBytes limit of 8388608"},
			{a.client.InvalidateTags(ctx, "other", ""), "tag: it is empty"},
			{load(""), "tag: it is empty"},
		} {
			wantErr(t, refusal.err, knell.ErrInvalid)
			wantText(t, refusal.err, refusal.want)
		}
		members, err := a.client.CountTag(ctx, tags[999])
		must(t, err)
		equal(t, "members of the entry's last tag", members, 1)
		kept, err := c.Get(ctx, longest)
		must(t, err)
		equal(t, "length of the value after the refusals", len(kept), 8<<20)
	})
}

func TestOversizedLoadIsReturnedUncached(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, db *table, a, _ *node) {
		db.put(1, "more than ten bytes")
		a.expect(1, "more than ten bytes", knell.FromLoader)
		a.expect(1, "more than ten bytes", knell.FromLoader)
		equal(t, "oversized", a.Stats().Oversized, 2)
	}, withConfig(func(cfg *knell.Config) { cfg.MaxValueBytes = 10 }))
}

func TestOddCharactersAreOrdinary(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	open := func() (*node, *knell.Cache[string, string]) {
		n := f.join(partitioned)
		c, err := knell.New(n.client, "c", knell.Options[string, string]{})
		must(t, err)
		return n, c
	}
	a, ca := open()
	b, cb := open()
	names := []string{"a b", "a.b", "*", ">", "{a}", "}{", "a:b", "\x00", "\r\n", "é世", `"\`, "!"}
	for _, name := range names {
		must(t, ca.Set(f.ctx, name, name, knell.WithTags(name)))
	}
	for i, name := range names {
		for _, later := range names[i:] {
			got, err := cb.Get(f.ctx, later)
			must(t, err)
			equal(t, "value", got, later)
		}
		if i%2 == 0 {
			must(t, f.publisher().InvalidateTags(f.ctx, name))
		} else {
			must(t, ca.Invalidate(a.ctx, name))
		}
		b.sync()
		_, err := cb.Get(f.ctx, name)
		wantErr(t, err, knell.ErrMiss)
	}
}

func TestKeyTypes(t *testing.T) {
	t.Parallel()
	type sku string
	type point struct{ X, Y int }
	f := newFleet(t)
	a := f.join()
	checkKey(t, f, a, sku("a-1"), nil, "a-1")
	checkKey(t, f, a, int8(-128), nil, "-128")
	checkKey(t, f, a, uint64(math.MaxUint64), nil, "18446744073709551615")
	checkKey(t, f, a, point{1, 2}, func(p point) string { return fmt.Sprint(p.X, "/", p.Y) }, "1/2")
	checkKey(t, f, a, "MiXed", strings.ToLower, "mixed")
}

func checkKey[K comparable](t *testing.T, f *fleet, n *node, key K, format func(K) string, text string) {
	t.Helper()
	name := fmt.Sprintf("%T", key)
	c, err := knell.New(n.client, name, knell.Options[K, int]{Key: format})
	must(t, err)
	must(t, c.Set(f.ctx, key, 1))
	item, err := c.GetItem(f.ctx, key)
	must(t, err)
	equal(t, "source", item.Tier, knell.FromL1)
	equal(t, "keys", fmt.Sprint(slices.Collect(c.Keys())), "["+text+"]")

	must(t, f.publisher().InvalidateKeys(f.ctx, name+":"+text))
	n.sync()
	_, err = c.Get(f.ctx, key)
	wantErr(t, err, knell.ErrMiss)
}

func TestCallsAfterClose(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, db *table, a, _ *node) {
		db.put(1, "cached")
		a.expect(1, "cached")
		g := db.hold(t, 2)
		running := a.start(2)
		g.await()
		closed := make(chan error, 1)
		go func() { closed <- a.client.Close() }()
		_, err := running.wait()
		wantErr(t, err, knell.ErrClosed)
		g.open()
		must(t, <-closed)
		must(t, a.client.Close())

		ctx := a.ctx
		for _, err := range []error{
			second(a.Get(ctx, 1)), second(a.GetItem(ctx, 1)), second(a.GetMany(ctx, 1)), second(a.Peek(ctx, 1)),
			second(a.GetWith(ctx, 1, db.load)), second(a.Touch(ctx, 1, 0)), second(a.CompareAndSet(ctx, 1, knell.Version{}, "")),
			a.Set(ctx, 1, ""), a.CompareAndDelete(ctx, 1, knell.Version{}), a.Invalidate(ctx, 1), a.Expire(ctx, 1), a.Clear(ctx),
			a.Resize(1, 0), a.client.InvalidateTags(ctx, "t"), a.client.ExpireTags(ctx, "t"), a.client.Clear(ctx),
			a.client.Sync(ctx), second(a.client.CountTag(ctx, "t")), second(knell.New(a.client, "late", knell.Options[int, int]{})),
		} {
			wantErr(t, err, knell.ErrClosed)
		}
		equal(t, "state", a.client.Stats().State, knell.Closed)
	}, withOptions(func(o *knell.Options[int, string]) { o.Immutable = true }))
}

func second[T any](_ T, err error) error { return err }

func TestDisagreeingClientIsRefused(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	cfg := f.config()
	cfg.Strict, cfg.Partitions = true, 2
	_, err := f.open(cfg)
	wantErr(t, err, knell.ErrSettings)
	wantText(t, err, "Strict is true, recorded as false", "Partitions is 2, recorded as 1")

	// The stream remembers what Redis forgets.
	must(t, f.rdb.FlushAll(f.ctx).Err())
	_, err = f.open(cfg)
	wantErr(t, err, knell.ErrSettings)
	equal(t, "keys left by the refused client", f.rdb.DBSize(f.ctx).Val(), 0)
	adopter := f.join(partitioned, strict, withConfig(func(cfg *knell.Config) { cfg.AdoptSettings = true }))
	equal(t, "adopted settings", adopter.in.Settings(), a.in.Settings())
	must(t, adopter.client.Close())

	// A running client is refused at its next renewal.
	f.db.put(1, "old")
	a.expect(1, "old")
	must(t, f.rdb.FlushAll(f.ctx).Err())
	f.join(withoutNATS, strict)
	wantErr(t, a.client.Sync(f.ctx), knell.ErrSettings)
	f.db.put(1, "new")
	a.expect(1, "new", knell.FromLoader)
	a.expect(1, "new", knell.FromLoader)
	wantErr(t, a.Invalidate(f.ctx, 1), knell.ErrSettings)
}

func TestTagMembers(t *testing.T) {
	t.Parallel()
	eachKind(t, func(t *testing.T, _ *table, a, b *node) {
		var want []string
		for key := range 300 {
			must(t, a.Set(a.ctx, key, "value", knell.WithTags("brand:7")))
			want = append(want, fmt.Sprint("product:", key))
		}
		must(t, a.Invalidate(a.ctx, 298))
		must(t, a.Set(a.ctx, 299, "moved", knell.WithTags("brand:8")))
		var got []string
		for key, err := range b.client.TagMembers(b.ctx, "brand:7") {
			must(t, err)
			got = append(got, key)
		}
		slices.Sort(got)
		equal(t, "members", fmt.Sprint(got), fmt.Sprint(slices.Sorted(slices.Values(want[:298]))))

		must(t, a.client.InvalidateTags(a.ctx, "brand:7"))
		n, err := b.client.CountTag(b.ctx, "brand:7")
		must(t, err)
		equal(t, "members after invalidating", n, 0)
	})
}

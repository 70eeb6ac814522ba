package l2_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/l2"
)

func TestOpenKeepsTheNumberOfPartitions(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t).Client(t), 4)
	u.put(key, record("v"))
	for _, partitions := range []int{0, 1, 8} {
		if _, err := l2.Open(t.Context(), u.rdb, l2.Options{Namespace: u.namespace, Partitions: partitions}); !errors.Is(err, coherence.ErrSettings) {
			t.Errorf("%d partitions: got %v", partitions, err)
		}
	}
	u.store = must(l2.Open(t.Context(), u.rdb, l2.Options{Namespace: u.namespace, Partitions: 4}))
	u.holds(key, "v")
}

func errorOf[T any](_ T, err error) error { return err }

func TestBadInputChangesNothing(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	u, ctx := open(t, server.Client(t), 4), t.Context()
	s, seen, p := u.store, u.put(key, record("v")), u.partitionOf(key)
	far, zero := u.keyIn(p+1, "far:"), new(l2.Store)
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": server.Addr()}})
	replicas := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr()}, ReadOnly: true})
	t.Cleanup(func() { u.ok(errors.Join(ring.Close(), replicas.Close())) })

	calls := map[string]func() error{
		"fill of no record":      func() error { return errorOf(s.Fill(ctx, key, seen, nil)) },
		"fill of no reading":     func() error { return errorOf(s.Fill(ctx, key, nil, record("v"))) },
		"touch of no reading":    func() error { return errorOf(s.Touch(ctx, key, nil, time.Hour, 0)) },
		"zero store get":         func() error { return errorOf(zero.Get(ctx, key)) },
		"zero store set":         func() error { return errorOf(zero.Set(ctx, l2.Write{Key: key, Seen: seen})) },
		"zero store fill":        func() error { return errorOf(zero.Fill(ctx, key, seen, record("v"))) },
		"zero store touch":       func() error { return errorOf(zero.Touch(ctx, key, seen, time.Hour, 0)) },
		"zero store invalidate":  func() error { return zero.Invalidate(ctx, coherence.Change{All: true}) },
		"zero store log":         func() error { return errorOf(zero.Log(ctx, 0, 1, 2)) },
		"read of two partitions": func() error { return errorOf(s.Read(ctx, l2.Query{Key: key}, l2.Query{Key: far})) },
	}
	add := func(what string, which int, call func() error) { calls[fmt.Sprint(what, " ", which)] = call }
	for i, rdb := range []redis.UniversalClient{nil, (*redis.Client)(nil), ring, replicas} {
		add("client", i, func() error { return errorOf(l2.Open(ctx, rdb, l2.Options{Namespace: "a"})) })
	}
	for i, opts := range []l2.Options{
		{}, {Namespace: "a:b"}, {Namespace: strings.Repeat("n", 65)}, {Namespace: "a", Partitions: -1}, {Namespace: "a", Partitions: coherence.MaxPartitions + 1},
	} {
		add("options", i, func() error { return errorOf(l2.Open(ctx, u.rdb, opts)) })
	}
	for i, partition := range []int{-1, 4} {
		add("log of partition", i, func() error { return errorOf(s.Log(ctx, partition, 1, 2)) })
	}
	changes := []coherence.Change{{All: true, Soft: true}, {Caches: []string{cache, "a:b"}}, {Keys: []string{key}, Tags: []string{""}}}
	for i, bad := range []string{"", "\xff", strings.Repeat("k", 1025)} {
		changes = append(changes, coherence.Change{Keys: []string{key, bad}})
		add("get of key", i, func() error { return errorOf(s.Get(ctx, bad)) })
		add("read of key", i, func() error { return errorOf(s.Read(ctx, l2.Query{Key: bad})) })
		add("set of key", i, func() error { return errorOf(s.Set(ctx, l2.Write{Key: bad, Seen: seen})) })
		add("fill of key", i, func() error { return errorOf(s.Fill(ctx, bad, seen, record("v"))) })
		add("touch of key", i, func() error { return errorOf(s.Touch(ctx, bad, seen, time.Hour, 0)) })
	}
	for i, c := range changes {
		add("invalidation", i, func() error { return s.Invalidate(ctx, c) })
	}
	lifetimes := []*l2.Record{{}, {TTL: -1, Grace: time.Hour}, {TTL: time.Hour, Grace: -1}, {TTL: math.MaxInt64}, {Grace: math.MaxInt64}}
	for i, r := range lifetimes {
		add("touch for lifetime", i, func() error { return errorOf(s.Touch(ctx, key, seen, r.TTL, r.Grace)) })
	}
	for i, r := range slices.Concat(lifetimes, []*l2.Record{
		record("v", ""), record("v", strings.Repeat("t", 257)), record("v", names(1001, 4)...), {TTL: time.Hour, ContentType: strings.Repeat("c", 257)},
	}) {
		add("fill of record", i, func() error { return errorOf(s.Fill(ctx, key, seen, r)) })
		add("set of record", i, func() error { return errorOf(s.Set(ctx, l2.Write{Key: key, Record: r})) })
	}

	for name, call := range calls {
		if err := call(); !errors.Is(err, l2.ErrInvalid) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	if err := s.Invalidate(cancelled, coherence.Change{All: true}); !errors.Is(err, context.Canceled) {
		t.Errorf("with a context that has ended: got %v", err)
	}
	equal(u, "the key", u.get(key), seen)
}

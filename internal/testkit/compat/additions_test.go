package compat

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/testkit/redisproxy"
	"github.com/knell/knell/internal/testkit/testenv"
)

func openOn(t *testing.T, rdb redis.UniversalClient, namespace string, partitions int) *knell.Client {
	t.Helper()
	client, err := knell.Open(t.Context(), knell.Config{
		Redis: rdb, Namespace: namespace, Partitions: partitions, MaxStaleness: time.Minute, Timeout: testenv.Patience,
	})
	must(t, err)
	t.Cleanup(func() { must(t, client.Close()) })
	return client
}

func TestEntryOfFormat1IsBoundByItsInputsSource(t *testing.T) {
	ctx, rdb := testenv.Context(t), testenv.Redis(t).Client(t)
	replay(ctx, t, rdb, "additions.txt")
	must(t, rdb.Del(ctx, "knell:{feed:0}:source:main").Err()) // Its age depends on this machine's clock.
	client := openOn(t, rdb, "feed", 2)
	pages := cacheOf(t, client, "page", knell.Options[int, string]{})
	holds(t, pages, 1, "", knell.ErrMiss)
	testenv.Eventually(t, "the page, once a follower gives proofs", func() bool {
		instance.Of(client).Prove("main", time.Now())
		item, err := pages.Peek(ctx, 1)
		return err == nil && item.Value == "product 1"
	})
}

func TestBookkeepingOfFormat1(t *testing.T) {
	ctx, rdb := testenv.Context(t), testenv.Redis(t).Client(t)
	replay(ctx, t, rdb, "additions.txt")
	space := keyspace.New(rdb, keyspace.Options{Namespace: "feed", Settings: coherence.Settings{Partitions: 2, MaxStaleness: time.Minute}})

	proof, err := space.ReadProof(ctx, "main")
	if want := (keyspace.Proof{Epoch: 0xcacff3850e2744dd, Time: 1798138305947750, Others: 0x651680df53798ddf}); err != nil || proof != want {
		t.Errorf("the proof is %+v: %v", proof, err)
	}
	must(t, space.WriteProof(ctx, "copy", proof))
	if both := rdb.MGet(ctx, "knell:{feed:0}:source:main", "knell:{feed:0}:source:copy").Val(); both[0] != both[1] {
		t.Errorf("the proof %q is now written as %q", both[0], both[1])
	}

	renewed, err := space.Renew(ctx, keyspace.Renewal{})
	if want := (keyspace.Progress{Stream: 0x18f44542d45fb61e, Seq: 5, Time: 1798138306134374}); err != nil || renewed.Head.Requests != want {
		t.Errorf("the progress is %+v: %v", renewed.Head.Requests, err)
	}

	holders, err := space.LockHolders(ctx, 1, []string{"page:2"})
	if want := []keyspace.Holder{{Name: "0123456789abcdef", Blocked: true}}; err != nil || !slices.Equal(holders, want) {
		t.Errorf("the lock is with %+v: %v", holders, err)
	}
}

func TestEntryOfFormat1WithoutAnIndexDiesWithItsTag(t *testing.T) {
	ctx, rdb := testenv.Context(t), testenv.Redis(t).Client(t)
	replay(ctx, t, rdb, "additions.txt")
	client := openOn(t, rdb, "feed", 2)
	users := cacheOf(t, client, "user", knell.Options[int, string]{})
	holds(t, users, 5, "user", nil)
	var members []string
	var failure error
	for key, err := range client.TagMembers(ctx, "team") {
		if failure = errors.Join(failure, err); err == nil {
			members = append(members, key)
		}
	}
	if !slices.Equal(members, []string{"user:1"}) || !errors.Is(failure, knell.ErrIncomplete) {
		t.Errorf("the tag's members are %v: %v", members, failure)
	}
	must(t, client.InvalidateTags(ctx, "team"))
	holds(t, users, 5, "", knell.ErrMiss)
}

func TestEscapedNamesOfFormat1(t *testing.T) {
	ctx, server := testenv.Context(t), testenv.Redis(t)
	replay(ctx, t, server.Client(t), "escaped.txt")
	proxy := redisproxy.Start(t, server.Addr(), redisproxy.RedisSoftware())
	client := openOn(t, server.Client(t, func(o *redis.Options) { o.Addr = proxy }), "hosted", 1)
	routes := cacheOf(t, client, "route", knell.Options[string, string]{})
	holds(t, routes, "/users/{id}", "show a user", nil)
	must(t, client.InvalidateTags(ctx, "{users}"))
	holds(t, routes, "/users/{id}", "", knell.ErrMiss)
}

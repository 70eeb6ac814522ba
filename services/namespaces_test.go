package services

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/testkit/testenv"
)

func sweeping(c *Config) { c.tuning.sweep = 20 * time.Millisecond }

func (r *replica) open(headers ...string) string {
	var names []string
	for _, ns := range as[api.Service](r.do("GET", "/v1", "", headers...).is(200)).Namespaces {
		names = append(names, ns.Name)
	}
	return strings.Join(names, " ")
}

func TestReadsMakeNoNamespace(t *testing.T) {
	r := start(t)
	for _, path := range []string{"", "/entries/k", "/keys", "/count", "/inspect?key=k", "/instances", "/events"} {
		r.do("GET", "/v1/shop"+path, "").fails(api.CodeNoNamespace, `"shop"`)
	}
	r.batch("get", `{"keys":["k"]}`).is(200)
	equal(t, "keys in Redis", must(r.redis.Client(t).DBSize(t.Context()).Result())(t), 0)
	equal(t, "streams", must(r.jetStream().AccountInfo(t.Context()))(t).Streams, 0)

	equal(t, "first write", as[api.Invalidated](r.purge(`{"keys":["k"]}`)).NamespaceCreated, true)
	equal(t, "second write", as[api.Invalidated](r.purge(`{"keys":["k"]}`)).NamespaceCreated, false)
}

func TestNamespacesStayWithinTheCount(t *testing.T) {
	r := start(t, func(c *Config) { c.MaxNamespaces = 2 })
	var writers sync.WaitGroup
	for _, name := range strings.Fields("a b c d a b c d") {
		writers.Go(func() {
			if a := r.do("PUT", "/v1/"+name+"/entries/k", "v"); a.status >= 300 {
				a.fails(api.CodeNamespaceRefused, "limit of 2")
			}
		})
	}
	writers.Wait()
	equal(t, "open", len(strings.Fields(r.open())), 2)
	equal(t, "streams", must(r.jetStream().AccountInfo(t.Context()))(t).Streams, 2)
}

func TestNamespacesStayWithinTheList(t *testing.T) {
	other := start(t)
	other.do("PUT", "/v1/secret/entries/k", "v").is(200)
	r := other.replica(serving("shop", "blog"))
	equal(t, "open", r.open(), "blog shop")
	r.do("GET", "/v1/secret/entries/k", "").fails(api.CodeNamespaceRefused, "list")
	r.do("PUT", "/v1/new/entries/k", "v").fails(api.CodeNamespaceRefused, "list")
}

func TestReplicaAdoptsWhatOthersMade(t *testing.T) {
	r := start(t)
	r.library(knell.Config{Namespace: "shop", MaxStaleness: 3 * time.Second, Partitions: 2})
	got := as[api.Namespace](r.do("GET", "/v1/shop", "").is(200))
	equal(t, "settings", [2]int64{got.MaxStalenessMillis, int64(got.Partitions)}, [2]int64{3000, 2})
	equal(t, "open at start", r.replica().open(), "shop")
}

func TestRequestsAreCommittedThoughNobodyCalls(t *testing.T) {
	idle := start(t, sweeping)
	maker := idle.replica()
	maker.put("k", "v").is(200)
	check(t, maker.stop())
	must(idle.jetStream().Publish(t.Context(), "knell.shop.invalidate", []byte(`{"keys":["k"]}`)))(t)
	rdb := idle.redis.Client(t)
	testenv.Eventually(t, "the commit", func() bool { return must(rdb.Exists(t.Context(), "knell:{shop:0}:e:k").Result())(t) == 0 })
}

func TestOperatorsStreamHoldsOnlyTheNamespacesItHasSeen(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	js := w.jetStream()
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "ALL", Subjects: []string{"knell.>"}}))(t)
	must(js.Publish(t.Context(), "knell.blog.invalidate", []byte(`{"keys":["k"]}`)))(t)
	r := w.replica()
	equal(t, "open", r.open(), "blog")
	r.do("GET", "/v1/shop", "").fails(api.CodeNoNamespace, "shop")

	equal(t, "over NATS", as[api.Invalidated](r.ask("shop", `{"keys":["k"]}`).is(200)).Status, api.Committed)
	events := r.watch("")
	r.do("POST", "/v1/blog/invalidate", `{"keys":["theirs"]}`).is(200)
	r.purge(`{"keys":["ours"]}`).is(200)
	for e := events.next(api.EventInvalidation); e.Keys[0] != "ours"; e = events.next(api.EventInvalidation) {
		equal(t, "an earlier event", e.Keys[0], "k")
	}
}

func TestReplicaFollowsNewSettings(t *testing.T) {
	r := start(t, sweeping, impatient)
	r.put("k", "v").is(200)
	r.redisLink.Cut(link.Both)
	r.natsLink.Cut(link.Both)
	r.awaitState("isolated")
	check(t, keyspace.Destroy(t.Context(), r.redis.Client(t), "shop"))
	check(t, natsio.Destroy(t.Context(), r.jetStream(), "shop"))
	r.library(knell.Config{Namespace: "shop", MaxStaleness: 2 * time.Second})
	r.redisLink.Heal()
	r.natsLink.Heal()
	testenv.Eventually(t, "the new settings", func() bool {
		a := r.do("GET", "/v1/shop", "")
		return a.status == 200 && as[api.Namespace](a).MaxStalenessMillis == 2000 && as[api.Namespace](a).State == "healthy"
	})
}

func TestUnfitStream(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	must(w.jetStream().CreateStream(t.Context(), jetstream.StreamConfig{Name: "HALF", Subjects: []string{"knell.shop.invalidate"}}))(t)
	r := w.replica()
	r.purge(`{"keys":["k"]}`).fails(api.CodeUnavailable, "knell.shop.event")
	r.do("PUT", "/v1/blog/entries/k", "v").is(200)

	_, err := New(t.Context(), Config{Redis: w.redis.Client(t), NATS: w.nats.Conn(t), Namespaces: []string{"blog", "shop"}})
	if err == nil || !strings.Contains(err.Error(), "unfit stream HALF") {
		t.Errorf("New returned %v, want word of the stream", err)
	}
}

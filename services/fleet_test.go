package services

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

func (r *replica) recent() api.Caches {
	r.t.Helper()
	return as[api.Caches](r.do("GET", "/v1/shop/caches?minutes=5", "").is(200))
}

func TestFleetsMissesAndInvalidationsAreEachCountedOnce(t *testing.T) {
	for _, partitions := range []int{1, 16} {
		t.Run(fmt.Sprint("partitions=", partitions), func(t *testing.T) {
			r := start(t, serving("shop"), func(c *Config) { c.Partitions = partitions })
			other, a, b := r.replica(serving("shop")), r.storefront("a"), r.storefront("b")
			publisher := must(bus.NewPublisher(r.nats.Conn(t), "shop"))(t)
			a.page(1)
			for _, change := range []func(){
				func() { check(t, a.client.InvalidateTags(t.Context(), "brand:7")) },
				func() { r.purge(`{"tags":["brand:7"],"keys":["product:1"]}`).is(200) },
				func() {
					check(t, publisher.Publish(t.Context(), bus.Request{Tags: []string{"brand:7"}, Keys: []string{"product:1"}}))
				},
				func() { other.ask("shop", `{"keys":["product:1","product:2"]}`).is(200) },
				func() { check(t, b.products.Clear(t.Context())) },
			} {
				change()
				b.page(1)
				a.page(1)
			}
			for _, replica := range []*replica{r, other} {
				check(t, must(replica.namespaces.ForRead(t.Context(), "shop"))(t).Instance.Sync(t.Context()))
				got := replica.recent()
				equal(t, "rankings", fmt.Sprint(got.Keys, got.Tags, got.Cleared),
					"{4 false [{product:1 3} {product:2 1}]} {3 false [{brand:7 3}]} {1 false [{product 1}]}")
				testenv.EventuallyNoError(t, "both instances to report", func() error {
					got := replica.recent().Caches
					if len(got) != 2 || got[1].Name != "page" || got[1].L2Hits != 5 || got[1].Loads != 6 || got[1].MeanLoadMicros == 0 ||
						!maps.Equal(got[1].MissCauses, map[string]int64{"never-loaded": 1, "input-died": 5}) ||
						!maps.Equal(got[0].MissCauses, map[string]int64{"never-loaded": 2, "invalidated": 10}) {
						return fmt.Errorf("got %s", api.Marshal(got))
					}
					return nil
				})
			}
		})
	}
}

func TestInvalidatedNamesNeedTheReadScope(t *testing.T) {
	r := start(t, withTokens, serving("blog", "shop"))
	r.purge(`{"keys":["user:ann"]}`, bearer("writer")...).is(200)
	r.do("GET", "/v1/shop/caches", "").is(401)
	r.do("GET", "/v1/shop/caches", "", bearer("writer")...).fails(api.CodeForbidden, "shop:read")
	contains(t, r.do("GET", "/v1/shop/caches", "", bearer("viewer")...).is(200).body, "user:ann")
	equal(t, "another namespace's keys", as[api.Caches](r.do("GET", "/v1/blog/caches", "", bearer("viewer")...).is(200)).Keys.Total, 0)
	r.do("GET", "/v1/shop/caches?minutes=6", "", bearer("viewer")...).fails(api.CodeInvalid, "from 1 to 5")
}

func TestInstancesShowAGoClient(t *testing.T) {
	r := start(t, serving("shop"))
	client := r.library(knell.Config{Namespace: "shop", Name: "web-1", AdoptSettings: true})
	cache := must(knell.New(client, "n", knell.Options[int, int]{TTL: time.Hour, Load: func(_ context.Context, n int) (int, error) { return n, nil }}))(t)
	for range 4 {
		must(cache.Get(t.Context(), 1))(t)
	}
	await := func(what string, want func(api.Instance) bool) {
		t.Helper()
		testenv.Eventually(t, what, func() bool {
			return slices.ContainsFunc(as[api.Instances](r.do("GET", "/v1/shop/instances", "").is(200)).Instances,
				func(i api.Instance) bool { return i.Name == "web-1" && want(i) })
		})
	}
	await("its figures", func(i api.Instance) bool {
		return i.State == "alive" && i.HitRate != nil && *i.HitRate == 0.75 && i.L1Entries == 1 && i.L1Bytes > 0
	})
	check(t, client.Close())
	await("it to be gone", func(i api.Instance) bool { return i.State == "gone" && i.Health == "closed" })
}

package services

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

// storefront is a Go instance whose page n is made from the products n and n+1.
type storefront struct {
	t               testing.TB
	client          *knell.Client
	products, pages *knell.Cache[int, string]
	renders         atomic.Int64
}

func (w *world) storefront(name string) *storefront {
	s := &storefront{t: w.t, client: w.library(knell.Config{Namespace: "shop", Name: name, AdoptSettings: true})}
	s.products = must(knell.New(s.client, "product", knell.Options[int, string]{TTL: time.Hour, Load: func(ctx context.Context, id int) (string, error) {
		knell.Tag(ctx, "brand:7")
		return fmt.Sprint("Product ", id), nil
	}}))(w.t)
	s.pages = must(knell.New(s.client, "page", knell.Options[int, string]{TTL: time.Hour, StaleIfError: time.Hour, Load: func(ctx context.Context, id int) (string, error) {
		_, err := s.products.GetMany(ctx, id, id+1)
		return fmt.Sprint("render ", s.renders.Add(1)), err
	}}))(w.t)
	return s
}

// page returns the page as HTTP would serve it, once the instance has heard all that is committed.
func (s *storefront) page(id int) string {
	s.t.Helper()
	check(s.t, s.client.Sync(s.t.Context()))
	return string(api.Marshal(must(s.pages.Get(s.t.Context(), id))(s.t)))
}

func (r *replica) inspection(key string) api.Inspection {
	r.t.Helper()
	return as[api.Inspection](r.do("GET", "/v1/shop/inspect?key="+key, "").is(200))
}

func TestPageDiesWithItsProductOverHTTPAndNATS(t *testing.T) {
	key, tag := api.Input{Kind: "key", Name: "product:2"}, api.Input{Kind: "tag", Name: "brand:7"}
	for _, partitions := range []int{1, 16} {
		t.Run(fmt.Sprint("partitions=", partitions), func(t *testing.T) {
			r := start(t, serving("shop"), func(c *Config) { c.Partitions = partitions })
			other, s := r.replica(serving("shop")), r.storefront("web")
			for _, way := range []struct {
				name    string
				change  func() answer
				culprit api.Input
			}{
				{"key", func() answer { return r.purge(`{"keys":["product:2"]}`) }, key},
				{"tag", func() answer { return r.purge(`{"tags":["brand:7"]}`) }, tag},
				{"cache", func() answer { return r.purge(`{"caches":["product"]}`) }, api.Input{Kind: "cache", Name: "product"}},
				{"PUT", func() answer { return r.put("product:2", "new") }, key},
				{"DELETE", func() answer { return r.do("DELETE", api.EntryPath("shop", "product:2"), "") }, key},
				{"batch put", func() answer {
					return r.do("POST", "/v1/shop/batch/put", `{"entries":[{"key":"product:2","value":"new"}]}`)
				}, key},
				{"batch delete", func() answer { return r.do("POST", "/v1/shop/batch/delete", `{"entries":[{"key":"product:2"}]}`) }, key},
				{"key on NATS", func() answer { return r.ask("shop", `{"keys":["product:2"]}`) }, key},
				{"tag on NATS", func() answer { return r.ask("shop", `{"tags":["brand:7"]}`) }, tag},
			} {
				t.Log(way.name)
				old, unrelated := s.page(1), s.page(10)
				version := other.get("page:1").holds(old).header.Get("ETag")
				live := other.inspection("page:1")
				equal(t, "a live page", fmt.Sprint(live.State, *live.Inputs, live.Input), "live{[product:1 product:2] [brand:7] [product]} <nil>")

				way.change().is(200)
				other.get("page:1").fails(api.CodeMiss, way.culprit.Name)
				other.get("page:1", "If-None-Match", version).is(404)
				other.put("page:1", "v", "If-Match", version).is(412)
				other.do("GET", api.EntryPath("shop", "page:1")+"?stale=true", "").is(404)
				equal(t, "in a batch", as[api.Batch](other.do("POST", "/v1/shop/batch/get", `{"keys":["page:1"],"stale":true}`)).Results[0].Status, 404)
				equal(t, "listed", strings.Contains(other.do("GET", "/v1/shop/keys?prefix=page:", "").is(200).body, `"page:1"`), false)
				dead := other.inspection("page:1")
				equal(t, "a dead page", fmt.Sprint(dead.State, *dead.Inputs, dead.Input), fmt.Sprint("input-invalidated", *live.Inputs, &way.culprit))
				equal(t, "the instance's page is the old one", s.page(1) == old, false)
				if way.culprit == key {
					other.get("page:10").holds(unrelated)
				}
			}
			equal(t, "a product's inputs", r.inspection("product:1").Inputs, nil)
		})
	}
}

func TestInspectNamesTheInputThatExpiredAPage(t *testing.T) {
	r := start(t, serving("shop"))
	page := r.storefront("web").page(1)
	r.purge(`{"keys":["product:2"],"soft":true}`).is(200)
	r.get("page:1").fails(api.CodeMiss, `expired the key "product:2"`)
	r.do("GET", api.EntryPath("shop", "page:1")+"?stale=true", "").holds(page).has(api.HeaderStale, "true")
	got := r.inspection("page:1")
	equal(t, "state and input", fmt.Sprint(got.State, got.Input), "stale&{key product:2}")
}

func TestPageIsNotServedOnceARequestNamesItsInput(t *testing.T) {
	r := start(t, serving("shop"))
	r.storefront("web").page(1)
	ns := must(r.namespaces.ForRead(t.Context(), "shop"))(t)
	check(t, must(bus.NewPublisher(r.nats.Conn(t), "shop"))(t).Publish(t.Context(), bus.Request{Keys: []string{"product:1"}}))
	testenv.Eventually(t, "the request to arrive", func() bool { return ns.Instance.Stats().Requests == 1 })
	r.get("page:1").is(404)
}

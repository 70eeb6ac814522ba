package services

import (
	"strings"
	"testing"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestFillIsRefusedOnceOvertaken(t *testing.T) {
	a := start(t, serving("shop"))
	b := a.replica()
	for _, overtake := range []func(){
		func() { a.purge(`{"keys":["product:1"]}`).is(200) },
		func() { a.purge(`{"tags":["learnt-late"]}`).is(200) },
		func() { a.purge(`{"tags":["learnt-late"],"soft":true}`).is(200) },
		func() { a.purge(`{"caches":["product"]}`).is(200) },
		func() { a.purge(`{"all":true}`).is(200) },
		func() { a.do("DELETE", "/v1/shop/entries/product:1", "").is(200) },
		func() { check(t, a.redis.Client(t).FlushAll(t.Context()).Err()) },
	} {
		token := a.missToken("product:1")
		overtake()
		b.put("product:1", "old", "Knell-Fill", token, "Knell-Tags", "learnt-late").fails(api.CodeFillRefused, "not stored")
		a.get("product:1").is(404)
	}

	token := a.missToken("product:1")
	a.put("product:1", "set").is(200)
	b.put("product:1", "old", "Knell-Fill", token).is(412)
	a.get("product:1").holds("set")
}

func TestFillSurvivesOtherInvalidations(t *testing.T) {
	a := start(t, serving("shop"))
	first, second := a.missToken("k"), a.missToken("k")
	a.purge(`{"keys":["other"],"tags":["other"]}`).is(200)
	a.replica().put("k", "first", "Knell-Fill", first, "Knell-Tags", "mine").is(200)
	a.put("k", "second", "Knell-Fill", second).fails(api.CodeFillOutrun, "not stored")
	a.get("k").holds("first")
}

func TestFillTokenIsBoundToItsKey(t *testing.T) {
	r := start(t, serving("shop", "blog"))
	token := r.missToken("k")
	r.put("other", "v", "Knell-Fill", token).fails(api.CodeInvalid, "this key")
	r.do("PUT", "/v1/blog/entries/k", "v", "Knell-Fill", token).fails(api.CodeInvalid, "this namespace")
	r.put("k", "v", "Knell-Fill", strings.Replace(token, ".0.", ".1.", 1)).fails(api.CodeInvalid, "fill token")
	r.put("k", "v", "Knell-Fill", token, "If-Match", "*").fails(api.CodeInvalid, "not both")
	r.put("k", "v", "Knell-Fill", token).is(200)
}

func TestFillFromBeforeTheNamespaceExisted(t *testing.T) {
	r := start(t)
	r.get("a").fails(api.CodeNoNamespace, "shop")
	a, b, c, d := r.missToken("a"), r.missToken("b"), r.missToken("c"), r.missToken("d")
	equal(t, "created", as[api.Written](r.put("a", "v", "Knell-Fill", a).is(200)).NamespaceCreated, true)

	events := r.watch("")
	r.purge(`{"keys":["b","d"]}`).is(200)
	events.next(api.EventInvalidation)
	r.put("b", "old", "Knell-Fill", b).fails(api.CodeFillRefused, "invalidated since")
	r.put("c", "v", "Knell-Fill", c).is(200)

	// Now Redis and every replica forget the epoch with the tombstone of d.
	check(t, r.stop())
	check(t, r.redis.Client(t).FlushAll(testenv.Context(t)).Err())
	r.replica().put("d", "old", "Knell-Fill", d).fails(api.CodeFillRefused, "new epoch")
}

func TestWritesSayWhenRedisIsFull(t *testing.T) {
	r := start(t, serving("shop"))
	r.put("k", "old").is(200)
	token := r.missToken("new")
	check(t, r.redis.Client(t).ConfigSet(t.Context(), "maxmemory", "1").Err())
	r.put("new", "v", "Knell-Fill", token).fails(api.CodeNoRoom, "memory")
	equal(t, "set", as[api.Written](r.put("k", "new").is(202)), api.Written{Status: api.Committed})
	r.get("k").is(404)
	equal(t, "batch", statuses(as[api.Batch](r.batch("put", `{"entries":[{"key":"k","value":"v"}]}`).is(202))), "k=202 failed=0")
}

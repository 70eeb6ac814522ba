package services

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestEntryKeepsWhatWasPut(t *testing.T) {
	r := start(t)
	value := "\x00\xff\r\nbinary"
	put := r.put("image:1", value, "Content-Type", "image/png", "Knell-Tags", "b, a%2Cz", "Knell-Tags", "größe,b", "Knell-TTL", "2h").is(200)
	written := as[api.Written](put)
	equal(t, "result", written, api.Written{Status: api.Stored, Version: written.Version, NamespaceCreated: true})
	etag := `"` + written.Version + `"`
	put.has("ETag", etag)

	got := r.get("image:1").holds(value).has("Content-Type", "image/png").has("ETag", etag).
		has("Knell-Tags", "a%2Cz,b,gr%C3%B6%C3%9Fe").has("Knell-Fill", "")
	if ttl := must(strconv.Atoi(got.header.Get("Knell-TTL")))(t); ttl < 7100 || ttl > 7260 {
		t.Errorf("Knell-TTL is %d, want about 7200", ttl)
	}
	r.do("HEAD", "/v1/shop/entries/image:1", "").holds("").has("Content-Length", strconv.Itoa(len(value))).has("ETag", etag)

	equal(t, "delete", as[api.Written](r.do("DELETE", "/v1/shop/entries/image:1", "").is(200)), api.Written{Status: api.Committed})
	r.get("image:1").fails(api.CodeMiss, "holds nothing")
	r.put("empty", "").is(200)
	r.get("empty").holds("").has("Content-Type", "application/octet-stream")
}

func TestManyTagsStayOutOfTheHeaders(t *testing.T) {
	r := start(t)
	var tags []string
	for i := range 1000 {
		tags = append(tags, fmt.Sprint("tag:", i))
	}
	r.put("k", "v", "Knell-Tags", strings.Join(tags, ",")).is(200)
	r.get("k").holds("v").has("Knell-Tags", "").has("Knell-Tags-Omitted", "1000")
	r.put("k", "w", "Knell-Tags", strings.Join(append(tags, "more"), ",")).fails(api.CodeInvalid, "limit of 1000")
}

func TestKeysSurviveRouting(t *testing.T) {
	r := start(t)
	keys := []string{
		"a/b", "a//b", "a/../b", "a/./b", "b", "/", "/a", "a/", ".", "..", "../..", "100%", "%2F", "%zz", "a b", " a", "a+b",
		"{a}", "a{", "a?b=c", "a#b", "*", ">", "a\nb", `a\b`, "日本:語", "invalidate", strings.Repeat("é", 512),
	}
	for _, key := range keys {
		r.put(key, "value of "+key).is(200)
	}
	for _, key := range keys {
		r.get(key).holds("value of " + key)
		equal(t, "key", as[api.Inspection](r.do("GET", "/v1/shop/inspect?key="+url.QueryEscape(key), "")).Entry.Key, key)
	}
	for _, key := range []string{"a//b", "a/../b", "a/./b", "..", "a/", "/a"} {
		r.do("DELETE", "/v1/shop/entries/"+key, "").is(200)
		r.get(key).is(404)
	}
	r.get("a/b").is(200)
	r.get("b").is(200)
	r.do("DELETE", "/v1/shop/entries/a?b=c", "").fails(api.CodeInvalid, "%3F")
	r.do("DELETE", "/v1/shop/entries/", "").fails(api.CodeInvalid, "key: it is empty")
	r.do("DELETE", "/v1/shop/entries/caf%E9", "").fails(api.CodeInvalid, "not UTF-8")
	r.do("DELETE", "/v1/shop/entries/b", `{"tags":["t"]}`).fails(api.CodeInvalid, "no body")
	r.get(strings.Repeat("k", 1025)).fails(api.CodeInvalid, "limit of 1024")
}

func TestBadHeadersChangeNothing(t *testing.T) {
	r := start(t)
	r.put("k", "old").is(200)
	for _, c := range [][3]string{
		{"Knell-Tag", "a", "Knell-Tags"},
		{"X-Knell-Tags", "a", "X-Knell-Tags"},
		{"Knell-Tags", `["a","b"]`, "without quotes"},
		{"Knell-Tags", `['a', 'b']`, "without quotes"},
		{"Knell-Tags", "50%", "%25"},
		{"Knell-Tags", "caf\xe9", "not UTF-8"},
		{"Knell-Tags", strings.Repeat("t", 257), "limit of 256"},
		{"Knell-TTL", "soon", "want seconds"},
		{"Knell-TTL", "", "want seconds"},
		{"Knell-TTL", "NaN", "want seconds"},
		{"Knell-TTL", "0", "range"},
		{"Knell-TTL", "-5s", "range"},
		{"Knell-TTL", "1e30", "range"},
		{"Knell-Fill", "", "fill token"},
		{"Knell-Fill", "None", "fill token"},
		{"If-Match", "", "empty"},
		{"Content-Type", strings.Repeat("t", 300), "content type"},
	} {
		r.put("k", "new", c[0], c[1]).fails(api.CodeInvalid, c[2])
	}
	r.put("k", "new", "Content-Encoding", "gzip").fails(api.CodeEncoding, "gzip")
	r.get("k").holds("old")
}

func TestConditionsFollowVersions(t *testing.T) {
	r := start(t)
	r.put("k", "0", "If-Match", "*").fails(api.CodeVersionMismatch, "no fresh value")
	first := r.put("k", "1", "If-None-Match", "*", "Knell-Tags", "t").is(200).header.Get("ETag")
	r.put("k", "2", "If-None-Match", "*").fails(api.CodeVersionMismatch, strings.Trim(first, `"`))
	r.get("k", "If-None-Match", `"other", W/`+first).is(304).has("ETag", first)
	r.get("k", "If-Match", `"other"`).is(412)
	r.put("k", "2", "If-Match", "W/"+first).is(412)

	second := r.put("k", "1", "If-Match", strings.Trim(first, `"`), "Knell-Tags", "t").is(200).header.Get("ETag")
	r.get("k", "If-None-Match", first).holds("1").has("ETag", second)
	r.put("k", "3", "If-Match", first).is(412)
	r.do("DELETE", "/v1/shop/entries/k", "", "If-Match", first).is(412)
	r.get("k").holds("1")

	r.purge(`{"tags":["t"]}`).is(200)
	r.put("k", "4", "If-Match", second).is(412)
	third := r.put("k", "5", "If-None-Match", "*").is(200).header.Get("ETag")
	r.do("DELETE", "/v1/shop/entries/k", "", "If-Match", third).is(200)
	r.get("k").is(404)
}

func TestCompareAndSetLosesNoUpdateAcrossReplicas(t *testing.T) {
	a := start(t)
	replicas := []*replica{a, a.replica()}
	a.put("n", "0").is(200)
	var writers sync.WaitGroup
	for i := range 4 {
		writers.Go(func() {
			for r, done := replicas[i%2], 0; done < 10 && !t.Failed(); {
				got := r.get("n").is(200)
				n := must(strconv.Atoi(got.body))(t)
				if put := r.put("n", strconv.Itoa(n+1), "If-Match", got.header.Get("ETag")); put.status != http.StatusPreconditionFailed {
					put.is(200)
					done++
				}
			}
		})
	}
	writers.Wait()
	a.get("n").holds("40")
}

func TestStaleOnlyOnRequest(t *testing.T) {
	r := start(t)
	r.put("k", "old", "Knell-Tags", "t").is(200)
	r.purge(`{"tags":["t"],"soft":true}`).is(200)
	r.get("k").fails(api.CodeMiss, "soft invalidation")
	stale := r.do("GET", "/v1/shop/entries/k?stale=true", "").holds("old").has("Knell-Stale", "true").has("Knell-TTL", "0")
	r.put("k", "new", "Knell-Fill", stale.header.Get("Knell-Fill"), "Knell-Tags", "t").is(200)
	r.get("k").holds("new").has("Knell-Stale", "")

	r.purge(`{"tags":["t"]}`).is(200)
	r.do("GET", "/v1/shop/entries/k?stale=true", "").fails(api.CodeMiss, `tag "t"`)
	r.do("GET", "/v1/shop/entries/k?stale=yes", "").fails(api.CodeInvalid, "true or false")

	r.put("brief", "v", "Knell-TTL", "0.02").is(200)
	testenv.Eventually(t, "the TTL to pass", func() bool { return r.get("brief").status == 404 })
}

func TestGoCachesAndHTTPShareEntries(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	client, r, ctx := w.library(knell.Config{Namespace: "shop", Strict: true}), w.replica(), testenv.Context(t)
	long := strings.Repeat("lamp ", 1000)
	cache := must(knell.New(client, "product", knell.Options[int, string]{
		TTL: time.Hour, NotFoundTTL: time.Hour, CompressAbove: 100, ReadUntyped: true,
		Load: func(_ context.Context, id int) (string, error) {
			if id == 0 {
				return "", knell.ErrNotFound
			}
			return long, nil
		},
	}))(t)

	version := must(cache.CompareAndSet(ctx, 1, knell.Version{}, long))(t)
	r.get("product:1").holds(`"`+long+`"`).has("ETag", `"`+version.String()+`"`)
	entry := as[api.Inspection](r.do("GET", "/v1/shop/inspect?key=product:1", "")).Entry
	equal(t, "typed and compressed", entry.Typed && entry.Compressed, true)
	w.replica(func(c *Config) { c.Limits.MaxValueBytes = 1000 }).get("product:1").fails(api.CodeTooLarge, "decompresses")

	// The namespace is strict, so the Go cache's L1 has let go when PUT answers.
	r.put("product:1", `"from HTTP"`).is(200)
	equal(t, "value in Go", must(cache.Get(ctx, 1))(t), "from HTTP")
	r.purge(`{"keys":["product:1"]}`).is(200)
	equal(t, "value after a purge", must(cache.Get(ctx, 1))(t), long)

	if _, err := cache.Get(ctx, 0); err == nil {
		t.Fatal("product 0 was found")
	}
	absent := r.get("product:0").fails(api.CodeAbsent, "at the source")
	r.put("product:0", `"new"`, "Knell-Fill", absent.header.Get("Knell-Fill")).is(200)
}

func TestInspectSaysWhyAnEntryIsDead(t *testing.T) {
	r := start(t)
	inspect := func(key string) api.Inspection {
		return as[api.Inspection](r.do("GET", "/v1/shop/inspect?key="+key, "").is(200))
	}
	for _, c := range []struct{ request, state, culprit string }{
		{`{"keys":["other"]}`, "live", ""},
		{`{"keys":["product:1"],"soft":true}`, "stale", ""},
		{`{"keys":["product:1"]}`, "missing", ""},
		{`{"tags":["b"]}`, "tag-invalidated", "b"},
		{`{"caches":["product"]}`, "cache-cleared", ""},
		{`{"all":true}`, "namespace-cleared", ""},
	} {
		r.put("product:1", "v", "Knell-Tags", "a,b").is(200)
		r.purge(c.request).is(200)
		got := inspect("product:1")
		equal(t, c.request, [2]string{got.State, got.Culprit}, [2]string{c.state, c.culprit})
	}
	rdb := r.redis.Client(t)
	check(t, rdb.Set(t.Context(), "knell:{shop:0}:e:junk", "junk", 0).Err())
	equal(t, "damaged", inspect("junk").State, "unreadable")
	r.put("product:1", "v").is(200)
	check(t, rdb.Del(t.Context(), "knell:{shop:0}:head").Err())
	equal(t, "after losing the head", inspect("product:1").State, "other-epoch")
	r.do("GET", "/v1/shop/inspect", "").fails(api.CodeInvalid, "key: it is empty")
}

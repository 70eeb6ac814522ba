package services

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

// stock puts product:000 and so on. Every third has the tag "third".
func (r *replica) stock(n int) (all, thirds []string) {
	var batch api.BatchPut
	for i := range n {
		put := api.Put{Key: fmt.Sprintf("product:%03d", i), Value: api.Value{Text: new("vv")}}
		if all = append(all, put.Key); i%3 == 0 {
			put.Tags, thirds = []string{"third"}, append(thirds, put.Key)
		}
		batch.Entries = append(batch.Entries, put)
	}
	r.batch("put", string(api.Marshal(batch))).is(200)
	return all, thirds
}

// list follows the cursors to the end.
func (r *replica) list(query string, limit int) (keys []string) {
	r.t.Helper()
	for cursor := ""; ; {
		page := as[api.Keys](r.do("GET", fmt.Sprintf("/v1/shop/keys?%s&limit=%d&cursor=%s", query, limit, cursor), "").is(200))
		if len(page.Entries) > limit || page.Partial != (page.Cursor != "") {
			r.t.Fatalf("a page has %d entries, partial %t and cursor %q", len(page.Entries), page.Partial, page.Cursor)
		}
		for _, e := range page.Entries {
			keys = append(keys, e.Key)
		}
		if cursor = page.Cursor; !page.Partial {
			// Redis may repeat keys while it rehashes.
			return slices.Compact(slices.Sorted(slices.Values(keys)))
		}
	}
}

func TestListingFindsEveryLiveKey(t *testing.T) {
	for name, option := range map[string]func(*testing.T, *Config){
		"one partition":   func(*testing.T, *Config) {},
		"four partitions": func(_ *testing.T, c *Config) { c.Partitions = 4 },
		"cluster":         func(t *testing.T, c *Config) { c.Redis = testenv.RedisCluster(t, 0).Client(t) },
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, func(c *Config) { option(t, c) })
			all, thirds := r.stock(300)
			r.put("p*[x]", "v").is(200)
			r.put("product:dead", "v", "Knell-Tags", "third,dead").is(200)
			r.purge(`{"tags":["dead"]}`).is(200)
			for query, want := range map[string][]string{
				"prefix=product:":                   all,
				"tag=third":                         thirds,
				"glob=*:01%3F":                      all[10:20],
				"prefix=" + url.QueryEscape("p*[x"): {"p*[x]"},
				"tag=dead":                          nil,
			} {
				equal(t, query, fmt.Sprint(r.list(query, 37)), fmt.Sprint(want))
			}
			count := as[api.Count](r.do("GET", "/v1/shop/count?tag=third", "").is(200))
			equal(t, "count, bytes and index", [3]int{count.Count, int(count.Bytes), *count.Indexed}, [3]int{100, 200, 101})
			if stats := must(r.redis.Client(t).Info(t.Context(), "commandstats").Result())(t); strings.Contains(stats, "cmdstat_keys") {
				t.Error("the listing used KEYS")
			}
		})
	}
}

func TestLongScanSaysItIsPartial(t *testing.T) {
	r := start(t, func(c *Config) { c.tuning.scanSteps = 1 })
	all, _ := r.stock(300)
	equal(t, "keys", fmt.Sprint(r.list("glob=*299", 100)), fmt.Sprint(all[299:]))
	total, answers := 0, 0
	for count := (api.Count{Partial: true}); count.Partial; answers++ {
		count = as[api.Count](r.do("GET", "/v1/shop/count?cursor="+count.Cursor, "").is(200))
		total += count.Count
	}
	equal(t, "total", total, 300)
	equal(t, "several answers", answers > 1, true)
}

func TestPageIsSorted(t *testing.T) {
	r := start(t)
	r.put("a", "22", "Knell-TTL", "3h").is(200)
	r.put("b", "333", "Knell-TTL", "1h").is(200)
	r.put("c", "1", "Knell-TTL", "2h").is(200)
	for order, want := range map[string]string{"key": "abc", "-key": "cba", "size": "cab", "-size": "bac", "ttl": "bca"} {
		got := ""
		for _, e := range as[api.Keys](r.do("GET", "/v1/shop/keys?sort="+order, "").is(200)).Entries {
			got += e.Key
		}
		equal(t, order, got, want)
	}
	cursor := as[api.Keys](r.do("GET", "/v1/shop/keys?limit=1", "")).Cursor
	for query, cause := range map[string]string{
		"sort=age":                  "want key, size or ttl",
		"limit=0":                   "from 1 to 1000",
		"tag=a&prefix=b":            "one of",
		"tag=":                      "empty",
		"tag=a&tag=b":               "twice",
		"tags=a":                    `parameter "tags"`,
		"prefix=100%":               "escape",
		"glob=*a*a*a*a*a*a*a*a*":    "8 stars",
		"cursor=7":                  "cursor",
		"prefix=a&cursor=" + cursor: "same prefix",
	} {
		r.do("GET", "/v1/shop/keys?"+query, "").fails(api.CodeInvalid, cause)
	}
}

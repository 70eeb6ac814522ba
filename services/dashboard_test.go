package services

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/presence"
	"github.com/knell/knell/internal/testkit/testenv"
)

// One browser serves every case, since starting it takes longest.
func TestDashboard(t *testing.T) {
	program := needBrowser(t)
	t.Parallel()
	shared := openBrowser(t, program)
	for name, run := range map[string]func(*testing.T, tab){
		"operates a namespace":     operateNamespace,
		"keeps input as text":      keepInputAsText,
		"explains misses":          explainMisses,
		"asks for a token":         askForToken,
		"is closed to other sites": closeToOtherSite,
	} {
		t.Run(name, func(t *testing.T) { run(t, tab{t, shared.ctx}) })
	}
}

// visit opens the dashboard, and leaves it before the replica stops.
func (b tab) visit(url string) {
	b.do(chromedp.Navigate(url))
	b.t.Cleanup(func() { b.do(chromedp.Navigate("about:blank")) })
}

func operateNamespace(t *testing.T, b tab) {
	r := newWorld(t).replica(impatient)
	b.watchConsole()
	b.visit(r.url)
	b.shows("#welcome", "No namespace", r.url+"/v1/shop/entries/")

	r.put("product:42", `{"name":"Lamp"}`, "Knell-Tags", "brand:7", "Content-Type", "application/json").is(200)
	r.stock(60)
	b.shows("#stream-state", "live")
	nc := r.nats.Conn(t)
	for _, p := range []presence.Report{{}, {Lag: 17, L1Hits: 6, L2Hits: 3, Misses: 1, L1Entries: 1234, L1Bytes: 2 << 20, PropagationMicros: 450}} {
		p.Instance, p.Name, p.State = "one", "web-1", "nats-down"
		p.AddFollower(presence.Follower{Source: "main", State: "failing", Error: "no slot", Position: 0xAB, Clears: map[string]int64{"bulk": 2}})
		check(t, nc.Publish(bus.Subjects("shop").Presence(), p.Encode()))
	}
	b.shows("#instances", "web-1", "alive", "nats-down", "17", "450 µs", "90.0%", "1,234", "2 MiB", "knell serve on")
	b.shows("#followers", "main", "web-1", "failing", "no slot", "0/AB", "bulk 2")
	b.shows(".tiles", "90.0%", "450 µs")
	equal(t, "lines in the charts", b.eval(`document.querySelectorAll(".chart path[d^=M]").length`), "4")

	b.inspect("key", "product:42", "live", "application/json", `{"name":"Lamp"}`)
	b.inspect("prefix", "product:0", "60 live entries")
	b.click("#inspection .next")
	testenv.Eventually(t, "the last page", func() bool { return b.eval(`document.querySelectorAll("#inspection tbody tr").length`) == "10" })
	b.inspect("tag", "brand:7", "1 live entry", "product:42")

	b.click("#submit")
	b.shows("#outcome", "at least one")
	b.enter("#tags", "\nbrand:7 \n\n")
	b.click("#submit")
	b.shows("#outcome", "Committed: 2 tags.")
	r.get("product:42").is(404)
	b.shows("#events li:first-child", "invalidation", "brand:7")
	b.click("#inspection td .name")
	b.shows("#inspection", "tag-invalidated", `The tag "brand:7" was invalidated`)

	r.redisLink.Cut(link.Both)
	b.enter("#keys", "product:001")
	b.click("#submit")
	b.shows("#outcome", "Queued: 1 key.")
	b.shows("#state", "redis-down")
	r.redisLink.Heal()

	check(t, r.stop())
	b.shows("#trouble", "did not answer")
	b.shows("#stream-state", "reconnecting")
}

func explainMisses(t *testing.T, b tab) {
	r := newWorld(t).replica(serving("shop"))
	b.watchConsole()
	b.visit(r.url)
	b.shows("#no-caches", "No Go cache")
	b.eval(`(document.querySelector("#minutes").value = "5")`)
	s := r.storefront("web-1")
	for range 3 {
		s.page(1)
		r.purge(`{"tags":["brand:7"],"keys":["product:9"]}`).is(200)
	}
	s.page(1)
	s.page(1)
	b.shows("#caches tr:nth-child(1)", "product", "0.0%", "invalidated 75%", "never loaded 25%")
	b.shows("#caches tr:nth-child(2)", "page", "20.0%", "input died 75%")
	b.shows("#top-tags li", "brand:73")
	b.shows("#top-keys li", "product:93")
	b.click("#top-tags .name")
	b.shows("#inspection", "2 live entries")

	b.inspect("key", "page:1", "live", "Inputsproduct:1product:2brand:7cache product")
	r.purge(`{"keys":["product:2"],"soft":true}`).is(200)
	b.inspect("key", "page:1", "stale", "Expired byproduct:2")
	r.purge(`{"keys":["product:1"]}`).is(200)
	equal(t, "state", r.inspection("page:1").State, "input-invalidated")
	b.inspect("key", "page:1", "input-invalidated", "Killed byproduct:1")
	b.click("#inspection dd:last-child .name")
	b.shows("#inspection", "missing")
}

func keepInputAsText(t *testing.T, b tab) {
	r := newWorld(t).replica()
	const markup = `<img src=x onerror=window.ran=1>`
	r.put(markup+"\u202e", "<script>window.ran=1</script>", "Knell-Tags", markup, "Content-Type", "text/html").is(200)
	b.watchConsole()
	b.visit(r.url)
	b.shows("#events", markup+`\u{202e}`)
	check(t, r.nats.Conn(t).Publish(bus.Subjects("shop").Presence(), presence.Report{Instance: "x", Name: markup, State: markup, Caches: []presence.CacheReport{{Name: markup, L1Hits: 1}}}.Encode()))
	b.shows("#instances", markup)
	b.shows("#caches", markup)
	b.shows("#top-keys", markup+`\u{202e}`)
	b.click("#events .name")
	b.shows("#inspection", markup, "<script>window.ran=1</script>")
	equal(t, "what ran, and images", b.eval(`[window.ran, document.querySelectorAll("main img").length]`), ",0")
	equal(t, "outside requests", b.eval(`performance.getEntriesByType("resource").filter(e => !e.name.startsWith(location.origin)).length`), "0")
}

func askForToken(t *testing.T, b tab) {
	r := newWorld(t).replica(withTokens, serving("blog", "shop"))
	b.watchConsole()
	b.visit(r.url)
	signIn := func(secret string) {
		b.shows("#sign-in", "needs a token")
		b.enter("#token", secret)
		b.click("#sign-in button")
	}
	signIn("wrong-0123456789")
	b.shows("#sign-in-error", "does not accept")
	signIn("viewer-0123456789")
	b.shows("#namespace", "blog", "shop")
	r.purge(`{"keys":["in-shop"]}`, bearer("writer")...).is(200)
	b.eval(`location.hash = "shop"`)
	b.shows("#events", "in-shop")
	b.enter("#keys", "k")
	b.click("#submit")
	b.shows("#outcome", "Not confirmed", "shop:write")
}

func closeToOtherSite(t *testing.T, b tab) {
	r := newWorld(t).replica()
	r.put("script", "window.ran = 1", "Content-Type", "text/javascript").is(200)
	r.put("page", "<script>parent.ran = localStorage.ran = 1</script>", "Content-Type", "text/html").is(200)
	embed := func(tag, key string) string {
		return b.eval(fmt.Sprintf(`new Promise(done => document.body.append(Object.assign(document.createElement(%q),
			{src: %q, onload: () => done("loaded"), onerror: () => done("refused")})))`, tag, r.url+"/v1/shop/entries/"+key))
	}

	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><body>") }))
	t.Cleanup(other.Close)
	b.visit(other.URL)
	b.eval(fmt.Sprintf(`fetch(%q, {method: "POST", mode: "no-cors", body: '{"all":true}'}).catch(() => {})`, r.url+"/v1/shop/invalidate"))
	equal(t, "a read", b.eval(fmt.Sprintf(`fetch(%q).then(() => "read", () => "refused")`, r.url+"/v1/shop/entries/page")), "refused")
	equal(t, "a script", embed("script", "script"), "refused")
	embed("iframe", "page")
	contains(t, r.do("GET", "/metrics", "").body, `operation="POST /v1/{ns}/invalidate",status="403"} 1`)
	r.get("page").is(200)

	// A value that is opened by its address is a download, and no page.
	equal(t, "opened as a page", chromedp.Do(b.ctx, denyDownloads, chromedp.Navigate(r.url+"/v1/shop/entries/page")) == nil, false)
	b.do(chromedp.Navigate(r.url))
	equal(t, "what ran", b.eval("localStorage.ran"), "undefined")
}

package services

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

// lateBody is a request's body that is made only when the server starts to read it.
type lateBody struct {
	make func() string
	text io.Reader
}

func (b *lateBody) Read(p []byte) (int, error) {
	if b.text == nil {
		b.text = strings.NewReader(b.make())
	}
	return b.text.Read(p)
}

// upload makes a request, and has body run once the server has begun on it.
func (r *replica) upload(method, path string, body func() string, headers ...string) answer {
	r.t.Helper()
	req, w := r.newRequest(method, path, &lateBody{make: body}, headers...), httptest.NewRecorder()
	req.ContentLength = -1
	r.Handler().ServeHTTP(w, req)
	return answer{r.t, method + " " + path, w.Code, w.Header(), w.Body.String()}
}

func TestPutOnlyInvalidatesIfOvertakenDuringItsUpload(t *testing.T) {
	r := start(t, serving("shop"))
	overtaken := func(purge string) func() string {
		return func() string {
			r.purge(purge).is(200)
			return "old"
		}
	}
	for _, purge := range []string{`{"keys":["k"]}`, `{"tags":["t"]}`} {
		r.upload("PUT", api.EntryPath("shop", "k"), overtaken(purge), "Knell-Tags", "t").is(202)
		r.get("k").is(404)
		r.upload("PUT", api.EntryPath("shop", "k"), overtaken(purge), "Knell-Tags", "t", "If-None-Match", "*").is(412)
		r.get("k").is(404)
	}
}

func TestOnlyANamedVersionOrdersAWriteAfterItsEntry(t *testing.T) {
	r := start(t, serving("shop"))
	for name, c := range map[string]struct {
		ifMatch func(etag string) string
		status  int
		holds   string
	}{
		"its version":        {func(etag string) string { return etag }, http.StatusOK, "uploaded"},
		"a list that has it": {func(etag string) string { return `"other", ` + etag }, http.StatusOK, "uploaded"},
		"any":                {func(string) string { return "*" }, http.StatusPreconditionFailed, "meanwhile"},
		"another or any":     {func(string) string { return `"other", *` }, http.StatusPreconditionFailed, "meanwhile"},
	} {
		t.Run(name, func(t *testing.T) {
			r := r.within(t)
			got := r.upload("POST", "/v1/shop/batch/put", func() string {
				etag := r.put("k", "meanwhile").is(200).header.Get("ETag")
				return fmt.Sprintf(`{"entries":[{"key":"k","value":"uploaded","if_match":%s}]}`, must(json.Marshal(c.ifMatch(etag)))(t))
			})
			equal(t, "status", as[api.Batch](got).Results[0].Status, c.status)
			r.get("k").holds(c.holds)
		})
	}
}

// burst invalidates more unrelated keys than Redis keeps tombstones for.
func (r *replica) burst() {
	ctx := testenv.Context(r.t)
	sender := r.library(knell.Config{Namespace: "shop", MaxStaleness: r.cfg.MaxStaleness})
	ns := must(r.namespaces.ForRead(ctx, "shop"))(r.t)
	for call := range 16 {
		keys := make([]string, 5000)
		for i := range keys {
			keys[i] = fmt.Sprint(call, ":", i)
		}
		check(r.t, sender.InvalidateKeys(ctx, keys...))
		check(r.t, ns.Instance.Sync(ctx))
	}
}

func TestBurstSparesASlowUploadAndIsReportedWhereItCostsAFill(t *testing.T) {
	r := start(t, serving("shop"))
	token := r.missToken("filled")
	r.upload("PUT", api.EntryPath("shop", "k"), func() string {
		r.burst()
		return "slow"
	}).is(200)
	r.get("k").holds("slow")
	ns := must(r.namespaces.ForRead(t.Context(), "shop"))(t)
	equal(t, "overruns by the upload", ns.Instance.Stats().Overruns, 0)

	// Only the tombstones speak for a load that runs in a client.
	r.put("filled", "slow", api.HeaderFill, token).fails(api.CodeFillRefused, "too old")
	equal(t, "overruns by the fill", ns.Instance.Stats().Overruns, 1)
}

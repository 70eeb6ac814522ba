package snapshot_test

import (
	"compress/gzip"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/knell/knell"
	"github.com/knell/knell/negcache"
	"github.com/knell/knell/snapshot"
)

// serve uses TLS, so that only the server's own client can reach it.
func serve(t *testing.T, item string, handle http.HandlerFunc) *snapshot.HTTPSource[row] {
	t.Helper()
	server := httptest.NewTLSServer(handle)
	t.Cleanup(server.Close)
	opts := snapshot.HTTPOptions{Client: server.Client(), ListURL: server.URL + "/rows?token=secret", MaxBodyBytes: 200}
	if item != "" {
		opts.ItemURL = server.URL + item
	}
	src, err := snapshot.NewHTTPSource[row](opts)
	must(t, err)
	return src
}

func reply(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func TestHTTPReadsEveryEncoding(t *testing.T) {
	const text = `[{"Key":"é","Value":"1"}]`
	utf16 := []byte{0xFF, 0xFE}
	for _, r := range text {
		utf16 = append(utf16, byte(r), 0)
	}
	for _, body := range []string{text, "\uFEFF" + text + "\r\n", string(utf16)} {
		open(t, knell.Config{}, over(serve(t, "", reply(200, body)))).holds("é=1")
	}
}

func TestHTTPEscapesKeys(t *testing.T) {
	mux := http.NewServeMux()
	mux.HandleFunc("/rows/{key}", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"Key":%q,"Value":%q}`, r.PathValue("key"), r.FormValue("k"))
	})
	src := serve(t, "/rows/{key}?k={key}", mux.ServeHTTP)
	for _, key := range []string{"a b+c", "a/../b", "a?b=c&k=d#e", "100%", "{key}", "é"} {
		got, err := src.FetchOne(t.Context(), key)
		must(t, err)
		equal(t, "what the server saw", got, row{Key: key, Value: key})
	}
}

func TestHTTPAbsence(t *testing.T) {
	for key, src := range map[string]*snapshot.HTTPSource[row]{
		"missing":    serve(t, "/{key}", reply(404, "")),
		"gone":       serve(t, "/{key}", reply(410, "")),
		"no ItemURL": serve(t, "", reply(200, "{}")),
		"..":         serve(t, "/rows/{key}", reply(200, "{}")),
	} {
		_, err := src.FetchOne(t.Context(), key)
		wantErr(t, err, knell.ErrNotFound)
	}
}

func TestHTTPFailures(t *testing.T) {
	for want, c := range map[string]struct {
		handle http.HandlerFunc
		class  negcache.Class
	}{
		"status 404":                            {handle: reply(404, "[]")},
		"status 503":                            {handle: reply(503, "[]")},
		"status 401":                            {reply(401, ""), negcache.Auth},
		"status 403":                            {reply(403, ""), negcache.Auth},
		"status 429":                            {reply(429, ""), negcache.RateLimited},
		"it is null":                            {handle: reply(200, " null\n")},
		"unexpected end":                        {handle: reply(200, "")},
		"after top-level value":                 {handle: reply(200, "[][]")},
		"line 2: json: cannot unmarshal number": {handle: reply(200, "[\n{\"Key\":1}]")},
		"cannot unmarshal object":               {handle: reply(200, `{"rows":[]}`)},
		"UTF-8":                                 {handle: reply(200, "[{\"Key\":\"caf\xe9\"}]")},
		"EOF":                                   {handle: func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }},
		"MaxBodyBytes limit of 200": {handle: func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			packed := gzip.NewWriter(w)
			fmt.Fprint(packed, "[]"+strings.Repeat(" ", 199))
			_ = packed.Close()
		}},
	} {
		_, err := serve(t, "", c.handle).FetchAll(t.Context())
		wantText(t, err, want)
		class, _ := negcache.ClassOf(err)
		equal(t, "class of "+want, class, c.class)
		if errors.Is(err, knell.ErrNotFound) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%v: it is an absence, or quotes the query", err)
		}
	}
}

func TestHTTPBadOptions(t *testing.T) {
	const base = "http://127.0.0.1/rows"
	for _, c := range []struct {
		field string
		opts  snapshot.HTTPOptions
	}{
		{"ListURL", snapshot.HTTPOptions{}},
		{"ListURL", snapshot.HTTPOptions{ListURL: "127.0.0.1/rows"}},
		{"ItemURL", snapshot.HTTPOptions{ListURL: base, ItemURL: base}},
		{"ItemURL", snapshot.HTTPOptions{ListURL: base, ItemURL: base + "#{key}"}},
		{"ItemURL", snapshot.HTTPOptions{ListURL: base, ItemURL: "http://{key}.localhost/{key}"}},
		{"MaxBodyBytes", snapshot.HTTPOptions{ListURL: base, MaxBodyBytes: -1}},
	} {
		_, err := snapshot.NewHTTPSource[row](c.opts)
		wantErr(t, err, knell.ErrInvalid)
		wantText(t, err, c.field)
	}
}

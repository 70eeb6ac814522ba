package services

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/knell/knell/internal/api"
)

const tokenFile = `# One token of each kind.
shop:read=reader-0123456789
shop:write=writer-0123456789 ; shop:admin,blog:read=keeper-0123456789== # The operator.
*:read=viewer-0123456789
`

func withTokens(c *Config) { c.Tokens, _ = ParseTokens([]byte(tokenFile)) }

func bearer(name string) []string {
	secret := name + "-0123456789"
	if name == "keeper" {
		secret += "=="
	}
	return []string{"Authorization", "Bearer " + secret}
}

func TestEveryRouteNeedsItsScope(t *testing.T) {
	r := start(t, withTokens, serving("shop", "blog"))
	writes := map[string]bool{"/v1/{ns}/invalidate": true, "/v1/{ns}/batch/put": true, "/v1/{ns}/batch/delete": true}
	for _, rt := range operations(t) {
		// An unknown parameter is refused only after the scope is granted.
		status := func(namespace string, headers ...string) int {
			path := strings.NewReplacer("{ns}", namespace, "{key}", "k", "{file}", "app.js").Replace(rt.pattern)
			return r.do(rt.method, path+"?unknown", "", headers...).status
		}
		got := [6]int{
			status("shop"), status("shop", bearer("nobody")...), status("shop", bearer("reader")...),
			status("shop", bearer("writer")...), status("shop", bearer("keeper")...), status("blog", bearer("writer")...),
		}
		want := [6]int{401, 401, 400, 403, 400, 403}
		switch {
		case rt.pattern == "/metrics":
			want = [6]int{401, 401, 403, 403, 403, 403}
		case rt.pattern == "/v1":
			want = [6]int{401, 401, 400, 400, 400, 400}
		case !strings.HasPrefix(rt.pattern, "/v1"):
			want = [6]int{200, 200, 200, 200, 200, 200}
		case writes[rt.pattern] || rt.method == "PUT" || rt.method == "DELETE":
			want = [6]int{401, 401, 403, 400, 400, 403}
		}
		equal(t, rt.method+" "+rt.pattern, got, want)
	}
	r.get("k").fails(api.CodeUnauthenticated, "Bearer").has("WWW-Authenticate", `Bearer realm="knell"`)
	r.do("GET", "/metrics", "", bearer("viewer")...).is(200)
	equal(t, "namespaces for the reader", r.open(bearer("reader")...), "shop")
	equal(t, "namespaces for the writer", r.open(bearer("writer")...), "")

	r.put("c:k", "v", bearer("writer")...).is(200)
	r.purge(`{"all":true}`, bearer("writer")...).fails(api.CodeForbidden, "shop:admin")
	r.purge(`{"keys":["c:k"],"caches":["c"]}`, bearer("writer")...).fails(api.CodeForbidden, "shop:admin")
	r.get("c:k", bearer("reader")...).holds("v")
	r.purge(`{"all":true}`, bearer("keeper")...).is(200)
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func TestVerifierAndSecrecy(t *testing.T) {
	var log logBuffer
	r := start(t, withTokens, func(c *Config) {
		c.Logger = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		c.Verify = func(req *http.Request, token string) (Grants, error) {
			if token == "signed-0123456789" || req.Header.Get("X-User") == "batch" {
				return Grants{"shop": Write}, nil
			}
			return everything, errors.New("bad signature in " + token)
		}
	})
	r.put("k", "v", bearer("signed")...).is(200)
	r.put("k", "v", "X-User", "batch").is(200)
	r.get("k", bearer("reader")...).holds("v")
	printed := r.get("k", bearer("signed")...).fails(api.CodeForbidden, "shop:read").body + r.get("k", bearer("forged")...).is(401).body
	r.purge("{\"keys\":{\"\u009b2J\":\n1}}", bearer("writer")...).is(400)
	check(t, r.stop())

	r.cfg.Logger.Info("tokens", "all", r.cfg.Tokens, "one", r.cfg.Tokens[0].Secret)
	printed += fmt.Sprintf("%v %+v %#v %s", r.cfg, r.cfg, r.cfg.Tokens, api.Marshal(r.cfg.Tokens)) + log.text.String()
	contains(t, printed, "status=401", redacted)
	if strings.Contains(printed, "0123456789") || strings.Contains(printed, "\u009b") {
		t.Errorf("a secret or a control character was printed:\n%s", printed)
	}
}

var badTokens = map[string]string{
	"":                                 "there are none",
	"# only a comment":                 "there are none",
	"hunter2hunter2hunter2":            "want NAMESPACE:SCOPE=SECRET",
	"hunter2hunter2hunter2==":          "want NAMESPACE:SCOPE=SECRET",
	"\n\nshop:hunter2=0123456789abcd":  "on line 3",
	"shop:read=hunter2":                "under 16",
	`shop:read="hunter2hunter2hunter"`: "quotes",
	"hunter2.x:read=0123456789abcdef":  "namespace",
	"shop:read=hunter2hunter2hunt\xe9": "UTF-8",
	"a:read=hunter2hunter2hunter2,b:read=hunter2hunter2hunter3": "commas",
	"a:read=hunter2hunter2hunter2 b:read=hunter2hunter2hunter2": "secret of token 1",
}

func TestParseTokens(t *testing.T) {
	crlf := strings.ReplaceAll(tokenFile, "\n", "\r\n\r\n")
	for _, text := range []string{tokenFile, "\uFEFF" + crlf, inUTF16(binary.LittleEndian, "\uFEFF"+crlf)} {
		got := ""
		for _, token := range must(ParseTokens([]byte(text)))(t) {
			got += fmt.Sprint(string(token.Secret), " ", token.Grants, "; ")
		}
		equal(t, "tokens", got, "reader-0123456789 map[shop:read]; writer-0123456789 map[shop:write]; "+
			"keeper-0123456789== map[blog:read shop:admin]; viewer-0123456789 map[*:read]; ")
	}
	for text, cause := range badTokens {
		if _, err := ParseTokens([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q and no secret", text, err, cause)
		}
	}
}

// claimedAddress is a listener that accepts nothing and is bound to nothing.
type claimedAddress struct{ ip net.IP }

func (claimedAddress) Accept() (net.Conn, error) { return nil, net.ErrClosed }
func (claimedAddress) Close() error              { return nil }
func (l claimedAddress) Addr() net.Addr          { return &net.TCPAddr{IP: l.ip, Port: 7480} }

func TestOpenServerStaysOnLoopback(t *testing.T) {
	var tokens Config
	withTokens(&tokens)
	for address, exposed := range map[string]bool{
		"127.0.0.1:7480": false, "127.8.8.8:1": false, "[::1]:7480": false, "localhost:0": false,
		":7480": true, "0.0.0.0:7480": true, "[::]:7480": true, "192.0.2.1:7480": true, "localhost.test:7480": true,
	} {
		equal(t, address, errors.Is(new(Config).CheckAddress(address), ErrExposed), exposed)
		check(t, tokens.CheckAddress(address))
		check(t, (&Config{AllowUnauthenticated: true}).CheckAddress(address))
	}
	w := newWorld(t)
	s := must(New(t.Context(), Config{Redis: w.redis.Client(t), NATS: w.nats.Conn(t)}))(t)
	if err := s.Serve(t.Context(), claimedAddress{net.IPv4zero}); !errors.Is(err, ErrExposed) {
		t.Errorf("Serve returned %v, want ErrExposed", err)
	}
}

func TestReboundHostIsRefused(t *testing.T) {
	open := start(t)
	open.put("k", "v").is(200)
	for _, host := range []string{"localhost:7480", "LOCALHOST.", "127.0.0.1", "[::1]:7480"} {
		open.get("k", "Host", host).holds("v")
	}
	for _, host := range []string{"rebound.test:7480", "localhost.rebound.test", "127.0.0.1.rebound.test"} {
		open.get("k", "Host", host, "Origin", "http://"+host, "Sec-Fetch-Site", "same-origin").fails(api.CodeUnknownHost, "allowed hosts")
		open.do("GET", "/", "", "Host", host).is(403)
		open.do("GET", "/readyz", "", "Host", host).is(200)
	}
	open.replica(withTokens).get("k", append(bearer("reader"), "Host", "any.test")...).holds("v")
	listed := open.replica(func(c *Config) { c.AllowedHosts = []string{"Knell.test"} })
	listed.get("k", "Host", "knell.test:7480").holds("v")
	listed.get("k", "Host", "other.test").is(403)
}

func TestOtherOriginsAreRefused(t *testing.T) {
	r := start(t)
	r.put("k", "v", "Origin", r.url).is(200)
	for _, headers := range [][]string{
		{"Origin", "http://other.test"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:1"},
		{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"},
	} {
		r.purge(`{"all":true}`, headers...).fails(api.CodeCrossOrigin, "other origins")
		r.get("k", headers...).fails(api.CodeCrossOrigin, "other origins").has("Access-Control-Allow-Origin", "")
		r.do("GET", "/", "", headers...).is(200)
	}
	r.get("k", "Sec-Fetch-Site", "same-origin", "Sec-Fetch-Dest", "script").fails(api.CodeCrossOrigin, "script")
	got := r.get("k").holds("v").has("X-Content-Type-Options", "nosniff").has("Content-Disposition", "attachment")
	contains(t, got.header.Get("Content-Security-Policy"), "sandbox;")
}

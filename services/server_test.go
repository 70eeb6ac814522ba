package services

import (
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

func (r *replica) awaitInFlight(n int) {
	r.t.Helper()
	testenv.Eventually(r.t, "requests in flight", func() bool { return r.requests.Count() == n })
}

// slowPut begins a PUT, and returns a function that sends its body and gets the answer.
func (r *replica) slowPut(key string) (finish func(value string) (int, error)) {
	out, in := io.Pipe()
	r.t.Cleanup(func() { _ = in.Close() })
	var status int
	done := make(chan error, 1)
	req := r.newRequest("PUT", api.EntryPath("shop", key), out)
	go func() {
		resp, err := r.client.Do(req)
		if err == nil {
			status, err = resp.StatusCode, resp.Body.Close()
		}
		done <- err
	}()
	return func(value string) (int, error) {
		_, _ = io.WriteString(in, value) // The request's error says more.
		_ = in.Close()
		err := <-done
		return status, err
	}
}

// raw sends the start of a request, and returns all that comes back until the blank line after the headers.
func (r *replica) raw(text string) string {
	conn := must(net.Dial("tcp", strings.TrimPrefix(r.url, "http://")))(r.t)
	defer func() { _ = conn.Close() }()
	check(r.t, conn.SetDeadline(time.Now().Add(testenv.Patience/2)))
	must(io.WriteString(conn, text))(r.t)
	buf := make([]byte, 4096)
	return string(buf[:must(conn.Read(buf))(r.t)])
}

func TestDrainFinishesWhatIsInFlight(t *testing.T) {
	r := start(t, serving("shop"))
	events := r.watch("")
	finish := r.slowPut("k")
	r.awaitInFlight(1)
	r.drain()
	must(io.ReadAll(events.lines))(t)
	equal(t, "status", must(finish("v"))(t), http.StatusOK)
	check(t, r.stop())

	other := r.replica()
	other.get("k").holds("v")
	other.watch("", "Last-Event-ID", events.last).sees("k")
}

func TestDrainIsNotReadyBeforeItStops(t *testing.T) {
	r := start(t, func(c *Config) { c.Limits.DrainDelay = time.Hour })
	equal(t, "ready", as[api.Health](r.do("GET", "/readyz", "").is(200)), api.Health{Status: "ok", Redis: true, NATS: true})
	r.drain()
	testenv.Eventually(t, "the drain", r.draining.Load)
	r.client.Transport.(*http.Transport).DisableKeepAlives = true
	r.client.CloseIdleConnections()
	r.do("GET", "/readyz", "").fails(api.CodeDraining, "shutting down")
	r.do("GET", "/healthz", "").is(200)
	r.put("k", "v").is(200)
	check(t, r.Close())
}

func TestDrainReportsWhatItCutShort(t *testing.T) {
	r := start(t, func(c *Config) { c.Limits.DrainTimeout = 10 * time.Millisecond })
	finish := r.slowPut("k")
	r.awaitInFlight(1)
	if err := r.stop(); err == nil || !strings.Contains(err.Error(), "cut short 1 requests") {
		t.Errorf("Serve returned %v, want word of the request", err)
	}
	if status, err := finish("v"); err == nil {
		t.Errorf("the request got %d", status)
	}
}

func TestConcurrencyLimit(t *testing.T) {
	r := start(t, func(c *Config) { c.Limits.MaxConcurrent = 1 })
	finish := r.slowPut("k")
	r.awaitInFlight(1)
	r.get("k").fails(api.CodeBusy, "limit of 1").has("Retry-After", "1")
	r.do("GET", "/readyz", "").is(200)
	equal(t, "status", must(finish("v"))(t), http.StatusOK)
	r.awaitInFlight(0)
	r.get("k").holds("v")
}

func TestBodyLimits(t *testing.T) {
	r := start(t, func(c *Config) { c.Limits.MaxValueBytes = 10 })
	r.put("k", "0123456789").is(200)
	r.put("k", "0123456789a").fails(api.CodeTooLarge, "limit of 10")
	equal(t, "with no length", must(r.slowPut("k")("0123456789a"))(t), http.StatusRequestEntityTooLarge)
	// The answers come though the bodies never do.
	contains(t, r.raw("PUT /v1/shop/entries/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 11\r\n\r\n"), " 413 ")
	contains(t, r.raw("POST /v1/shop/invalidate HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1048577\r\n\r\n"), " 413 ", "limit of 1048576")
	r.get("k").holds("0123456789")
	equal(t, "Connection", r.put("k", "v").header.Get("Connection"), "")
}

func TestTimeLimit(t *testing.T) {
	r := start(t, serving("shop"), func(c *Config) { c.Limits.RequestTimeout = 500 * time.Millisecond })
	contains(t, r.raw("PUT /v1/shop/entries/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf"), " 503 ", "only 4 bytes")
	r.redisLink.Drop(link.Both)
	r.get("k").fails(api.CodeTimeout, "time limit of 500ms")
	r.purge(`{"keys":["k"]}`).fails(api.CodeTimeout, "not confirmed")
}

func TestMetrics(t *testing.T) {
	r := start(t)
	r.put("private:key", "private value", "Knell-Tags", "private:tag").is(200)
	r.get("private:key").is(200)
	r.get("private:other").is(404)
	r.do("GET", "/private/path", "").is(404)
	r.do("PRIVATE", "/v1", "").is(405)
	text := r.do("GET", "/metrics", "").is(200).body
	contains(t, text,
		`knell_invalidations_total{knell_namespace="shop"} 1`,
		`knell_service_hits_total{knell_namespace="shop"} 1`,
		`knell_service_misses_total{knell_namespace="shop"} 1`,
		`knell_service_request_duration_seconds_count{operation="PUT /v1/{ns}/entries/{key}",status="200"} 1`,
		"knell_service_requests_active", "go_goroutines")
	if strings.Contains(strings.ToLower(text), "private") {
		t.Errorf("a client's text is in the metrics:\n%s", text)
	}
}

func TestConfigNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	rdb, nc := w.redis.Client(t), w.nats.Conn(t)
	for cause, spoil := range map[string]func(*Config){
		"both Redis and NATS": func(c *Config) { c.NATS = nil },
		"MaxConcurrent -1":    func(c *Config) { c.Limits.MaxConcurrent = -1 },
		"DefaultTTL":          func(c *Config) { c.DefaultTTL = -time.Second },
		`namespace "a.b"`:     serving("a.b"),
		"allowed host":        func(c *Config) { c.AllowedHosts = []string{"https://knell.test"} },
		"token 1":             func(c *Config) { c.Tokens = []Token{{Grants: everything}} },
	} {
		cfg := Config{Redis: rdb, NATS: nc}
		spoil(&cfg)
		if _, err := New(t.Context(), cfg); !errors.Is(err, limits.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

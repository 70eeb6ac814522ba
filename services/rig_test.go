package services

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/services/internal/problem"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// world is one Redis and one NATS, for any number of replicas.
type world struct {
	t     testing.TB
	redis *testenv.RedisServer
	nats  *testenv.NATSServer
}

func newWorld(t testing.TB, redisArgs ...string) *world {
	return &world{t, testenv.Redis(t, redisArgs...), testenv.NATS(t)}
}

// replica is a server that listens on loopback, and a client of it.
type replica struct {
	*Server
	*world
	url       string
	client    *http.Client
	redisLink *link.Link
	natsLink  *link.Link
	// drain begins the drain, and stop also waits for its result.
	drain func()
	stop  func() error
}

// start returns the only replica of a new world, and lets the test run in parallel.
func start(t *testing.T, options ...func(*Config)) *replica {
	t.Parallel()
	return newWorld(t).replica(options...)
}

func (w *world) replica(options ...func(*Config)) *replica {
	t := w.t
	t.Helper()
	r := &replica{world: w}
	// The limits are long, so that a slow machine is not taken for an outage.
	cfg := Config{Timeout: 10 * time.Second, Limits: Limits{RequestTimeout: testenv.Patience}, tuning: tuning{sweep: time.Hour}}
	cfg.MaxStaleness = 10 * time.Second
	cfg.Redis, r.redisLink = w.redis.Linked(t)
	cfg.NATS, r.natsLink = w.nats.Linked(t)
	for _, option := range options {
		option(&cfg)
	}
	r.Server = must(New(testenv.Context(t), cfg))(t)
	ln := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	r.url = "http://" + ln.Addr().String()
	r.client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 32}}

	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- r.Serve(ctx, ln) }()
	r.drain = cancel
	stopped := false
	result := sync.OnceValue(func() error { r.client.CloseIdleConnections(); cancel(); return <-served })
	r.stop = func() error { stopped = true; return result() }
	t.Cleanup(func() {
		r.redisLink.Heal()
		r.natsLink.Heal()
		if err := result(); err != nil && !stopped {
			t.Errorf("Serve: %v", err)
		}
	})
	return r
}

func serving(namespaces ...string) func(*Config) {
	return func(c *Config) { c.Namespaces = namespaces }
}

// impatient is for tests in which a server stops answering.
func impatient(c *Config) { c.Timeout = 1500 * time.Millisecond }

// library opens a Go client, as an application would.
func (w *world) library(cfg knell.Config) *knell.Client {
	w.t.Helper()
	cfg.Redis, cfg.NATS, cfg.Timeout = w.redis.Client(w.t), w.nats.Conn(w.t), 10*time.Second
	client := must(knell.Open(testenv.Context(w.t), cfg))(w.t)
	w.t.Cleanup(func() { check(w.t, client.Close()) })
	return client
}

func (w *world) jetStream(options ...nats.Option) jetstream.JetStream {
	return must(jetstream.New(w.nats.Conn(w.t, options...)))(w.t)
}

type answer struct {
	t      testing.TB
	what   string
	status int
	header http.Header
	body   string
}

// newRequest takes headers as pairs of name and value.
func (r *replica) newRequest(method, path string, body io.Reader, headers ...string) *http.Request {
	req := must(http.NewRequestWithContext(testenv.Context(r.t), method, r.url+path, body))(r.t)
	for i := 0; i < len(headers); i += 2 {
		if req.Header.Add(headers[i], headers[i+1]); headers[i] == "Host" {
			req.Host = headers[i+1]
		}
	}
	return req
}

// send holds every answer against the OpenAPI file.
func (r *replica) send(req *http.Request) answer {
	r.t.Helper()
	resp, err := r.client.Do(req)
	check(r.t, err)
	defer func() { _ = resp.Body.Close() }()
	a := answer{r.t, req.Method + " " + req.URL.RequestURI(), resp.StatusCode, resp.Header, string(must(io.ReadAll(resp.Body))(r.t))}
	if err := conforms(req, a); err != nil {
		r.t.Errorf("%.200s: the answer breaks openapi.json: %v", a.what, err)
	}
	return a
}

func (r *replica) do(method, path, body string, headers ...string) answer {
	r.t.Helper()
	return r.send(r.newRequest(method, path, strings.NewReader(body), headers...))
}

// These use the namespace "shop".

func (r *replica) get(key string, headers ...string) answer {
	r.t.Helper()
	return r.do("GET", api.EntryPath("shop", key), "", headers...)
}

func (r *replica) put(key, value string, headers ...string) answer {
	r.t.Helper()
	return r.do("PUT", api.EntryPath("shop", key), value, headers...)
}

func (r *replica) purge(request string, headers ...string) answer {
	r.t.Helper()
	return r.do("POST", "/v1/shop/invalidate", request, headers...)
}

func (r *replica) missToken(key string) string {
	r.t.Helper()
	token := r.get(key).is(http.StatusNotFound).header.Get(api.HeaderFill)
	if token == "" {
		r.t.Fatalf("the miss of %q has no fill token", key)
	}
	return token
}

func (a answer) is(status int) answer {
	a.t.Helper()
	if a.status != status {
		a.t.Fatalf("%.200s: got %d %.400s, want %d", a.what, a.status, a.body, status)
	}
	return a
}

func (a answer) holds(value string) answer {
	a.t.Helper()
	if a.is(http.StatusOK).body != value {
		a.t.Fatalf("%.200s: got %.200q, want %.200q", a.what, a.body, value)
	}
	return a
}

// fails checks the kind of problem, and that its detail names the cause.
func (a answer) fails(code api.Code, cause string) answer {
	a.t.Helper()
	if p := as[api.Problem](a.is(problem.New(code, "").Status)); p.Code != code || !strings.Contains(p.Detail, cause) {
		a.t.Fatalf("%.200s: got %s, want %s with %q", a.what, a.body, code, cause)
	}
	return a
}

func (a answer) has(name, value string) answer {
	a.t.Helper()
	if got := a.header.Get(name); got != value {
		a.t.Errorf("%.200s: %s is %q, want %q", a.what, name, got, value)
	}
	return a
}

func as[T any](a answer) (out T) {
	a.t.Helper()
	if err := json.Unmarshal([]byte(a.body), &out); err != nil {
		a.t.Fatalf("%.200s: %v in %.200q", a.what, err, a.body)
	}
	return out
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in %.2000q", part, text)
		}
	}
}

// within returns the replica as a subtest sees it.
func (r *replica) within(t *testing.T) *replica {
	sub := *r
	sub.world = &world{t, r.redis, r.nats}
	return &sub
}

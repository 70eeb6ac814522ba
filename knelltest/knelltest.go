// Package knelltest gives a test its own Redis and NATS, clients connected to
// them, and switches that break each client's network.
//
//	env := knelltest.Start(t)
//	a, b := env.Connect(t), env.Connect(t) // one for each application instance
//	b.NATSLink.Cut(knelltest.Both)         // b misses what a publishes
//
// The servers run in containers, or as local processes where there is no Docker.
// Everything is removed when the test ends. See docs/testing.md.
package knelltest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/testkit/testenv"
)

// startTimeout leaves time to pull two images.
const startTimeout = 5 * time.Minute

// Clients is what one application instance needs, each client behind a link of
// its own. The Redis client has go-redis's defaults; the NATS connection
// reconnects fast and for ever.
type Clients struct {
	Redis     *redis.Client
	NATS      *nats.Conn
	RedisLink *Link
	NATSLink  *Link
}

// Env is a Redis, a NATS with JetStream, and a first set of clients.
type Env struct {
	*Clients

	// Backend says how the servers run: [Containers] or [Processes].
	Backend Backend
	// RedisAddr is the host:port of Redis, with no link on the way.
	RedisAddr string
	// NATSURL is the address of NATS, with no link on the way.
	NATSURL string

	natsAddr string
}

// Start is [StartWith] and the zero [Options].
func Start(t testing.TB) *Env {
	t.Helper()
	return StartWith(t, Options{})
}

// StartWith starts empty servers for this test alone and connects to them. If
// it cannot, it fails the test; it never skips.
func StartWith(t testing.TB, opts Options) *Env {
	t.Helper()
	env, err := startServers(t, opts)
	if err != nil {
		t.Fatalf("knelltest: %v", err)
	}
	env.NATSURL = "nats://" + env.natsAddr
	t.Logf("knelltest: Redis on %s and NATS on %s (backend %s)", env.RedisAddr, env.natsAddr, env.Backend)
	env.Clients = env.Connect(t)
	return env
}

func startServers(t testing.TB, opts Options) (*Env, error) {
	t.Helper()
	opts, err := opts.resolved()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(t.Context(), startTimeout)
	defer cancel()
	if opts.Backend == Processes {
		return startProcesses(ctx, t, opts)
	}
	engine, err := findEngine(ctx)
	switch {
	case err == nil:
		return engine.start(ctx, t, opts)
	case opts.Backend == Containers:
		return nil, fmt.Errorf("containers were asked for, but there is no Docker: %w", err)
	}
	t.Logf("knelltest: no Docker, so using local processes: %v", err)
	return startProcesses(ctx, t, opts)
}

// Connect returns the clients of a further instance, with links of their own.
// They are closed when t ends.
func (e *Env) Connect(t testing.TB) *Clients {
	t.Helper()
	toRedis, toNATS := testenv.Link(t, e.RedisAddr), testenv.Link(t, e.natsAddr)
	return &Clients{testenv.RedisClient(t, toRedis.Addr()), testenv.NATSConn(t, toNATS.Addr()), &Link{toRedis}, &Link{toNATS}}
}

// stopAtEnd stops a server after the clients, which are connected later.
func stopAtEnd(t testing.TB, stop func() error) {
	t.Cleanup(func() {
		if err := stop(); err != nil {
			t.Errorf("knelltest: stop server: %v", err)
		}
	})
}

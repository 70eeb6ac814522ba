package testenv

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/link"
)

// RedisServer is a redis-server that lives as long as one test.
type RedisServer struct{ *embedded.RedisProcess }

// Redis starts redis-server with further arguments. Where it is not installed
// the test is skipped, or fails if KNELL_TEST_REQUIRE=1.
func Redis(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	NeedRedis(t)
	process, err := embedded.StartRedisProcess(t.Context(), embedded.RedisConfig{Args: args})
	own(t, process, err)
	return &RedisServer{process}
}

// Client returns a connected client. Its settings are go-redis's defaults, as
// most callers' will be, with opts applied.
func (r *RedisServer) Client(t testing.TB, opts ...func(*redis.Options)) *redis.Client {
	t.Helper()
	return RedisClient(t, r.Addr(), opts...)
}

// Linked returns a connected client and the link that only it goes through.
func (r *RedisServer) Linked(t testing.TB, opts ...func(*redis.Options)) (*redis.Client, *link.Link) {
	t.Helper()
	l := Link(t, r.Addr())
	return RedisClient(t, l.Addr(), opts...), l
}

// RedisClient returns a client connected to addr, such as a node of a topology.
func RedisClient(t testing.TB, addr string, opts ...func(*redis.Options)) *redis.Client {
	t.Helper()
	return connected(t, redis.NewClient(applied(&redis.Options{Addr: addr}, opts)))
}

func applied[O any](options *O, opts []func(*O)) *O {
	for _, apply := range opts {
		apply(options)
	}
	return options
}

func connected[C redis.UniversalClient](t testing.TB, client C) C {
	t.Helper()
	t.Cleanup(func() { _ = client.Close() }) // the test may have closed it
	if err := client.Ping(t.Context()).Err(); err != nil {
		t.Fatalf("connect to Redis: %v", err)
	}
	return client
}

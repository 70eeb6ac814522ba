package embedded_test

import (
	"errors"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

func TestRedisRestartKeepsOrWipesData(t *testing.T) {
	server, ctx := testenv.Redis(t), testenv.Context(t)
	restart := func(data embedded.Data, want string) {
		t.Helper()
		check(t, server.Restart(ctx, data))
		client := server.Client(t)
		if got, err := client.Get(ctx, "k").Result(); got != want {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
		check(t, client.Set(ctx, "k", "unsaved", 0).Err())
	}
	check(t, server.Client(t).Set(ctx, "k", "saved", 0).Err())
	restart(embedded.KeepData, "saved")

	check(t, server.Kill())
	if listening(server.Addr()) {
		t.Fatal("a killed server listens")
	}
	restart(embedded.KeepData, "saved")
	restart(embedded.WipeData, "")
}

func TestCloseLeavesNothing(t *testing.T) {
	tmp := t.TempDir()
	t.Setenv("TMPDIR", tmp)
	r, n := testenv.Redis(t), testenv.NATS(t)
	check(t, errors.Join(r.Close(), n.Close()))
	if r.Restart(t.Context(), embedded.KeepData) == nil || n.Restart(t.Context()) == nil {
		t.Error("a closed server restarted")
	}
	if listening(r.Addr()) || listening(n.Addr()) {
		t.Error("a closed server listens")
	}
	if left, err := os.ReadDir(tmp); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestATakenPortIsReported(t *testing.T) {
	port := testenv.Redis(t).Port()
	if _, err := embedded.StartRedis(t.Context(), embedded.RedisConfig{Port: port}); !errors.Is(err, embedded.ErrPortInUse) {
		t.Errorf("redis-server: got %v", err)
	}
	if _, err := embedded.StartNATS(t.Context(), embedded.NATSConfig{Port: port}); !errors.Is(err, embedded.ErrPortInUse) {
		t.Errorf("NATS: got %v", err)
	}
	t.Setenv("PATH", t.TempDir())
	if _, err := embedded.StartRedis(t.Context(), embedded.RedisConfig{Port: port}); !errors.Is(err, embedded.ErrPortInUse) {
		t.Errorf("miniredis: got %v", err)
	}
}

func TestBadRedisConfigNamesTheCause(t *testing.T) {
	testenv.NeedRedis(t)
	for want, cfg := range map[string]embedded.RedisConfig{
		"no-such-option":     {Args: []string{"--no-such-option", "1"}},
		"may not set --port": {Args: []string{"--port", "1"}},
		"outside 0..65535":   {Port: 70000},
	} {
		if _, err := embedded.StartRedis(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestStartRedisPrefersTheRealServer(t *testing.T) {
	testenv.NeedRedis(t)
	server, err := embedded.StartRedis(t.Context(), embedded.RedisConfig{})
	check(t, err)
	defer func() { check(t, server.Close()) }()
	if server.Kind() != embedded.RedisServer {
		t.Fatalf("started %s", server.Kind())
	}
}

func TestMiniredisStandsInAndExpiresKeys(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	ctx := testenv.Context(t)
	if _, err := embedded.StartRedis(ctx, embedded.RedisConfig{Args: []string{"--maxmemory", "1mb"}}); !errors.Is(err, embedded.ErrNoRedis) {
		t.Fatalf("with arguments: got %v", err)
	}
	server, err := embedded.StartRedis(ctx, embedded.RedisConfig{})
	check(t, err)
	defer func() { check(t, server.Close()) }()
	if server.Kind() != embedded.Miniredis {
		t.Fatalf("started %s", server.Kind())
	}
	client := testenv.RedisClient(t, server.Addr())
	check(t, client.Set(ctx, "short", "v", 20*time.Millisecond).Err())
	check(t, client.Set(ctx, "long", "v", time.Hour).Err())
	testenv.Eventually(t, "one key to expire", func() bool { return client.Exists(ctx, "short", "long").Val() == 1 })
}

func TestNATSRestartKeepsStreams(t *testing.T) {
	server, ctx := testenv.NATS(t), testenv.Context(t)
	js, err := jetstream.New(server.Conn(t))
	check(t, err)
	_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: "S", Subjects: []string{"s"}})
	check(t, err)
	_, err = js.Publish(ctx, "s", nil)
	check(t, err)

	server.Stop()
	testenv.Eventually(t, "the disconnect", js.Conn().IsReconnecting)
	check(t, server.Restart(ctx))
	testenv.Eventually(t, "the reconnect", js.Conn().IsConnected)
	if ack, err := js.Publish(ctx, "s", nil); err != nil || ack.Sequence != 2 {
		t.Fatalf("got %+v, %v; want sequence 2", ack, err)
	}
}

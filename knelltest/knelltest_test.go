package knelltest

import (
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/testkit/images"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) {
	// These tests pull nothing, and that includes the reaper's image.
	if err := os.Setenv("TESTCONTAINERS_RYUK_DISABLED", "true"); err != nil {
		panic(err)
	}
	testenv.Main(m)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestProcesses(t *testing.T) {
	testenv.NeedRedis(t)
	t.Setenv(backendEnv, "processes")
	exercise(t, Options{}, Processes)
}

func TestContainers(t *testing.T) {
	testenv.NeedRedis(t)
	if e, err := findEngine(t.Context()); err != nil || e.host != "127.0.0.1" || runtime.GOOS != "linux" {
		t.Skipf("needs Linux and a Docker engine on this machine; found host %q, error %v", e.host, err)
	}
	redisImage, err := images.Redis(t.Context())
	check(t, err)
	natsImage, err := images.NATS(t.Context())
	check(t, err)
	t.Setenv(natsImageEnv, natsImage)
	exercise(t, Options{Backend: Auto, RedisImage: redisImage}, Containers)
}

// An unknown provider is the one way to hide an engine that is there:
// testcontainers passes over a DOCKER_HOST that does not answer.
func TestAutoFallsBackWithoutDocker(t *testing.T) {
	testenv.NeedRedis(t)
	if !inFreshProcess(t, "TESTCONTAINERS_PROVIDER=none") {
		return
	}
	if _, err := findEngine(t.Context()); err == nil {
		t.Fatal("the engine is not hidden")
	}
	if env := StartWith(t, Options{Backend: Auto}); env.Backend != Processes {
		t.Errorf("Auto chose %s", env.Backend)
	}
	_, err := startServers(t, Options{Backend: Containers})
	wantError(t, err, "there is no Docker")
}

// inFreshProcess reruns the test in a child with one more variable, which
// testcontainers reads only once. It reports whether this is that child.
func inFreshProcess(t *testing.T, variable string) bool {
	if slices.Contains(os.Environ(), variable) {
		return true
	}
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable)
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Fatalf("%v\n%s", err, out)
	}
	return false
}

// exercise uses an Env as a user would, and checks that it is gone afterwards.
func exercise(t *testing.T, opts Options, want Backend) {
	var addrs []string
	t.Run("use", func(t *testing.T) {
		opts.RedisArgs = []string{"--maxmemory", "8mb"}
		a := StartWith(t, opts)
		b := a.Connect(t)
		addrs = []string{a.RedisAddr, strings.TrimPrefix(a.NATSURL, "nats://")}
		if a.Backend != want {
			t.Fatalf("backend is %s, want %s", a.Backend, want)
		}
		exerciseRedis(t, a.Clients, b)
		exerciseNATS(t, a.Clients, b)
	})
	for _, addr := range addrs {
		if conn, err := net.Dial("tcp", addr); err == nil {
			_ = conn.Close()
			t.Errorf("%s still listens after the test", addr)
		}
	}
}

func exerciseRedis(t *testing.T, a, b *Clients) {
	ctx := testenv.Context(t)
	if got := a.Redis.ConfigGet(ctx, "maxmemory").Val()["maxmemory"]; got != "8388608" {
		t.Errorf("maxmemory is %q", got)
	}
	b.RedisLink.Cut(Both)
	check(t, a.Redis.Set(ctx, "k", "v", 0).Err())
	if b.Redis.Get(ctx, "k").Err() == nil {
		t.Error("GET crossed a cut link")
	}
	b.RedisLink.Heal()
	testenv.Eventually(t, "Redis to answer", func() bool { return b.Redis.Get(ctx, "k").Val() == "v" })

	const delay = 30 * time.Millisecond
	b.RedisLink.Delay(Both, delay)
	start := time.Now()
	check(t, b.Redis.Ping(ctx).Err())
	if took := time.Since(start); took < 2*delay {
		t.Errorf("a round trip took %v, want at least %v", took, 2*delay)
	}
}

func exerciseNATS(t *testing.T, a, b *Clients) {
	ctx := testenv.Context(t)
	js, err := jetstream.New(a.NATS)
	check(t, err)
	_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: "S", Subjects: []string{"s"}})
	check(t, err)
	sub, err := b.NATS.SubscribeSync("s")
	check(t, err)
	check(t, b.NATS.Flush())

	b.NATSLink.Drop(ToClient)
	_, err = js.Publish(ctx, "s", []byte("late"))
	check(t, err)
	testenv.Eventually(t, "the link to hold the message", func() bool { return b.NATSLink.Held(ToClient) > 0 })
	if n, _, _ := sub.Pending(); n > 0 {
		t.Error("a message crossed a black hole")
	}
	b.NATSLink.Heal()
	if msg, err := sub.NextMsgWithContext(ctx); err != nil || string(msg.Data) != "late" {
		t.Errorf("got %v, %v after healing", msg, err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	t.Setenv(backendEnv, "docker")
	t.Setenv("PATH", t.TempDir())
	for want, opts := range map[string]Options{
		`KNELLTEST_BACKEND is "docker"`: {},
		`Options.Backend is "vm"`:       {Backend: "vm"},
		`RedisArgs is "maxmemory"`:      {Backend: Processes, RedisArgs: []string{"maxmemory"}},
		"redis-server is not on PATH":   {Backend: Processes},
	} {
		_, err := startServers(t, opts)
		wantError(t, err, want)
	}
}

func TestAnOptionBeatsItsVariableWhichBeatsTheDefault(t *testing.T) {
	for _, c := range []struct{ option, variable, redis, nats string }{
		{"", "", "redis:7", "nats:2"},
		{"", "v", "v", "v"},
		{"o", "v", "o", "o"},
	} {
		t.Setenv(redisImageEnv, c.variable)
		t.Setenv(natsImageEnv, c.variable)
		got, err := Options{Backend: Auto, RedisImage: c.option, NATSImage: c.option}.resolved()
		if err != nil || got.RedisImage != c.redis || got.NATSImage != c.nats {
			t.Errorf("%+v: got %+v, %v", c, got, err)
		}
	}
}

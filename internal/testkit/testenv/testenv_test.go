package testenv_test

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestLinkedRedisClientFailsAlone(t *testing.T) {
	server := testenv.Redis(t)
	direct := server.Client(t)
	linked, l := server.Linked(t)
	ctx := testenv.Context(t)

	l.Cut(link.Both)
	if err := linked.Ping(ctx).Err(); err == nil {
		t.Fatal("PING crossed a cut link")
	}
	if err := direct.Set(ctx, "k", "v", 0).Err(); err != nil {
		t.Fatal(err)
	}
	l.Heal()
	testenv.Eventually(t, "the linked client to recover", func() bool { return linked.Get(ctx, "k").Val() == "v" })
}

func TestLinkedNATSConnReconnects(t *testing.T) {
	server := testenv.NATS(t)
	direct := server.Conn(t)
	linked, l := server.Linked(t)

	l.Cut(link.Both)
	testenv.Eventually(t, "the disconnect", linked.IsReconnecting)
	if err := direct.Flush(); err != nil {
		t.Fatal(err)
	}
	l.Heal()
	testenv.Eventually(t, "the reconnect", linked.IsConnected)
}

func TestRequireTurnsASkipIntoAFailure(t *testing.T) {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(self, "-test.run=^TestLinkedRedisClientFailsAlone$")
	cmd.Env = append(os.Environ(), "PATH="+t.TempDir(), "KNELL_TEST_REQUIRE=1")
	out, err := cmd.CombinedOutput()
	if err == nil || !strings.Contains(string(out), "redis-server is not on PATH") {
		t.Fatalf("got %v, want a failure that names redis-server:\n%s", err, out)
	}
}

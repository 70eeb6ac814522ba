//go:build unix

package embedded_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestPauseSilencesRedis(t *testing.T) {
	server, ctx := testenv.Redis(t), testenv.Context(t)
	client := server.Client(t, func(o *redis.Options) { o.ReadTimeout, o.MaxRetries = 300*time.Millisecond, -1 })
	check(t, server.Pause())
	testenv.Eventually(t, "a timeout", func() bool { return os.IsTimeout(client.Ping(ctx).Err()) })
	check(t, server.Resume())
	testenv.EventuallyNoError(t, "an answer", func() error { return client.Ping(ctx).Err() })

	check(t, server.Pause())
	check(t, server.Restart(ctx, embedded.KeepData))
	check(t, server.Client(t).Ping(ctx).Err())
}

func TestRedisDiesWithAKilledParent(t *testing.T) {
	const parentEnv = "KNELL_TEST_BE_PARENT"
	server := testenv.Redis(t)
	if os.Getenv(parentEnv) != "" {
		fmt.Println(server.Addr())
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}

	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), parentEnv+"=1", "TMPDIR="+t.TempDir())
	_, err := parent.StdinPipe()
	check(t, err)
	stdout, err := parent.StdoutPipe()
	check(t, err)
	check(t, parent.Start())
	line, err := bufio.NewReader(stdout).ReadString('\n')
	addr := strings.TrimSpace(line)
	up := err == nil && listening(addr)
	check(t, parent.Process.Kill())
	_ = parent.Wait()
	if !up {
		t.Fatalf("the parent started no server: %q, %v", line, err)
	}
	testenv.Eventually(t, "the orphan to die", func() bool { return !listening(addr) })
}

func TestRedisOutlivesTheThreadThatAskedForIt(t *testing.T) {
	server := testenv.Redis(t)
	// A goroutine that ends while locked takes its thread with it.
	var threads sync.WaitGroup
	threads.Go(func() {
		runtime.LockOSThread()
		if err := server.Restart(t.Context(), embedded.WipeData); err != nil {
			t.Error(err)
		}
	})
	threads.Wait()
	for range 200 {
		threads.Go(runtime.LockOSThread)
	}
	threads.Wait()
	check(t, server.Client(t).Ping(t.Context()).Err())
}

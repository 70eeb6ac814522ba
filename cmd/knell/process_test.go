//go:build unix

package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"github.com/knell/knell/internal/testkit/testenv"
)

// redisProcess asks a server's embedded Redis for its process id.
func (s *server) redisProcess(t *testing.T) (pid int) {
	info := testenv.RedisClient(t, strings.TrimPrefix(s.Redis, "redis://")).InfoMap(t.Context(), "server")
	_, err := fmt.Sscan(info.Item("Server", "process_id"), &pid)
	must(t, err)
	return pid
}

func alive(pid int) bool {
	// An orphan stays a zombie where nothing reaps it, as in many containers.
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return syscall.Kill(pid, 0) == nil && !strings.Contains(string(stat), ") Z ")
}

func TestNoChildOutlivesServe(t *testing.T) {
	t.Parallel()
	testenv.NeedRedis(t)
	for sig, code := range map[syscall.Signal]int{syscall.SIGTERM: 0, syscall.SIGINT: 0, syscall.SIGKILL: -1} {
		s := serve(t, nil)
		s.put(t, "p:1", "v", "")
		child := s.redisProcess(t)
		if !alive(child) {
			t.Fatalf("process %d does not run", child)
		}
		if s.signal(sig).exits(code); code == 0 {
			s.leftNothing()
		}
		testenv.Eventually(t, fmt.Sprintf("redis-server to end after %v", sig), func() bool { return !alive(child) })
	}
}

func TestServeSaysHowToConnect(t *testing.T) {
	t.Parallel()
	p := command(t, nil, "serve", "--listen", "127.0.0.1:0").start().awaits("nats pub")
	for _, scheme := range []string{"http", "redis", "nats"} {
		p.awaits(scheme + "://127.0.0.1:")
	}
	for line := range strings.Lines(p.stdout.String()) {
		if words := strings.Fields(line); strings.Contains(line, "knell invalidate") {
			command(t, nil, words[1:]...).exits(0, "committed")
			command(t, nil, "serve", "--listen", strings.TrimPrefix(words[3], "http://")).exits(exitFailed, "in use", "--listen").leftNothing()
			return
		}
	}
	t.Errorf("no command to try: %v", p)
}

// halfRequest returns once the server is handling an invalidation whose body it lacks.
func (s *server) halfRequest(t *testing.T, body string) (net.Conn, *bufio.Reader) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(s.HTTP, "http://"))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	fmt.Fprintf(conn, "POST /v1/shop/invalidate HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", len(body))
	answers := bufio.NewReader(conn)
	if status := readStatus(t, answers); status != http.StatusContinue {
		t.Fatalf("status %d", status)
	}
	return conn, answers
}

func readStatus(t *testing.T, answers *bufio.Reader) int {
	resp, err := http.ReadResponse(answers, nil)
	must(t, err)
	must(t, resp.Body.Close())
	return resp.StatusCode
}

func TestSIGTERMFinishesWhatIsInFlight(t *testing.T) {
	t.Parallel()
	const body = `{"keys":["p:1"]}`
	s := serve(t, nil, "--namespaces", "shop", "--request-timeout", "1m", "--drain-timeout", "1m")
	watch := s.knell(t, "watch").start().awaits("watching")
	conn, answers := s.halfRequest(t, body)
	s.signal(syscall.SIGTERM)
	// The event streams end once the server has stopped taking requests.
	watch.awaits("reconnecting").signal(syscall.SIGTERM).exits(0)
	fmt.Fprint(conn, body)
	if status := readStatus(t, answers); status != http.StatusOK {
		t.Errorf("status %d", status)
	}
	s.exits(0, "draining")
}

func TestDrainDelayFailsReadinessUntilASecondSignal(t *testing.T) {
	t.Parallel()
	s := serve(t, []string{"KNELL_DRAIN_DELAY=1h"})
	s.signal(syscall.SIGTERM).awaits("draining")
	if status := s.call(t, http.MethodGet, "/readyz", "", http.Header{}); status != http.StatusServiceUnavailable {
		t.Errorf("/readyz has status %d", status)
	}
	s.knell(t, "invalidate", "p:1").exits(0)
	s.signal(syscall.SIGTERM).exits(-1)
}

func TestDrainThatIsCutShortFails(t *testing.T) {
	t.Parallel()
	s := serve(t, nil, "--drain-timeout", "50ms", "--request-timeout", "1m")
	s.halfRequest(t, "{}")
	s.signal(syscall.SIGTERM).exits(exitFailed).leftNothing()
}

func TestInterruptedListSaysHowFarItGot(t *testing.T) {
	t.Parallel()
	s := serve(t, nil)
	list, feed, err := os.Pipe()
	must(t, err)
	defer func() { _, _ = list.Close(), feed.Close() }()
	// A second batch is sent only once the first is counted.
	second := make(chan struct{})
	front := s.proxy(t, func(n int64, _ http.ResponseWriter) bool {
		if n == 2 {
			close(second)
		}
		return false
	})
	p := s.knell(t, "invalidate", "--server", front, "--from", "-")
	p.cmd.Stdin = list
	p.start()
	fmt.Fprint(feed, numberedKeys(1500))
	select {
	case <-second:
	case <-p.done:
	}
	p.signal(os.Interrupt).exits(exitInterrupted, "interrupted", "done through line")
}

// onTerminal runs the process with its output on a terminal, and returns what that showed.
func (p *process) onTerminal() string {
	screen, tty, err := pty.Open()
	must(p.t, err)
	defer func() { _ = screen.Close() }()
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.Env = tty, tty, append(p.cmd.Env, "TERM=xterm")
	p.start()
	must(p.t, tty.Close())
	shown, _ := io.ReadAll(screen) // It ends in an error when the process closes the terminal.
	p.exits(0)
	return string(shown)
}

func TestTerminalGetsProgressAndNoControlCharacters(t *testing.T) {
	t.Parallel()
	s := serve(t, nil)
	s.put(t, "v:1", "a\x1b]0;title\a\xff\nb", "")
	if got, want := s.knell(t, "get", "v:1").onTerminal(), `a\x1b]0;title\a\xff`+"\r\nb\r\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}

	list := tempFile(t, numberedKeys(3000))
	shown := s.knell(t, "invalidate", "--from", list).onTerminal()
	if !strings.Contains(shown, "% |") || !strings.HasSuffix(shown, "\rinvalidated 3000 keys in shop: committed\r\n") {
		t.Errorf("want a bar that gives way to the result: %q", shown)
	}
	if p := s.knell(t, "invalidate", "--from", list).exits(0); p.stderr.String() != "" {
		t.Errorf("want no bar without a terminal: %v", p)
	}
}

package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/knell/knell/cmd/knell/internal/show"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

// asCommand makes the test binary run main, so that tests meet the real process.
const asCommand = "KNELL_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	testenv.Main(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// output can be read while a process writes it.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// process is one run of the command. Its temporary files go to dir.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	dir            string
	stdout, stderr output
	done           chan struct{}
}

// command prepares a run that sees none of the developer's KNELL_ variables.
func command(t *testing.T, env []string, args ...string) *process {
	self, err := os.Executable()
	must(t, err)
	p := &process{t: t, cmd: exec.Command(self, args...), dir: t.TempDir(), done: make(chan struct{})}
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "KNELL_") })
	p.cmd.Env = slices.Concat(inherited, []string{asCommand + "=1", "TMPDIR=" + p.dir, "GORACE=atexit_sleep_ms=0"}, env)
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	return p
}

func (p *process) start() *process {
	must(p.t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // The exit code is read from ProcessState.
		close(p.done)
	}()
	p.t.Cleanup(func() {
		_ = p.cmd.Process.Kill() // It may have ended.
		<-p.done
		if strings.Contains(p.stderr.String(), "DATA RACE") {
			p.t.Error(p)
		}
	})
	return p
}

func (p *process) String() string {
	return "knell " + strings.Join(p.cmd.Args[1:], " ") + "\nstdout:\n" + p.stdout.String() + "stderr:\n" + p.stderr.String()
}

func (p *process) printed(text string) bool {
	return strings.Contains(p.stdout.String()+p.stderr.String(), text)
}

// awaits returns once the process has printed text.
func (p *process) awaits(text string) *process {
	p.t.Helper()
	testenv.EventuallyNoError(p.t, text, func() error {
		select {
		case <-p.done:
			if !p.printed(text) {
				p.t.Fatalf("ended without %q: %v", text, p)
			}
		default:
		}
		if !p.printed(text) {
			return errors.New(p.String())
		}
		return nil
	})
	return p
}

// exits waits for the end, and checks the code and that each text was printed.
func (p *process) exits(code int, texts ...string) *process {
	p.t.Helper()
	if p.cmd.Process == nil {
		p.start()
	}
	select {
	case <-p.done:
	case <-testenv.Context(p.t).Done():
		p.t.Fatalf("still running: %v", p)
	}
	if got := p.cmd.ProcessState.ExitCode(); got != code {
		p.t.Fatalf("exit code %d, want %d: %v", got, code, p)
	}
	for _, text := range texts {
		if !p.printed(text) {
			p.t.Fatalf("want %q: %v", text, p)
		}
	}
	return p
}

// hides checks that a text was never printed.
func (p *process) hides(text string) *process {
	p.t.Helper()
	if p.printed(text) {
		p.t.Fatalf("%q was printed: %v", text, p)
	}
	return p
}

func (p *process) reading(input string) *process {
	p.cmd.Stdin = strings.NewReader(input)
	return p
}

func (p *process) signal(s os.Signal) *process {
	must(p.t, p.cmd.Process.Signal(s))
	return p
}

// decode reads a process's output as one JSON value a line.
func decode[T any](p *process) (values []T) {
	p.t.Helper()
	for line := range strings.Lines(p.stdout.String()) {
		var v T
		if err := json.Unmarshal([]byte(line), &v); err != nil {
			p.t.Fatalf("%v: %v", err, p)
		}
		values = append(values, v)
	}
	return values
}

// server is knell serve on a free port.
type server struct {
	*process
	show.Addresses
}

func serve(t *testing.T, env []string, args ...string) *server {
	t.Helper()
	env = append([]string{"KNELL_LISTEN=127.0.0.1:0", "KNELL_BACKEND_TIMEOUT=8s"}, env...)
	p := command(t, env, append([]string{"serve", "--json"}, args...)...).start().awaits(`"client_certificates"`)
	return &server{p, decode[show.Addresses](p)[0]}
}

// knell prepares a command that calls the server's namespace "shop".
func (s *server) knell(t *testing.T, args ...string) *process {
	return command(t, []string{"KNELL_SERVER=" + s.HTTP, "KNELL_NAMESPACE=shop"}, args...)
}

// call makes a request that is not the command's, and returns its status.
func (s *server) call(t *testing.T, method, path, body string, header http.Header) int {
	t.Helper()
	req, err := http.NewRequestWithContext(testenv.Context(t), method, s.HTTP+path, strings.NewReader(body))
	must(t, err)
	req.Header, req.Close = header, true
	resp, err := http.DefaultClient.Do(req)
	must(t, err)
	_, err = io.Copy(io.Discard, resp.Body)
	must(t, errors.Join(err, resp.Body.Close()))
	return resp.StatusCode
}

func (s *server) put(t *testing.T, key, value, tags string) {
	t.Helper()
	header := http.Header{}
	if tags != "" {
		header.Set(api.HeaderTags, tags)
	}
	if status := s.call(t, http.MethodPut, api.EntryPath("shop", key), value, header); status != http.StatusOK {
		t.Fatalf("put %q: status %d", key, status)
	}
}

func (s *server) holds(t *testing.T, key string) bool {
	t.Helper()
	return s.call(t, http.MethodGet, api.EntryPath("shop", key), "", http.Header{}) == http.StatusOK
}

func tempFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

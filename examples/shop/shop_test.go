package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/knell/knell/internal/testkit/testenv"
)

// asShop makes the test binary run main, which saves compiling SQLite twice.
const asShop = "SHOP_TEST_CHILD"

func TestMain(m *testing.M) {
	if os.Getenv(asShop) == "" {
		testenv.Main(m)
		return
	}
	// The pipe closes however the test ends, so no child outlives it.
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1)
	}()
	main()
}

type process struct {
	t   *testing.T
	url string
}

func start(t *testing.T, args ...string) process {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	self, err := os.Executable()
	must(err)
	ctx, stop := context.WithCancel(context.Background())
	t.Cleanup(stop)
	cmd := exec.CommandContext(ctx, self, append(args, "-listen", "127.0.0.1:0")...)
	cmd.Env, cmd.Stderr, cmd.WaitDelay = append(os.Environ(), asShop+"=1"), t.Output(), testenv.Patience
	graceful := runtime.GOOS != "windows"
	if graceful {
		cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	}
	_, err = cmd.StdinPipe()
	must(err)
	stdout, err := cmd.StdoutPipe()
	must(err)
	must(cmd.Start())
	t.Cleanup(func() {
		stop()
		if err := cmd.Wait(); graceful && !cmd.ProcessState.Success() {
			t.Errorf("the shop did not stop cleanly: %v", err)
		}
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	must(err)
	return process{t, strings.TrimSpace(strings.TrimPrefix(line, "listening on "))}
}

// do sends "METHOD /path body", and checks for parts of "status X-Cache body".
func (p process) do(request string, want ...string) error {
	method, rest, _ := strings.Cut(request, " ")
	path, body, _ := strings.Cut(rest, " ")
	req, err := http.NewRequestWithContext(testenv.Context(p.t), method, p.url+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	got := fmt.Sprintf("HTTP %d %s %s", resp.StatusCode, resp.Header.Get("X-Cache"), text)
	for _, part := range want {
		if !strings.Contains(got, part) {
			return fmt.Errorf("%s: got %q, want %q in it", request, got, part)
		}
	}
	return err
}

func (p process) now(request string, want ...string) {
	p.t.Helper()
	if err := p.do(request, want...); err != nil {
		p.t.Fatal(err)
	}
}

// soon waits for far less than any TTL, so only an invalidation can satisfy it.
func (p process) soon(request string, want ...string) {
	p.t.Helper()
	testenv.EventuallyNoError(p.t, "the invalidation", func() error { return p.do(request, want...) })
}

func TestTwoProcesses(t *testing.T) {
	args := []string{
		"-redis", "redis://" + testenv.Redis(t).Addr(), "-nats", testenv.NATS(t).URL(),
		"-db", filepath.Join(t.TempDir(), "my shop.db"),
	}
	a, b := start(t, args...), start(t, args...)

	a.now("GET /products/1", "HTTP 200 loader", `"cents":2500`)
	b.now("GET /products/1", "HTTP 200 l2", `"cents":2500`)
	b.now("GET /products/1", "HTTP 200 l1", `"cents":2500`)

	a.now(`PUT /products/1 {"name":"Kettle","cents":1900,"brand_id":1}`, "HTTP 200")
	a.now("GET /products/1", `"cents":1900`)
	b.soon("GET /products/1", `"cents":1900`)

	// A batch caches its rows, their tags and the absence of the rest.
	b.now("GET /products?ids=3,2,9", `[{"id":3,`, `},{"id":2,`, `"brand":"Acme"}]`)
	a.now("GET /products/2", "HTTP 200 l2")
	a.now("GET /products/9", "HTTP 404 l2")

	b.now(`PUT /brands/1 {"name":"Apex"}`, "HTTP 200")
	b.now("GET /products/2", "HTTP 200 loader", "Apex")
	b.now("GET /products/3", "HTTP 200 l1", "Brio")
	a.soon("GET /products/1", "Apex")
	a.soon("GET /products/2", "Apex")

	b.now(`PUT /products/9 {"name":"Whisk","cents":700,"brand_id":2}`, "HTTP 200")
	a.soon("GET /products/9", "HTTP 200", "Whisk")

	a.now(`PUT /products/9 {"name":"Whisk","cents":1,"brand_id":7}`, "HTTP 400", "no such brand")
	a.now("GET /products/9", `"cents":700`)
	a.now(`PUT /products/9 {"name":"Whisk"}`, "HTTP 400", "cents above 0")
	a.now(`PUT /brands/1 {`, "HTTP 400", "body")
	a.now("GET /products?ids=1,x", "HTTP 400", `id "x"`)
}

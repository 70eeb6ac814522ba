package services

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

// The clients in this file share no code with knell.

// needProgram returns the first candidate that is installed. Without one it skips
// the test, or fails it if KNELL_TEST_REQUIRE=1.
func needProgram(t *testing.T, candidates ...string) string {
	t.Helper()
	for _, name := range candidates {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	missing := filepath.Base(candidates[0]) + " is not installed (./task test installs it)"
	if os.Getenv("KNELL_TEST_REQUIRE") == "1" {
		t.Fatal(missing + ", and KNELL_TEST_REQUIRE=1 forbids skipping")
	}
	// go test hides the output of a package that passes, but not the terminal.
	if tty, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
		fmt.Fprintf(tty, "SKIP\t%s: %s\n", t.Name(), missing)
		check(t, tty.Close())
	}
	t.Skip(missing)
	return ""
}

// command keeps the user's proxies and saved contexts away from the program.
func command(t *testing.T, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(testenv.Context(t), program, args...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + os.Getenv("HOME"), "XDG_CONFIG_HOME=" + t.TempDir(), "no_proxy=*"}
	return cmd
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, out)
	}
	return string(out)
}

func TestCurl(t *testing.T) {
	program := needProgram(t, "curl")
	r := start(t, serving("shop"))
	curl := func(path string, args ...string) string {
		t.Helper()
		return output(t, command(t, program, append([]string{"-q", "-sSi", r.url + "/v1/shop/" + path}, args...)...))
	}
	const entry = "entries/product:4%2F2"
	miss := func() string {
		t.Helper()
		out := curl(entry)
		contains(t, out, " 404 ", "application/problem+json")
		return regexp.MustCompile(`Knell-Fill: \S+`).FindString(out)
	}
	fill := func(token string) string {
		return curl(entry, "-X", "PUT", "-H", token, "-H", "Knell-Tags: brand:7", "-H", "Content-Type: application/json", "-d", `{"price":20}`)
	}

	watch := command(t, program, "-q", "-sSN", r.url+"/v1/shop/events")
	stream := must(watch.StdoutPipe())(t)
	check(t, watch.Start())
	finish := sync.OnceValue(func() error { r.drain(); return watch.Wait() })
	defer func() { _ = finish() }()
	events := newWatcher(t, stream)

	token := miss()
	contains(t, curl("invalidate", "-d", `{"tags":["brand:7"]}`), " 200 ", `"status":"committed"`)
	equal(t, "event", events.next(api.EventInvalidation).Tags[0], "brand:7")
	contains(t, fill(token), " 412 ", "fill-refused")
	contains(t, fill(miss()), " 200 ", `"status":"stored"`)
	contains(t, curl(entry), " 200 ", "Content-Type: application/json", "\r\n\r\n"+`{"price":20}`)
	contains(t, curl("keys?tag=brand:7"), `"key":"product:4/2"`)

	large := filepath.Join(t.TempDir(), "large")
	check(t, os.WriteFile(large, bytes.Repeat([]byte("v"), 8<<20+1), 0o600))
	contains(t, curl(entry, "-T", large), " 413 ", "limit of 8388608")
	check(t, finish())
}

func TestNATSCommand(t *testing.T) {
	program := needProgram(t, "../bin/nats")
	r := start(t, serving("shop"))
	nats := func(args ...string) string {
		t.Helper()
		return output(t, command(t, program, append([]string{"--server", r.nats.URL(), "--timeout", "20s"}, args...)...))
	}
	contains(t, nats("--version"), "0.5.0")
	r.put("product:42", "v").is(200)
	r.put("product:43", "v", "Knell-Tags", "brand:7").is(200)

	contains(t, nats("request", "knell-rpc.shop.invalidate", `{"keys":["product:42"]}`), `{"status":"committed","keys":1,`)
	r.get("product:42").is(404)
	contains(t, nats("request", "knell-rpc.shop.invalidate", `{"keys":[43]}`), "Nats-Service-Error-Code: 400", "keys[0] is 43")
	contains(t, nats("request", "$SRV.INFO.knell", ""), `"subject":"knell-rpc.shop.invalidate"`)

	r.get("product:43").holds("v")
	contains(t, nats("publish", "--jetstream", "knell.shop.invalidate", `{"tags":["brand:7"]}`), "KNELL_shop")
	testenv.Eventually(t, "the tag to die", func() bool { return r.get("product:43").status == 404 })
}

func TestPythonExample(t *testing.T) {
	program := needProgram(t, "python3")
	r := start(t, withTokens)
	for range 2 {
		cmd := command(t, program, "../examples/python/cache.py")
		cmd.Env = append(cmd.Env, "KNELL_SERVER="+r.url, "KNELL_NAMESPACE=shop", "KNELL_TOKEN="+strings.TrimPrefix(bearer("keeper")[1], "Bearer "))
		equal(t, "output", output(t, cmd), `price 20: loaded and stored
price 20: hit
the price is now 25: committed
the price is now 30: committed
price 25: loaded, not stored
price 30: loaded and stored
price 30: hit
`)
	}
}

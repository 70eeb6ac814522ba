package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/freeport"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return strings.ReplaceAll(string(data), "\r\n", "\n")
}

// blocks joins the tutorial's blocks of one language.
func blocks(t *testing.T, language string) (text string) {
	fenced := regexp.MustCompile("(?ms)^```" + language + "\n(.*?)^```")
	for _, block := range fenced.FindAllStringSubmatch(read(t, "../../docs/tutorial.md"), -1) {
		text += block[1]
	}
	return text
}

// A reader who copies the blocks gets these files, with nothing left out.
func TestThePageHasEveryFileWhole(t *testing.T) {
	squeeze := func(s string) string { return strings.Join(strings.Fields(s), " ") }
	for file, language := range map[string]string{
		"first/main.go": "go", "main.go": "go", "routes.go": "go", "shop.go": "go", "schema.sql": "sql", "rules.yaml": "yaml",
	} {
		if !strings.Contains(squeeze(blocks(t, language)), squeeze(read(t, file))) {
			t.Errorf("docs/tutorial.md does not have %s as it is", file)
		}
	}
}

var (
	startShop = regexp.MustCompile(`^\./shop -listen (\S+)(?: -follow (\S+))? &$`)
	curl      = regexp.MustCompile(`^curl ([^/ ]+)(\S+)(?: -d (\S+))?$`)
	psql      = regexp.MustCompile(`^psql -q \$DATABASE_URL -c "(.+)"$`)
)

// It does what the page's console blocks say, and expects the output that they show.
func TestTheSessionOnThePage(t *testing.T) {
	database := testenv.Postgres(t, embedded.PostgresConfig{}).URL("postgres")
	t.Setenv("DATABASE_URL", database)
	t.Setenv("REDIS_ADDR", testenv.Redis(t).Addr())
	t.Setenv("NATS_URL", testenv.NATS(t).URL())
	conn, err := pgx.Connect(t.Context(), database)
	must(t, err)
	defer conn.Close(context.Background())
	_, err = conn.Exec(t.Context(), read(t, "schema.sql"))
	must(t, err)
	fleet := fleet{t: t, addresses: map[string]string{}}
	defer fleet.stop()

	steps := strings.Split("\n"+blocks(t, "console"), "\n$ ")[1:]
	if len(steps) == 0 {
		t.Fatal("the page has no commands")
	}
	for _, step := range steps {
		command, want, _ := strings.Cut(strings.TrimSpace(step), "\n")
		if m := startShop.FindStringSubmatch(command); m != nil {
			fleet.start(m[1], m[2])
		} else if command == "kill $(jobs -p); wait" {
			fleet.stop()
		} else if m := psql.FindStringSubmatch(command); m != nil {
			_, err := conn.Exec(t.Context(), m[1])
			must(t, err)
		} else if m := curl.FindStringSubmatch(command); m != nil {
			// A person types more slowly than an instance starts, or an invalidation spreads.
			testenv.EventuallyNoError(t, command, func() error { return fleet.call(m[1], m[2], m[3], want) })
		} else {
			t.Fatalf("the test cannot run %q", command)
		}
	}
}

// fleet is the running shops. Each listens on a free port in place of the page's.
type fleet struct {
	t         *testing.T
	addresses map[string]string
	cancels   []context.CancelFunc
	running   sync.WaitGroup
}

func (f *fleet) start(address, follow string) {
	port, err := freeport.Pick()
	must(f.t, err)
	listen := freeport.Addr(port)
	ctx, cancel := context.WithCancel(f.t.Context())
	f.addresses[address], f.cancels = listen, append(f.cancels, cancel)
	f.running.Go(func() {
		if err := run(ctx, listen, follow); !errors.Is(err, http.ErrServerClosed) {
			f.t.Errorf("the shop on %s: %v", address, err)
		}
	})
}

func (f *fleet) stop() {
	for _, cancel := range f.cancels {
		cancel()
	}
	f.running.Wait()
}

func (f *fleet) call(address, path, form, want string) error {
	method := http.MethodGet
	if form != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(f.t.Context(), method, "http://"+f.addresses[address]+path, strings.NewReader(form))
	must(f.t, err)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if got := strings.TrimSpace(string(body)); got != want {
		return fmt.Errorf("got %q, want %q", got, want)
	}
	return err
}

package follower

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/pgdial"
	"github.com/knell/knell/postgres/internal/rules"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const (
	products = `CREATE TABLE products (id int PRIMARY KEY, brand int, price int, views int);
ALTER TABLE products REPLICA IDENTITY FULL; INSERT INTO products VALUES (1, 7, 100, 0), (2, 8, 200, 0)`
	byID    = `products: {keys: ["product:{id}"]}`
	byBrand = `products: {keys: ["product:{id}"], tags: ["brand:{brand}"]}`
)

// namespace records what followers send it: keys as they are, #tag, cache:* and *.
type namespace struct {
	mu     sync.Mutex
	names  []string
	proved time.Time
	down   bool
	// observe, if set, is called at each invalidation.
	observe func()
}

func (n *namespace) Invalidate(_ context.Context, c coherence.Change) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.down {
		return errors.New("both servers are down")
	} else if n.observe != nil {
		n.observe()
	}
	add := func(format string, names ...string) {
		for _, name := range names {
			if name = fmt.Sprintf(format, name); c.Soft {
				name = "~" + name
			}
			n.names = append(n.names, name)
		}
	}
	add("%s", c.Keys...)
	add("#%s", c.Tags...)
	if add("%s:*", c.Caches...); c.All {
		add("%s", "*")
	}
	return c.Validate()
}

func (n *namespace) Prove(since time.Time) {
	n.change(func() {
		if since.After(n.proved) {
			n.proved = since
		}
	})
}

func (n *namespace) HasProof(since time.Time) (yes bool) {
	n.change(func() { yes = n.proved.After(since) })
	return yes
}

func (n *namespace) ProofWanted() <-chan struct{} { return nil }

func (n *namespace) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (n *namespace) take() (names []string) {
	n.change(func() { names, n.names = n.names, nil })
	slices.Sort(names)
	return names
}

// rig is a database, a namespace, and the configuration of its followers.
type rig struct {
	*testdb.DB
	t   *testing.T
	ns  *namespace
	cfg Config
}

func newRig(t *testing.T, db *testdb.DB, tables string) *rig {
	r := &rig{DB: db, t: t, ns: &namespace{}}
	r.cfg = Config{
		Primary: server(t, db.URL).Primary(), Namespace: "shop", Sink: r.ns, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
		// A busy machine must not look like a frozen follower.
		tuning: tuning{beat: 20 * time.Millisecond, retry: 40 * time.Millisecond, takeover: time.Hour, silence: time.Minute},
	}
	r.rules(tables)
	return r
}

// following returns a rig whose follower has made its first clear.
func following(t *testing.T, setup, tables string) (*rig, *running) {
	r := newRig(t, testdb.New(t, setup), tables)
	return r, r.warm()
}

func server(t *testing.T, url string) *pgdial.Server {
	s, err := pgdial.Parse(url)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// rules takes the tables from line 3 on.
func (r *rig) rules(tables string) {
	var err error
	if r.cfg.Rules, err = rules.Parse("rules.yaml", []byte("source: main\ntables:\n  "+strings.ReplaceAll(tables, "\n", "\n  "))); err != nil {
		r.t.Fatal(err)
	}
}

type running struct {
	*Follower
	t    *testing.T
	stop func()
}

func (r *rig) start() *running {
	r.t.Helper()
	f := New(r.cfg)
	if err := f.Prepare(testenv.Context(r.t)); err != nil {
		r.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var done sync.WaitGroup
	done.Go(func() { f.Run(ctx) })
	stop := func() { cancel(); done.Wait() }
	r.t.Cleanup(stop)
	return &running{f, r.t, stop}
}

func (r *rig) warm() *running {
	r.t.Helper()
	f := r.start()
	r.sync()
	r.ns.take()
	return f
}

func (r *rig) sync() {
	r.t.Helper()
	now := time.Now()
	testenv.Eventually(r.t, "a proof", func() bool { return r.ns.HasProof(now) })
}

// want checks all that was invalidated since the last check, once a proof has come.
func (r *rig) want(names ...string) {
	r.t.Helper()
	r.sync()
	slices.Sort(names)
	if got := r.ns.take(); !slices.Equal(got, names) {
		r.t.Fatalf("invalidated %q, want %q", got, names)
	}
}

func (r *rig) does(sql string, names ...string) {
	r.t.Helper()
	r.Exec(sql)
	r.want(names...)
}

// clears is does for a clear that both the stream and the catalogue may cause.
func (r *rig) clears(sql, clear string) {
	r.t.Helper()
	r.Exec(sql)
	r.sync()
	if got := slices.Compact(r.ns.take()); !slices.Equal(got, []string{clear}) {
		r.t.Fatalf("%s invalidated %q, want %s", sql, got, clear)
	}
}

// held checks that nothing is invalidated or proved while several heartbeats are sent.
func (r *rig) held(since time.Time) {
	r.t.Helper()
	const lastBeat = `SELECT max(query_start) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'knell' AND query LIKE '%emit_message%'`
	seen := map[string]bool{"": true}
	testenv.Eventually(r.t, "heartbeats", func() bool { seen[r.Text(lastBeat)] = true; return len(seen) > 5 })
	if got := r.ns.take(); len(got) > 0 || r.ns.HasProof(since) {
		r.t.Fatalf("invalidated %q, and gave a proof: %t; want neither yet", got, r.ns.HasProof(since))
	}
}

func (r *rig) slots() string {
	return r.Text("SELECT count(*) FROM pg_replication_slots WHERE database = current_database()")
}

func (r *rig) awaitSlots(n string) {
	r.t.Helper()
	testenv.Eventually(r.t, n+" slots", func() bool { return r.slots() == n })
}

func (f *running) await(state State, errorText string) {
	f.t.Helper()
	testenv.EventuallyNoError(f.t, "state "+string(state), func() error {
		if s := f.Stats(); s.State != state || !strings.Contains(fmt.Sprint(s.Err), errorText) {
			return fmt.Errorf("it is %s, with error %w", s.State, s.Err)
		}
		return nil
	})
}

func (f *running) awaitRows(n int64) {
	f.t.Helper()
	testenv.Eventually(f.t, "the rows to be read", func() bool { return f.Stats().Rows >= n })
}

func (f *running) wantCauses(want ...decode.Cause) {
	f.t.Helper()
	slices.Sort(want)
	if got := slices.Sorted(maps.Keys(f.Stats().Clears)); !slices.Equal(got, want) {
		f.t.Fatalf("cleared for %q, want %q", got, want)
	}
}

package snapshot_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/snapshot"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var errDown = errors.New("the source is down")

type row struct {
	Key, Value string
	At         int64
}

// table is a source. A fetch reads the rows first and then waits at the gate, if
// one is set, so that what it returns can be out of date.
type table struct {
	mu sync.Mutex
	// hidden rows are found by FetchOne only.
	rows, hidden []row
	err          error
	gate         *gate
	alls, ones   int
}

type gate struct{ reached, open chan struct{} }

// rows parses "a=1 b=2".
func rows(text string) (parsed []row) {
	for field := range strings.FieldsSeq(text) {
		key, value, _ := strings.Cut(field, "=")
		parsed = append(parsed, row{Key: key, Value: value})
	}
	return parsed
}

func newTable(text string) *table { return &table{rows: rows(text)} }

func (d *table) locked(do func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	do()
}

func (d *table) set(text string)  { d.locked(func() { d.rows = rows(text) }) }
func (d *table) hide(text string) { d.locked(func() { d.hidden = rows(text) }) }
func (d *table) fail(err error)   { d.locked(func() { d.err = err }) }

// hold stops the next fetch.
func (d *table) hold() *gate {
	g := &gate{make(chan struct{}), make(chan struct{})}
	d.locked(func() { d.gate = g })
	return g
}

func (d *table) calls() (counts [2]int) {
	d.locked(func() { counts = [2]int{d.alls, d.ones} })
	return counts
}

func (d *table) fetch(ctx context.Context, count *int) (listed, hidden []row, err error) {
	var g *gate
	d.locked(func() {
		*count++
		listed, hidden, err, g, d.gate = d.rows, d.hidden, d.err, d.gate, nil
	})
	if g != nil {
		close(g.reached)
		select {
		case <-g.open:
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return listed, hidden, err
}

func (d *table) FetchAll(ctx context.Context) ([]row, error) {
	listed, _, err := d.fetch(ctx, &d.alls)
	return listed, err
}

func (d *table) FetchOne(ctx context.Context, key string) (row, error) {
	listed, hidden, err := d.fetch(ctx, &d.ones)
	if err != nil {
		return row{}, err
	}
	for _, r := range slices.Concat(listed, hidden) {
		if r.Key == key {
			return r, nil
		}
	}
	return row{}, knell.ErrNotFound
}

type options = snapshot.Options[row]

func over(sources ...snapshot.Source[row]) options {
	return options{
		Sources: sources,
		Key:     func(r row) string { return r.Key },
		Updated: func(r row) time.Time { return time.Unix(r.At, 0) },
	}
}

// node is one instance with one snapshot.
type node struct {
	*snapshot.Snapshot[row]
	t      *testing.T
	ctx    context.Context
	client *knell.Client
}

func open(t *testing.T, cfg knell.Config, opts options) *node {
	t.Helper()
	client, err := knell.Open(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	s, err := snapshot.New(client, "flags", opts)
	must(t, err)
	return &node{s, t, t.Context(), client}
}

// alone runs a test on fake time, with an instance that has no servers.
func alone(t *testing.T, opts options, test func(*testing.T, *node)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, open(t, knell.Config{}, opts)) })
}

// pass moves fake time on.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// text lists the snapshot in the form that rows parses.
func (n *node) text() (string, error) {
	list, err := n.List(n.ctx)
	fields := make([]string, len(list))
	for i, r := range list {
		fields[i] = r.Key + "=" + r.Value
	}
	return strings.Join(fields, " "), err
}

func (n *node) lists(want string) {
	n.t.Helper()
	got, err := n.text()
	must(n.t, err)
	equal(n.t, "List", got, want)
}

// holds checks that List, Len and Get agree on a view that is not changing.
func (n *node) holds(want string) {
	n.t.Helper()
	n.lists(want)
	count, err := n.Len(n.ctx)
	must(n.t, err)
	equal(n.t, "Len", count, len(rows(want)))
	for _, r := range rows(want) {
		n.gets(r.Key, r.Value)
	}
}

func (n *node) gets(key, want string) {
	n.t.Helper()
	got, err := n.Get(n.ctx, key)
	must(n.t, err)
	equal(n.t, "Get of "+key, got.Value, want)
}

func (n *node) getFails(key string, want error) {
	n.t.Helper()
	_ = n.getError(key, want) // It is checked already.
}

func (n *node) getError(key string, want error) error {
	n.t.Helper()
	_, err := n.Get(n.ctx, key)
	wantErr(n.t, err, want)
	return err
}

// startList lists in the background, and yields the text or the error's.
func (n *node) startList() <-chan string {
	done := make(chan string, 1)
	go func() {
		text, err := n.text()
		if err != nil {
			text = err.Error()
		}
		done <- text
	}()
	return done
}

func (n *node) refresh()    { n.t.Helper(); must(n.t, n.Refresh(n.ctx)) }
func (n *node) invalidate() { n.t.Helper(); must(n.t, n.client.InvalidateTags(n.ctx, n.Tag())) }
func (n *node) expire()     { n.t.Helper(); must(n.t, n.client.ExpireTags(n.ctx, n.Tag())) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantText(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got error %v, want one with %q", err, want)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

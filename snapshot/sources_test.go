package snapshot_test

import (
	"context"
	"errors"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/negcache"
	"github.com/knell/knell/snapshot"
)

func TestNewestTimestampWins(t *testing.T) {
	first := &table{rows: []row{{"a", "first", 2}, {"b", "first", 1}, {"tie", "first", 1}}, hidden: []row{{"x", "first", 1}}}
	second := &table{rows: []row{{"a", "second", 1}, {"b", "second", 2}, {"tie", "second", 1}}, hidden: []row{{"x", "second", 2}}}
	alone(t, over(first, second), func(_ *testing.T, n *node) {
		n.holds("a=first b=second tie=first")
		n.gets("x", "second")
	})
	opts := over(first, second)
	opts.Updated = nil
	alone(t, opts, func(_ *testing.T, n *node) { n.holds("a=first b=first tie=first") })
}

func TestFailingSourceKeepsItsRecords(t *testing.T) {
	up, down := newTable("a=1 b=old"), &table{rows: []row{{"b", "new", 2}, {"c", "1", 0}}}
	opts, reported := over(up, down), 0
	opts.OnError = func(error) { reported++ }
	alone(t, opts, func(t *testing.T, n *node) {
		n.refresh()
		down.fail(errDown)
		up.set("a=2 b=old")
		for range 3 {
			wantText(t, n.Refresh(n.ctx), `snapshot "flags": Sources[1]: the source is down`)
		}
		equal(t, "errors reported", reported, 3)
		pass(time.Hour)
		n.holds("a=2 b=new c=1")
	})
}

func TestFailedRefreshesBackOff(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		n.refresh()
		db.fail(errDown)
		for i, seconds := range []time.Duration{120, 10, 20, 40, 80, 120, 120} {
			pass(seconds*time.Second - 1)
			n.holds("a=1")
			pass(1)
			equal(t, "fetches before it is due", db.calls()[0], i+1)
			n.holds("a=1")
			synctest.Wait()
			equal(t, "fetches once it is due", db.calls()[0], i+2)
		}
	})
}

func TestBrokenSourceFailsAlone(t *testing.T) {
	for want, src := range map[string]snapshot.Source[row]{
		"panic: boom":                    &hooked{newTable("b=1"), func() { panic("boom") }},
		"runtime.Goexit":                 &hooked{newTable("b=1"), runtime.Goexit},
		"no answer within Timeout, 15s":  &hooked{newTable("b=1"), func() { time.Sleep(time.Minute) }},
		"record 2 of 2 has an empty key": newTable("b=1 =2"),
	} {
		t.Run(want, func(t *testing.T) {
			alone(t, over(src, newTable("a=1")), func(t *testing.T, n *node) {
				wantText(t, n.Refresh(n.ctx), want)
				n.holds("a=1")
				pass(time.Minute)
			})
		})
	}
}

func TestMissingListingIsNotAMissingKey(t *testing.T) {
	db := &table{rows: rows("a=1"), err: knell.ErrNotFound}
	alone(t, over(db), func(t *testing.T, n *node) {
		if _, err := n.Get(n.ctx, "a"); err == nil || errors.Is(err, knell.ErrNotFound) {
			t.Fatalf("got error %v, want a failure of the source", err)
		}
		db.fail(nil)
		n.holds("a=1")
	})
}

func TestInvalidationEndsACooldown(t *testing.T) {
	db := &table{rows: rows("a=1"), err: negcache.Classify(negcache.Auth, errDown)}
	alone(t, over(db), func(t *testing.T, n *node) {
		n.getFails("a", errDown)
		db.fail(nil)
		n.getFails("a", errDown)
		equal(t, "calls", db.calls(), [2]int{1, 0})
		n.invalidate()
		n.holds("a=1")
	})
}

func TestUnknownKeyIsAskedForOnce(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		for _, key := range []string{"listed", "late", "listed", "late"} {
			n.getFails(key, knell.ErrNotFound)
		}
		db.set("a=1 listed=2")
		db.hide("late=2")
		n.refresh()
		n.gets("listed", "2")
		pass(10*time.Minute - 1)
		n.getFails("late", knell.ErrNotFound)
		equal(t, "FetchOne calls", db.calls()[1], 2)
		pass(1)
		n.gets("late", "2")
	})
}

func TestFoundRecordJoinsTheViewForTheTTL(t *testing.T) {
	db := &table{rows: rows("b=1"), hidden: rows("a=1 c=1")}
	alone(t, over(db), func(t *testing.T, n *node) {
		n.gets("c", "1")
		// This refresh began before "a" was found, and must not lose it.
		g, done := db.hold(), make(chan error)
		go func() { done <- n.Refresh(n.ctx) }()
		<-g.reached
		n.gets("a", "1")
		close(g.open)
		must(t, <-done)
		n.holds("a=1 b=1 c=1")
		equal(t, "FetchOne calls", db.calls()[1], 2)

		db.hide("a=2")
		pass(10 * time.Minute)
		n.holds("b=1")
		n.gets("a", "2")
		n.holds("a=2 b=1")
	})
}

func TestFailureIsNotAnAbsence(t *testing.T) {
	up, down := newTable("a=1"), &table{hidden: rows("b=1"), err: errDown}
	alone(t, over(up, down), func(t *testing.T, n *node) {
		n.getFails("b", errDown)
		if _, ok := errors.AsType[*negcache.CooldownError](n.getError("b", errDown)); !ok {
			t.Fatal("the second read met no cooldown")
		}
		equal(t, "FetchOne calls", up.calls()[1], 1)
		down.fail(nil)
		pass(10 * time.Second)
		n.gets("b", "1")
	})
}

// echo has every key that it is asked for, in lower case.
type echo struct{ *table }

func (echo) FetchOne(_ context.Context, key string) (row, error) {
	return row{Key: strings.ToLower(key), Value: "1"}, nil
}

func TestUnknownKeysAreBounded(t *testing.T) {
	opts := over(echo{newTable("a=1")})
	opts.MaxUnknown = 3
	alone(t, opts, func(t *testing.T, n *node) {
		for i := range 100 {
			n.gets(strconv.Itoa(i), "1")
		}
		n.holds("0=1 1=1 2=1 a=1")
		if held := n.client.Stats().Caches["flags.unknown"].Entries; held > 3 {
			t.Fatalf("%d answers are held, want at most 3", held)
		}
	})
}

func TestBadKeys(t *testing.T) {
	alone(t, over(echo{newTable("a=1")}), func(t *testing.T, n *node) {
		wantText(t, n.getError("", knell.ErrInvalid), "it is empty")
		wantText(t, n.getError(strings.Repeat("k", 1025), knell.ErrInvalid), "limit of 1024")
		_, err := n.Get(n.ctx, "B")
		wantText(t, err, `asked for key "B", got a record with key "b"`)
	})
}

func TestBadOptions(t *testing.T) {
	n := open(t, knell.Config{}, over(newTable("")))
	for want, spoil := range map[string]func(*options){
		"Sources: there are none": func(o *options) { o.Sources = nil },
		"Sources[1]":              func(o *options) { o.Sources = append(o.Sources, nil) },
		"Key":                     func(o *options) { o.Key = nil },
		"Interval -1s":            func(o *options) { o.Interval = new(-time.Second) },
		"TTL -1s":                 func(o *options) { o.TTL = -time.Second },
		"Timeout -1s":             func(o *options) { o.Timeout = -time.Second },
		"MaxUnknown -1":           func(o *options) { o.MaxUnknown = -1 },
		"limit of 256":            func(o *options) { o.Tag = strings.Repeat("t", 257) },
		"of that name already":    func(*options) {},
	} {
		opts := over(newTable(""))
		spoil(&opts)
		_, err := snapshot.New(n.client, "flags", opts)
		wantErr(t, err, knell.ErrInvalid)
		wantText(t, err, want)
	}
}

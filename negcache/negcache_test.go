package negcache

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

var errSource = errors.New("source is down")

func newCache(t *testing.T, opts Options) (*Cache, *time.Time) {
	t.Helper()
	now := time.Unix(1_000_000, 0)
	if opts.Now == nil {
		opts.Now = func() time.Time { return now }
	}
	c, err := New(opts)
	if err != nil {
		t.Fatal(err)
	}
	return c, &now
}

func TestLadderClimbsToTheCap(t *testing.T) {
	c, now := newCache(t, Options{})
	ladder := []time.Duration{10, 30, 90, 270, 600}
	for i := range 1000 { // far enough to overflow a float64
		want := ladder[min(i, len(ladder)-1)] * time.Second
		e := c.Fail("k", Auth, errSource)
		if e != (Entry{errSource, Auth, i + 1, *now, now.Add(want)}) {
			t.Fatalf("failure %d: got %+v, want a cooldown of %v", i+1, e, want)
		}
		*now = e.RetryAt.Add(-1)
		got, ok := errors.AsType[*CooldownError](c.Check("k"))
		if !ok || *got != (CooldownError{Auth, i + 1, e.RetryAt, errSource}) || !errors.Is(got, errSource) {
			t.Fatalf("just before the end: got %v", got)
		}
		*now = e.RetryAt
		if err := c.Check("k"); err != nil {
			t.Fatalf("at the end: got %v", err)
		}
	}
}

func TestFailuresWithinACooldownCountOnce(t *testing.T) {
	c, now := newCache(t, Options{})
	first := c.Fail("k", Transient, errors.New("timeout"))
	*now = now.Add(time.Second)
	if e := c.Fail("k", Auth, errSource); e != (Entry{errSource, Auth, 1, *now, first.RetryAt}) {
		t.Errorf("got %+v", e)
	}
}

func TestClearResetsTheLadder(t *testing.T) {
	c, now := newCache(t, Options{})
	*now = c.Fail("a", Auth, errSource).RetryAt
	c.Fail("b", Auth, errSource)
	c.Forget("a")
	if e := c.Fail("a", Auth, errSource); e.Count != 1 || c.Check("b") == nil {
		t.Errorf("after Forget: a is %+v, b is %v", e, c.Check("b"))
	}
	c.Clear()
	if c.Len() != 0 || c.Check("b") != nil {
		t.Errorf("after Clear: %d keys, b is %v", c.Len(), c.Check("b"))
	}
}

func TestQuietKeysAreForgotten(t *testing.T) {
	c, now := newCache(t, Options{})
	const keys = 4 * sweepBatch
	for i := range keys {
		c.Fail(strconv.Itoa(i), Auth, errSource)
	}
	*now = now.Add(defaultBase + defaultMax)
	if _, ok := c.Lookup("0"); !ok || c.Len() != keys {
		t.Fatalf("forgotten early: %d keys left", c.Len())
	}
	*now = now.Add(1)
	for i := range keys {
		if _, ok := c.Lookup(strconv.Itoa(i)); ok {
			t.Fatalf("key %d is still remembered", i)
		}
	}
	if c.Len() != 0 {
		t.Errorf("%d keys were not swept", c.Len())
	}
}

func TestFullCacheDropsTheCooldownThatEndsFirst(t *testing.T) {
	c, now := newCache(t, Options{MaxEntries: 2})
	*now = c.Fail("long", Auth, errSource).RetryAt
	c.Fail("short", Auth, errSource)
	c.Fail("long", Auth, errSource)
	c.Fail("new", Auth, errSource)
	if c.Len() != 2 || c.Check("short") != nil || c.Check("long") == nil || c.Check("new") == nil {
		t.Errorf("kept %v", c.records)
	}
}

func TestAnotherCachesCooldownIsFollowed(t *testing.T) {
	c, now := newCache(t, Options{})
	for _, left := range []time.Duration{time.Second, 2 * time.Minute, time.Hour, -time.Second} {
		upstream := &CooldownError{Class: RateLimited, Count: 4, RetryAt: now.Add(left), Err: errSource}
		e := c.Fail("k", RateLimited, upstream)
		if e != (Entry{errSource, RateLimited, 1, *now, now.Add(min(max(left, 0), defaultMax))}) {
			t.Errorf("%v left upstream: got %+v", left, e)
		}
		*now = e.RetryAt
	}
	retry := now.Add(time.Second)
	wrapped := fmt.Errorf("load brand: %w", &CooldownError{Class: Auth, RetryAt: retry})
	if e := c.Fail("k", Auth, wrapped); !errors.Is(e.Err, wrapped) || !e.RetryAt.Equal(retry) {
		t.Errorf("wrapped: got %+v", e)
	}
}

func TestClassOf(t *testing.T) {
	for _, c := range []struct {
		err  error
		want Class
	}{
		{Classify(Auth, nil), 0},
		{errSource, 0},
		{fmt.Errorf("load: %w", Classify(NotFound, errSource)), NotFound},
		{errors.Join(errSource, Classify(Auth, errSource)), Auth},
		{fmt.Errorf("load: %w", &CooldownError{Class: RateLimited, Err: errSource}), RateLimited},
		{Classify(Transient, &CooldownError{Class: Auth, Err: errSource}), Transient},
		{Classify(0, errSource), Transient},
	} {
		if got, ok := ClassOf(c.err); got != c.want || ok != (c.want != 0) || ok && !errors.Is(c.err, errSource) {
			t.Errorf("%v: got %v, %t; want %v", c.err, got, ok, c.want)
		}
	}
}

func TestEmptyCacheTakesNoLockAndReadsNoClock(t *testing.T) {
	c, _ := newCache(t, Options{Now: func() time.Time { t.Error("read the clock"); return time.Time{} }})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.Forget("k")
	if err := c.Check("k"); err != nil {
		t.Error(err)
	}
}

func TestCallbacksMayUseTheCache(t *testing.T) {
	var c *Cache
	var got []string
	record := func(event string) {
		c.Forget("other")
		got = append(got, event)
	}
	c, _ = newCache(t, Options{
		OnEnter: func(key string, _ Entry) { record("enter " + key) },
		OnHit:   func(key string, _ Entry) { record("hit " + key) },
		OnSize:  func(n int) { record("size " + strconv.Itoa(n)) },
	})
	c.Fail("k", Auth, errSource)
	c.Fail("k", Auth, errSource)
	if c.Check("k") == nil {
		t.Error("not cooling down")
	}
	c.Forget("k")
	if want := []string{"size 1", "enter k", "hit k", "size 0"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestGaugeEndsAtTheTrueSize(t *testing.T) {
	gauge := 0
	c, _ := newCache(t, Options{MaxEntries: 50, OnSize: func(n int) { gauge = n }})
	var wg sync.WaitGroup
	for g := range 8 {
		wg.Go(func() {
			for i := range 2000 {
				if key := strconv.Itoa(i * (g + 1) % 97); c.Check(key) == nil {
					c.Fail(key, Transient, errSource)
				} else {
					c.Forget(key)
				}
			}
		})
	}
	wg.Wait()
	if gauge != c.Len() || gauge != len(c.records) || gauge != len(c.queue) || gauge > 50 {
		t.Errorf("gauge %d, Len %d, %d records, %d queued", gauge, c.Len(), len(c.records), len(c.queue))
	}
}

func TestOptions(t *testing.T) {
	for field, bad := range map[string][]Options{
		"Base":       {{Base: -1}},
		"Max":        {{Max: -1}, {Base: 2, Max: 1}},
		"Factor":     {{Factor: 0.5}, {Factor: -1}, {Factor: math.NaN()}, {Factor: math.Inf(1)}},
		"MaxEntries": {{MaxEntries: -1}},
	} {
		for _, opts := range bad {
			if _, err := New(opts); err == nil || !strings.Contains(err.Error(), "Options."+field+" ") {
				t.Errorf("%+v: got %v", opts, err)
			}
		}
	}
	for want, opts := range map[time.Duration]Options{time.Second: {Max: time.Second}, time.Hour: {Base: time.Hour}} {
		c, now := newCache(t, opts)
		if got := c.Fail("k", Auth, errSource).RetryAt.Sub(*now); got != want {
			t.Errorf("%+v: first cooldown is %v, want %v", opts, got, want)
		}
	}
}

package l1

import (
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func newStore[V any](t *testing.T, opts Options[V]) *Store[V] {
	t.Helper()
	s, err := New(opts)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func weighInt(_ string, v *int) int64 { return int64(*v) }

func TestBadBudgetsAreRefused(t *testing.T) {
	s := newStore(t, Options[int]{Budget: Budget{Entries: 1}})
	for budget, want := range map[Budget]string{
		{}: "must be positive", {Entries: -1}: "negative", {Entries: 1, Bytes: -1}: "negative", {Bytes: 1}: "Weigh",
	} {
		_, err := New(Options[int]{Budget: budget})
		for _, err := range []error{err, s.Resize(budget)} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%+v: got %v, want %q", budget, err, want)
			}
		}
	}
}

// The map learns of evictions from OnRemove alone. Keys have each length that is stored differently.
func TestStoreAgreesWithAMap(t *testing.T) {
	r, model, budget := rand.New(rand.NewPCG(1, 2)), map[string]int{}, Budget{Entries: 300}
	var removed [3]int64
	s := newStore(t, Options[int]{Budget: budget, Weigh: weighInt, OnRemove: func(key string, v *int, why Removal) {
		if removed[why]++; why == Evicted {
			if model[key] != *v {
				t.Fatalf("%q was evicted with %d, and held %d", key, *v, model[key])
			}
			delete(model, key)
		}
	}})
	var deletes, replacements int64
	for step := range 100_000 {
		n := r.IntN(1 + r.IntN(1000))
		key := strings.Repeat("k", n%60) + strconv.Itoa(n)[min(n, 1)^1:]
		want, held := model[key]
		switch op := r.IntN(1000); {
		case op == 0:
			budget = []Budget{{Entries: 1}, {Entries: 600}, {Bytes: 90}, {Bytes: 20_000}, {Entries: 200, Bytes: 9000}}[r.IntN(5)]
			if err := s.Resize(budget); err != nil {
				t.Fatal(err)
			}
		case op < 100:
			s.Delete(key)
			if delete(model, key); held {
				deletes++
			}
		case op < 500:
			v := r.IntN(100)
			model[key] = v
			s.Set(key, v)
			if held {
				replacements++
			} else if fits := budget.Bytes == 0 || int64(v) <= budget.Bytes; fits != (s.Peek(key) != nil) {
				t.Fatalf("step %d: a new value of %d under %+v: held %t", step, v, budget, !fits)
			}
		default:
			if got := s.Get(key); (got != nil) != held || (held && *got != want) {
				t.Fatalf("step %d: %q gave %v, want %d, %t", step, key, got, want, held)
			}
		}
		u := s.Usage()
		if u.Entries != len(model) || (budget.Entries > 0 && u.Entries > budget.Entries) || (budget.Bytes > 0 && u.Bytes > budget.Bytes) {
			t.Fatalf("step %d: %+v under %+v, with %d in the map", step, u, budget, len(model))
		}
		if step%1000 == 0 {
			all, bytes := map[string]int{}, int64(0)
			for key, v := range s.All() {
				all[key], bytes = *v, bytes+int64(*v)
			}
			if !maps.Equal(all, model) || bytes != u.Bytes {
				t.Fatalf("step %d: All gave %d entries of %d bytes, against %+v", step, len(all), bytes, u)
			}
		}
	}
	if want := [...]int64{Deleted: deletes, Replaced: replacements, Evicted: s.Usage().Evictions}; removed != want {
		t.Errorf("removals: got %v, want %v", removed, want)
	}
}

func TestTooHeavyAValueEvictsNoOther(t *testing.T) {
	s := newStore(t, Options[int]{Budget: Budget{Bytes: 100}, Weigh: weighInt})
	s.Set("a", 40)
	s.Set("b", 40)
	s.Set("b", 101)
	if got, want := s.Usage(), (Usage{1, 40, 1}); got != want || s.Get("b") != nil {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// More nodes pass one bucket than it can count.
func TestKeysWithOneHashAreAllFound(t *testing.T) {
	var tab table
	tab.array.Store(&buckets{{}})
	nodes := make([]node, 600)
	for i := range nodes {
		nodes[i].key = strconv.Itoa(i)
		tab.add(&nodes[i])
		tab.fit(i + 1)
	}
	for i := range nodes {
		for _, n := range []*node{&nodes[i], &nodes[len(nodes)-1]} {
			if tab.find(n.key, 0) != n {
				t.Fatalf("%s is lost after %d removals", n.key, i)
			}
		}
		if tab.remove(&nodes[i]); tab.find(nodes[i].key, 0) != nil {
			t.Fatalf("%d is found after its removal", i)
		}
	}
}

// alongside runs readers until the writers have ended.
func alongside(read func(), writers ...func()) {
	var reading, writing sync.WaitGroup
	var done atomic.Bool
	for range 2 {
		reading.Go(func() {
			for read(); !done.Load(); {
				read()
			}
		})
	}
	for _, write := range writers {
		writing.Go(write)
	}
	writing.Wait()
	done.Store(true)
	reading.Wait()
}

// Invalidations rest on the second half: nothing that a finished write removed can be read.
func TestReadersSeeEachFinishedWriteWhileTheTableGrowsAndShrinks(t *testing.T) {
	const stable = 16
	s := newStore(t, Options[int64]{Budget: Budget{Entries: 1 << 20}})
	var replaced, deleted atomic.Int64
	for i := range stable {
		s.Set(strconv.Itoa(i), 0)
	}
	alongside(func() {
		least, gone, seen := replaced.Load(), deleted.Load(), 0
		for i := range stable {
			if v := s.Get(strconv.Itoa(i)); v == nil || *v < least {
				t.Errorf("key %d gave %v after version %d", i, v, least)
			}
		}
		if v := s.Get("brief"); v != nil && *v <= gone {
			t.Errorf("version %d was read after %d was deleted", *v, gone)
		}
		for key := range s.All() {
			if len(key) <= 2 {
				seen++
			}
		}
		if seen != stable {
			t.Errorf("All gave %d of the %d keys that stay", seen, stable)
		}
	}, func() {
		for version := int64(1); version <= 1000; version++ {
			s.Set("brief", version)
			for i := range stable {
				s.Set(strconv.Itoa(i), version)
			}
			replaced.Store(version)
			s.Delete("brief")
			deleted.Store(version)
		}
	}, func() {
		for i := range 40_000 {
			if key := "other" + strconv.Itoa(i%500); i/500%2 == 0 {
				s.Set(key, 0)
			} else {
				s.Delete(key)
			}
		}
	})
	if size := len(*s.table.array.Load()); size*minLoad > stable {
		t.Errorf("%d buckets are left for %d keys", size, stable)
	}
}

func TestEachValueLeavesOnceUnderConcurrentEviction(t *testing.T) {
	const writes = 10_000
	held := map[int]bool{}
	s := newStore(t, Options[int]{
		Budget: Budget{Entries: 100},
		Weigh:  func(_ string, v *int) int64 { held[*v] = true; return 1 },
		OnRemove: func(_ string, v *int, _ Removal) {
			if !held[*v] {
				t.Errorf("%d left twice", *v)
			}
			delete(held, *v)
		},
	})
	write := func(from int) func() {
		return func() {
			for v := from; v < from+writes; v++ {
				s.Set(strconv.Itoa(v%300), v)
			}
		}
	}
	alongside(func() {
		key := rand.N(300)
		if v := s.Get(strconv.Itoa(key)); v != nil && *v%300 != key {
			t.Errorf("key %d gave %d", key, *v)
		}
	}, write(0), write(writes), func() {
		for i := range 500 {
			if err := s.Resize(Budget{Entries: 200 - i%2*150}); err != nil {
				t.Error(err)
			}
		}
	})
	if u := s.Usage(); u.Entries != len(held) || u.Entries > 50 || u.Bytes != int64(u.Entries) {
		t.Errorf("%+v, with %d values that have not left", u, len(held))
	}
}

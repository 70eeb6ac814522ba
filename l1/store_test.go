package l1

import (
	"encoding/binary"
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
	var s *Store[int]
	s = newStore(t, Options[int]{Budget: budget, Weigh: weighInt, OnRemove: func(key string, v *int, why Removal) {
		if s.Peek(key) == v {
			t.Fatalf("%q can still be read", key)
		}
		if removed[why]++; why == Evicted {
			if model[key] != *v {
				t.Fatalf("%q was evicted with %d, and held %d", key, *v, model[key])
			}
			delete(model, key)
		}
	}})
	var deletes, replacements int64
	for step := range 30_000 {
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
		if step%500 == 0 {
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

// oneHash makes all short keys collide whose head or tail is zero.
func oneHash(t *table) { t.hasher.short = [3]uint64{} }

// More nodes pass one bucket than it can count.
func TestKeysWithOneHashAreAllFound(t *testing.T) {
	const keys = 600
	s := newStore(t, Options[int]{Budget: Budget{Entries: keys}})
	oneHash(&s.table)
	key := func(i int) string { return strings.Repeat("\x00", 12) + strconv.Itoa(i) }
	for i := range keys {
		s.Set(key(i), i)
	}
	if passed := s.table.array.Load().at(0, 0).marks.Load() / onePassed; passed != maxPassed {
		t.Fatalf("only %d keys collide", passed)
	}
	for i := range keys {
		for _, want := range []int{i, keys - 1} {
			if v := s.Get(key(want)); v == nil || *v != want {
				t.Fatalf("%d is lost after %d removals", want, i)
			}
		}
		if s.Delete(key(i)); s.Get(key(i)) != nil {
			t.Fatalf("%d is found after its removal", i)
		}
	}
}

func TestEveryByteOfAKeyCounts(t *testing.T) {
	keys := []string{""}
	for length := 1; length <= 2*maxShortKey; length++ {
		zeros := strings.Repeat("\x00", length)
		keys = append(keys, zeros)
		for i := range length {
			keys = append(keys, zeros[:i]+"\x80"+zeros[i+1:])
		}
	}
	s := newStore(t, Options[string]{Budget: Budget{Entries: len(keys)}})
	oneHash(&s.table)
	for _, key := range keys {
		s.Set(key, key)
	}
	for _, key := range keys {
		if v := s.Get(key); v == nil || *v != key {
			t.Fatalf("%q gave another's value, or none", key)
		}
	}
}

// Integers and counters differ in few bits.
func TestSimilarKeysSpread(t *testing.T) {
	const keys = 20_000
	for name, key := range map[string]func(int) string{
		"text":      func(i int) string { return "key-" + strconv.Itoa(i) },
		"low bits":  func(i int) string { return string(binary.LittleEndian.AppendUint64(nil, uint64(i))) },
		"high bits": func(i int) string { return string(binary.LittleEndian.AppendUint64(nil, uint64(i)<<48)) },
	} {
		s, steps := newStore(t, Options[int]{Budget: Budget{Entries: keys}}), 0
		for i := range keys {
			s.Set(key(i), i)
		}
		for n := range s.table.all() {
			passed, _ := s.table.array.Load().locate(n)
			steps += passed
		}
		if steps > keys/5 {
			t.Errorf("%s: %d keys passed %d full buckets", name, keys, steps)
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
		for version := int64(1); version <= 300; version++ {
			s.Set("brief", version)
			for i := range stable {
				s.Set(strconv.Itoa(i), version)
			}
			replaced.Store(version)
			s.Delete("brief")
			deleted.Store(version)
		}
	}, func() {
		for i := range 12_000 {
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
	const writes = 3000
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

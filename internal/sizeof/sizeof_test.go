package sizeof

import (
	"context"
	"encoding/json"
	"fmt"
	"math/big"
	"reflect"
	"runtime"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func liveHeap() int64 {
	runtime.GC() // twice empties every sync.Pool
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// measure holds the estimate for about 4 MiB of values against the heap that they keep alive.
func measure[V any](t *testing.T, name string, build func() V) {
	t.Run(name, func(t *testing.T) {
		const noise = 16 << 10 // the runtime's own allocations
		estimate := For[V]()
		values := make([]*V, 4<<20/estimate(build())+1)
		before := liveHeap()
		for i := range values {
			values[i] = new(build())
		}
		measured := liveHeap() - before
		var estimated int64
		for _, v := range values {
			estimated += estimate(*v)
		}
		ratio := float64(estimated) / float64(measured)
		t.Logf("estimate is %.2f times the live heap", ratio)
		if estimated < measured-noise || ratio > 2.1 {
			t.Errorf("estimated %d bytes, measured %d", estimated, measured)
		}
	})
}

func text(n int) string { return strings.Clone(strings.Repeat("x", n)) }

type link struct {
	prev, next *link
	name       string
}

func ring(n int) *link {
	first := &link{}
	last := first
	for range n - 1 {
		last.next = &link{prev: last, name: text(20)}
		last = last.next
	}
	last.next, first.prev = first, last
	return first
}

func fill[K comparable, V any](m map[K]V, n int, entry func(int) (K, V)) map[K]V {
	for i := range n {
		k, v := entry(i)
		m[k] = v
	}
	return m
}

func TestEstimateCoversTheLiveHeap(t *testing.T) {
	measure(t, "int", func() int { return 1 })
	for _, n := range []int{9, 33, 1025, 32 << 10, 32<<10 + 1} {
		measure(t, fmt.Sprint("string of ", n), func() string { return text(n) })
	}
	measure(t, "spare capacity", func() []byte { return make([]byte, 1, 5000) })
	measure(t, "allocation header", func() []*int { return make([]*int, 128) })
	measure(t, "past the length", func() []string { return []string{text(10), text(900)}[:1] })
	measure(t, "array", func() [3][]string { return [3][]string{2: {text(100)}} })
	measure(t, "ring", func() *link { return ring(100) })
	measure(t, "big.Int", func() *big.Int { return new(big.Int).Lsh(big.NewInt(1), 5000) })
	measure(t, "channel", func() chan string { return make(chan string, 100) })
	measure(t, "error", func() error { return fmt.Errorf("%s: %w", text(200), fmt.Errorf("%s", text(90))) })
	measure(t, "boxed", func() []any {
		return []any{link{name: text(300)}, ring(2), struct{ p *link }{ring(3)}, [1]*link{ring(3)}, (*link)(nil), nil}
	})
	measure(t, "atomic", func() *atomic.Pointer[link] {
		var p atomic.Pointer[link]
		p.Store(ring(10))
		return &p
	})
	measure(t, "shared within", func() []string {
		s := text(4000)
		return []string{s, s, s, s}
	})
	measure(t, "map cycle", func() map[string]any {
		m := map[string]any{}
		m["self"] = m
		return m
	})
	measure(t, "decoded JSON", func() (v any) {
		if err := json.Unmarshal([]byte(`{"id":1.5,"tags":["new","sale"],"brand":{"name":"Whitechapel Bell Foundry"}}`), &v); err != nil {
			t.Error(err)
		}
		return v
	})
}

func TestEstimateCoversMaps(t *testing.T) {
	for _, n := range []int{1, 8, 9, 14, 15, 448, 449, 896, 897, 1536, 1750, 6144, 7000, 98_304} {
		entry := func(i int) (int, int) { return i, i }
		measure(t, fmt.Sprint("grown to ", n), func() map[int]int { return fill(map[int]int{}, n, entry) })
		measure(t, fmt.Sprint("made for ", n), func() map[int]int { return fill(make(map[int]int, n), n, entry) })
	}
	measure(t, "set", func() map[int]struct{} {
		return fill(map[int]struct{}{}, 100, func(i int) (int, struct{}) { return i, struct{}{} })
	})
	measure(t, "large elements", func() map[string][20]string {
		return fill(map[string][20]string{}, 50, func(i int) (string, [20]string) { return text(i + 1), [20]string{text(70)} })
	})
}

func TestStringMatchesTheAllocator(t *testing.T) {
	for n := tinyBlock; n < 3*maxSmallSize; {
		class := cap(append([]byte(nil), make([]byte, n)...))
		if String(n) != int64(class) || String(class) != int64(class) {
			t.Fatalf("%d and %d bytes: got %d and %d, want %d", n, class, String(n), String(class), class)
		}
		n = class + 1
	}
	if String(0) != 0 || String(1) != tinyBlock {
		t.Errorf("0 and 1 bytes: got %d and %d", String(0), String(1))
	}
}

func TestDeepListNeedsNoDeepStack(t *testing.T) {
	defer debug.SetMaxStack(debug.SetMaxStack(1 << 20))
	const n = 100_000
	var boxed any
	for range n {
		boxed = []any{boxed}
	}
	if got := For[any]()(boxed); got < n*40 {
		t.Errorf("nested slices: got %d", got)
	}
	if got := For[*link]()(ring(n)); got < n*32 {
		t.Errorf("linked list: got %d", got)
	}
}

func TestSharedObjectsAreNotCounted(t *testing.T) {
	type value struct {
		when time.Time
		ctx  context.Context
		t    reflect.Type
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	estimate := For[value]()
	got := estimate(value{time.Unix(0, 0).In(time.FixedZone(text(500), 60)), ctx, reflect.TypeFor[link]()})
	if want := estimate(value{}); got != want {
		t.Errorf("got %d, want %d", got, want)
	}
}

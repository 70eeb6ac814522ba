package compress

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func sample(n int) []byte {
	rng := rand.New(rand.NewPCG(1, uint64(n)))
	b := make([]byte, n)
	for i := range b {
		b[i] = 'a' + byte(rng.IntN(4))
	}
	return b
}

func roundTrip(t *testing.T, n int) {
	src := sample(n)
	packed := Encode(src)
	if got, err := Decode(packed, n); err != nil || !bytes.Equal(got, src) {
		t.Errorf("%d bytes at the limit: got %d, %v", n, len(got), err)
	}
	if _, err := Decode(packed, n-1); n > 0 && !errors.Is(err, ErrTooLarge) {
		t.Errorf("%d bytes, one over the limit: got %v", n, err)
	}
	if n > 1000 && len(packed) > n/2 {
		t.Errorf("%d bytes shrank only to %d", n, len(packed))
	}
}

func TestConcurrentRoundTrips(t *testing.T) {
	var wg sync.WaitGroup
	for _, n := range []int{0, 1, 255, 256, 1024, 1025, 64 << 10, 128<<10 - 1, 128 << 10, 128<<10 + 1, window + 1, 3 * window} {
		wg.Go(func() { roundTrip(t, n) })
	}
	wg.Wait()
}

func TestUseInsideAndOutsideASynctestBubble(t *testing.T) {
	runtime.GC() // twice empties the pool
	runtime.GC()
	for range 2 {
		synctest.Test(t, func(t *testing.T) { roundTrip(t, 300_000) })
		roundTrip(t, 300_000)
	}
}

// bomb returns a frame with the given header that expands to 128 MiB.
func bomb(header ...byte) []byte {
	frame := append([]byte{0x28, 0xB5, 0x2F, 0xFD}, header...)
	frame = append(frame, bytes.Repeat([]byte{0x02, 0x00, 0x10, 'x'}, 1023)...)
	return append(frame, 0x03, 0x00, 0x10, 'x')
}

func TestOversizedDataIsRefusedCheaply(t *testing.T) {
	const limit = 1 << 20
	for name, c := range map[string]struct {
		src   []byte
		limit int
	}{
		"true size":       {bomb(0x80, 0x50, 0, 0, 0, 8), limit},
		"understated":     {bomb(0x80, 0x50, 0, 0, 8, 0), limit},
		"no size":         {bomb(0x00, 0x50), limit},
		"second frame":    {append(Encode([]byte("a")), bomb(0x80, 0x50, 0, 0, 0, 8)...), limit},
		"impossible size": {bomb(0xC0, 0x50, 0, 0, 0, 0, 0, 0, 0, 1), math.MaxInt},
		"negative limit":  {Encode([]byte("a")), -1},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Decode(c.src, c.limit)
		runtime.ReadMemStats(&after)
		if spent := after.TotalAlloc - before.TotalAlloc; err == nil || spent > 2*limit {
			t.Errorf("%s: got %v after allocating %d bytes", name, err, spent)
		}
	}
}

func TestDamageIsDetected(t *testing.T) {
	src := sample(500)
	packed := Encode(src)
	for i := 1; i < len(packed); i++ {
		if _, err := Decode(packed[:i], 1000); err == nil {
			t.Errorf("accepted the first %d bytes", i)
		}
		flipped := bytes.Clone(packed)
		flipped[i] ^= 1
		if got, err := Decode(flipped, 1000); err == nil && !bytes.Equal(got, src) {
			t.Errorf("a flip in byte %d changed the value", i)
		}
	}
}

func BenchmarkDecode(b *testing.B) {
	src := sample(4 << 10)
	packed := Encode(src)
	b.SetBytes(int64(len(src)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := Decode(packed, len(src)); err != nil {
			b.Fatal(err)
		}
	}
}

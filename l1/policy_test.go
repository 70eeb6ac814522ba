package l1

import (
	"math/rand/v2"
	"strconv"
	"testing"
)

// Each workload needs one rule of the policy. The ratio is of the last quarter of its reads.
func TestHitRatios(t *testing.T) {
	const size, reads, apart = 500, 160 * 500, 1 << 24
	r := rand.New(rand.NewPCG(1, 2))
	recent := func(i int) int { return apart + i/3 - int(r.ExpFloat64()*size/4) }
	after := func(first, then func(int) int) func(int) int {
		return func(i int) int {
			if i < reads/4 {
				return first(i)
			}
			return then(i)
		}
	}
	loop := func(keys int) func(int) int { return func(i int) int { return i % keys } }
	for name, test := range map[string]struct {
		key   func(read int) int
		least float64
	}{
		"a loop just too long":      {loop(size * 21 / 20), 0.9},
		"a loop of thrice the room": {loop(3 * size), 0.3},
		"a loop after other keys":   {after(func(i int) int { return apart + i%size }, loop(4*size)), 0.22},
		"a loop after recent keys":  {after(recent, loop(2*size)), 0.45},
		"recent keys after a loop":  {after(loop(2*size), recent), 0.6},
		"hot keys between scans":    {func(i int) int { return i/(2*size)%2*apart*i + i%(size*4/5) }, 0.48},
		"hot keys that shift":       {func(i int) int { return i/(20*size)*apart + r.IntN(size/2) }, 0.93},
	} {
		s, hits := newStore(t, Options[int]{Budget: Budget{Entries: size}}), 0
		for i := range reads {
			if key := strconv.Itoa(test.key(i)); s.Get(key) == nil {
				s.Set(key, 0)
			} else if i >= reads*3/4 {
				hits++
			}
		}
		if got := float64(hits) / (reads / 4); got < test.least {
			t.Errorf("%s: %.3f, want at least %v", name, got, test.least)
		}
	}
}

func TestAScanOfLargeValuesSparesWhatIsInUse(t *testing.T) {
	const hot = 500
	s, r := newStore(t, Options[int]{Budget: Budget{Bytes: 100_000}, Weigh: weighInt}), rand.New(rand.NewPCG(1, 2))
	misses := 0
	for i := range 50_000 {
		if key := strconv.Itoa(r.IntN(hot)); s.Get(key) == nil {
			s.Set(key, 100)
			misses++
		}
		if i > 2*hot && i%10 == 0 {
			s.Set("scan"+strconv.Itoa(i), r.IntN(2000))
		}
	}
	if misses > 2*hot {
		t.Errorf("%d keys missed %d times", hot, misses)
	}
}

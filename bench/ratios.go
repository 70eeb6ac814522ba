package main

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"sort"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/knell/knell"
)

const (
	ratioEntries = 5_000
	ratioReads   = 100 * ratioEntries
)

// skewed draws from n keys in Zipf order. Unlike rand.Zipf, it takes any exponent.
func skewed(r *rand.Rand, n int, exponent float64) func() int {
	sums, sum := make([]float64, n), 0.0
	for i := range sums {
		sum += math.Pow(float64(i+1), -exponent)
		sums[i] = sum
	}
	return func() int { return sort.SearchFloat64s(sums, r.Float64()*sum) }
}

// hitRatios gives a cache and otter the same reads, from empty, and the same room.
func hitRatios(l *lab) error {
	const size, apart = ratioEntries, 1 << 24
	client, r := l.open(knell.Config{Namespace: "ratios"}), rand.New(rand.NewPCG(3, 4))
	steep, flat := skewed(r, 100*size, 0.99), skewed(r, 10*size, 0.8)
	for n, w := range []struct {
		name string
		key  func(read int) int
	}{
		{"Zipf 0.99 over 100 times the room", func(int) int { return steep() }},
		{"Zipf 0.8 over 10 times the room", func(int) int { return flat() }},
		{"Zipf with scans of twice the room", func(i int) int {
			if i/(2*size)%4 == 3 {
				return apart + i
			}
			return flat()
		}},
		{"loop over 1.25 times the room", func(i int) int { return i % (size * 5 / 4) }},
		{"loop over 3 times the room", func(i int) int { return i % (3 * size) }},
		{"Zipf that shifts to new keys 5 times", func(i int) int { return 6*i/ratioReads*apart + flat() }},
		{"keys that shift steadily", func(i int) int { return i/10 + r.IntN(size*3/4) }},
	} {
		c := get(knell.New(client, fmt.Sprint("c", n), knell.Options[int, int]{
			TTL: time.Hour, MaxEntries: size, LocalOnly: true, Load: func(_ context.Context, key int) (int, error) { return key, nil },
		}))
		// With its upkeep on the caller, otter drops no read and never outgrows its room.
		o := otter.Must(&otter.Options[int, int]{MaximumSize: size, Executor: func(upkeep func()) { upkeep() }})
		otterHits := 0
		for i := range ratioReads {
			key := w.key(i)
			get(c.Get(l.ctx, key))
			if _, ok := o.GetIfPresent(key); ok {
				otterHits++
			} else {
				o.Set(key, key)
			}
		}
		ours, theirs := 100*float64(c.Stats().L1Hits)/ratioReads, 100*float64(otterHits)/ratioReads
		l.report.print(ratiosHeader, "L1 hit ratio, "+w.name, fmt.Sprintf("%.1f%%", ours), "otter", fmt.Sprintf("%.1f%%", theirs),
			fmt.Sprintf("%+.1f points", ours-theirs), verdict(true, "-1", ours-theirs >= -1))
	}
	return nil
}

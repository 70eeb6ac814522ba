package verify

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/knell/knell/internal/poll"
)

const (
	// With two of each, one member's calls race each other too.
	readers, writers = 2, 2

	// A reader works in bursts, so that pacing costs little.
	burstsPerSecond = 20
	maxBurst        = 1024
	batchKeys       = 8

	// callLimit ends a call that hangs. It is far above every timeout of the cache.
	callLimit = time.Minute

	// clearGap leaves time between Clears to judge misses, at any rate of writes.
	clearGap = 10 * time.Second
)

// Workload is the traffic of one member.
type Workload struct {
	// Seed chooses the keys and operations. It cannot fix how they interleave.
	Seed uint64
	// Reads and Writes are rates per second, which a slow cache may not reach.
	Reads, Writes float64
	// NoClear leaves Clear out of the writes.
	NoClear bool
	// SlowLoad is how long the slow loads take. Zero makes none.
	SlowLoad time.Duration
	// Unrelated is how many names a second to invalidate that no entry has, in
	// calls of UnrelatedBatch names.
	Unrelated      float64
	UnrelatedBatch int
}

func (w Workload) validate() error {
	switch {
	case !(w.Reads >= 1 && w.Writes >= 0.01):
		return fmt.Errorf("invalid rates %v and %v: the least is 1 read and 0.01 writes a second", w.Reads, w.Writes)
	case w.SlowLoad < 0 || w.SlowLoad > maxSlowLoad:
		return fmt.Errorf("invalid time of a slow load %v: the range is 0 to %v", w.SlowLoad, maxSlowLoad)
	case w.Unrelated != 0 && !(w.Unrelated >= 1 && w.Unrelated <= maxUnrelated):
		return fmt.Errorf("invalid rate of unrelated names %v: give 0, or 1 to %d a second", w.Unrelated, int(maxUnrelated))
	case w.Unrelated != 0 && (w.UnrelatedBatch < 1 || w.UnrelatedBatch > maxUnrelatedBatch):
		return fmt.Errorf("invalid batch of unrelated names %d: the range is 1 to %d", w.UnrelatedBatch, maxUnrelatedBatch)
	}
	return nil
}

// Work reads and writes until ctx ends, and waits for the writes it has begun.
func (m *Member) Work(ctx context.Context, w Workload) {
	var all sync.WaitGroup
	stream := uint64(m.id) << 8
	start := func(loop func(context.Context, *rand.Rand, float64), n int, rate float64) {
		for i := 0; i < n && rate > 0; i++ {
			stream++
			rng := rand.New(rand.NewPCG(w.Seed, stream))
			all.Go(func() { loop(ctx, rng, rate/float64(n)) })
		}
	}
	start(m.readLoop, readers, w.Reads)
	start(func(ctx context.Context, rng *rand.Rand, rate float64) { m.writeLoop(ctx, rng, rate, !w.NoClear) }, writers, w.Writes)
	if w.Reads > 0 {
		all.Go(func() { every(ctx, time.Second/quietRate, func(n int) { m.readQuiet(ctx, n%quietKeys) }) })
	}
	if w.SlowLoad > 0 {
		all.Go(func() { every(ctx, slowEvery, func(n int) { m.loadSlowly(ctx, m.slow[n%len(m.slow)], w.SlowLoad) }) })
	}
	if w.Unrelated > 0 {
		all.Go(func() { m.invalidateUnrelated(ctx, w.Unrelated, w.UnrelatedBatch) })
	}
	all.Wait()
}

func (m *Member) readLoop(ctx context.Context, rng *rand.Rand, rate float64) {
	burst := int64(min(max(rate/burstsPerSecond, 1), maxBurst))
	for next := time.Now(); poll.Sleep(ctx, time.Until(next)); {
		var t tally
		limited, cancel := context.WithTimeout(ctx, callLimit)
		for n := int64(0); n < burst && limited.Err() == nil; n++ {
			switch key, kind := rng.IntN(m.source.spec.Keys), rng.IntN(64); {
			case kind == 0:
				m.getMany(limited, m.neighbours(key), &t)
			case kind <= 4:
				_, _ = m.getPage(limited, m.source.pageOf(key), &t) // It counts its errors.
			default:
				_, _ = m.get(limited, key, &t)
			}
		}
		cancel()
		next = next.Add(time.Duration(float64(max(t[countReads], burst)) / rate * float64(time.Second)))
		m.source.add(&t)
		// Only a little lost time is made up for.
		if floor := time.Now().Add(-time.Second); next.Before(floor) {
			next = floor
		}
	}
}

// neighbours returns a batch of keys from key on, all of its cache.
func (m *Member) neighbours(key int) []int {
	keys := make([]int, 0, batchKeys)
	for k := key; k < m.source.spec.Keys && len(keys) < batchKeys; k++ {
		if servesStale(k) == servesStale(key) {
			keys = append(keys, k)
		}
	}
	return keys
}

func (m *Member) writeLoop(ctx context.Context, rng *rand.Rand, rate float64, clears bool) {
	for poll.Sleep(ctx, time.Duration(rng.ExpFloat64()/rate*float64(time.Second))) {
		limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), callLimit)
		if m.source.followed.Database != nil {
			m.commitOnce(limited, rng)
		} else {
			m.writeOnce(limited, rng, clears)
		}
		cancel()
	}
}

func (s *Source) mayClear() bool {
	last := s.subjects[s.namespaceSubject()].touched.Load()
	return last == 0 || s.clock.earliest()-last > int64(clearGap)
}

// writeOnce ignores errors, which the source has recorded.
func (m *Member) writeOnce(ctx context.Context, rng *rand.Rand, clears bool) {
	spec := m.source.spec
	pick := func() int { return Reserved + rng.IntN(spec.Keys-Reserved) }
	key, tag := pick(), rng.IntN(spec.tags())
	// Reading at once, here, sets a load against the next invalidation and
	// checks the promise that has no delay.
	var t tally
	defer m.source.add(&t)
	defer func() {
		if rng.IntN(4) == 0 {
			_, _ = m.getPage(ctx, m.source.pageOf(key), &t)
		}
		_, _ = m.get(ctx, key, &t)
	}()

	// Most writes are narrow, since a wide one would hide an invalidation that was lost.
	switch n := rng.IntN(1000); {
	case n < 450:
		_ = m.Write(ctx, OpInvalidate, key)
	case n < 520:
		_ = m.Write(ctx, OpInvalidate, key, pick(), pick())
	case n < 680:
		_ = m.Write(ctx, OpSet, key)
	case n < 780:
		tag, _ = m.source.tagOf(key, m.source.subjects[key].version.Load())
		_ = m.Write(ctx, OpInvalidateTags, tag)
	case n < 900:
		_ = m.Write(ctx, OpRequest, key)
	case n < 930:
		_ = m.Write(ctx, OpRequestTags, tag)
	case n < 980:
		returned := m.source.touch(key)
		returned(m.cacheOf(key).Expire(ctx, key) == nil)
	case n < 999:
		returned := m.source.touch(m.source.tagSubject(tag))
		returned(m.client.ExpireTags(ctx, tagName(tag)) == nil)
	case clears && m.source.mayClear():
		_ = m.Write(ctx, OpClear, 0)
	}
}

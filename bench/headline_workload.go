package main

import (
	"context"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// steadyState returns, for each row, the instances that would hold it after running
// for ever: those that have read it since its last write. Starting from there, a
// short run has the misses of a long one, however fast the contender is.
func steadyState(writes float64) [][]int {
	random, holders := rand.New(rand.NewPCG(3, 4)), make([][]int, headlineRows)
	for id := range holders {
		// This goes back through the row's history, as far as a write.
		for len(holders[id]) < headlineInstances && random.Float64() >= writes {
			if i := random.IntN(headlineInstances); !slices.Contains(holders[id], i) {
				holders[id] = append(holders[id], i)
			}
		}
	}
	return holders
}

// popularity is a long sequence of ids in Zipf order. It is drawn once, since a draw costs as much as a hit.
var popularity = sync.OnceValue(func() []int32 {
	random := rand.New(rand.NewPCG(5, 6))
	// Popular rows are not neighbours in the table.
	ids, z := random.Perm(headlineRows), rand.NewZipf(random, 1.01, 1, headlineRows-1)
	order := make([]int32, 1<<23)
	for i := range order {
		order[i] = int32(ids[z.Uint64()])
	}
	return order
})

// workload has goroutines on each instance read and write as fast as they are answered.
type workload struct {
	scenario
	workers   int
	order     []int32
	sites     []*site
	instances []appCache
	judge     *judge
	origin    time.Time
	seeds     rand.PCG

	measuring, stopped atomic.Bool
	commits, died      atomic.Int64
}

func newWorkload(workers int) *workload {
	return &workload{workers: workers, order: popularity(), judge: newJudge(headlineRows), origin: time.Now()}
}

func (w *workload) add(s *site, instance appCache) {
	w.sites, w.instances = append(w.sites, s), append(w.instances, instance)
}

// warm brings the instances to the steady state. One of those that hold a row loads it, and then the others read it.
func (w *workload) warm(ctx context.Context, writes float64) error {
	var loading, reading [headlineInstances][]int32
	for id, holders := range steadyState(writes) {
		if len(holders) > 0 {
			loading[holders[0]] = append(loading[holders[0]], int32(id))
			for _, i := range holders[1:] {
				reading[i] = append(reading[i], int32(id))
			}
		}
	}
	for step, ids := range [...][headlineInstances][]int32{loading, reading} {
		var group errgroup.Group
		for i, instance := range w.instances {
			group.Go(func() error {
				for batch := range slices.Chunk(ids[i], 250) {
					if err := instance.warm(ctx, batch, step > 0); err != nil {
						return err
					}
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	return nil
}

// start returns a function that stops the goroutines, and adds up what they measured.
func (w *workload) start(ctx context.Context, sc scenario) (stop func() (tally, error)) {
	w.scenario = sc
	w.stopped.Store(false)
	var group errgroup.Group
	tallies := make([]tally, w.workers*len(w.instances))
	for n := range tallies {
		random := rand.New(rand.NewPCG(7, w.seeds.Uint64()))
		group.Go(func() error { return w.work(ctx, n%len(w.sites), random, &tallies[n]) })
	}
	return func() (sum tally, err error) {
		w.stopped.Store(true)
		err = group.Wait()
		for i := range tallies {
			sum.add(&tallies[i])
		}
		return sum, err
	}
}

func (w *workload) work(ctx context.Context, i int, random *rand.Rand, t *tally) error {
	s, instance := w.sites[i], w.instances[i]
	next, writeBelow := random.IntN(len(w.order)), uint64(w.writes*math.MaxUint64)
	// One reading of the clock ends an operation and begins the next.
	for began := time.Since(w.origin); !w.stopped.Load(); next++ {
		id := w.order[next%len(w.order)]
		if random.Uint64() < writeBelow {
			if err := w.write(ctx, s, instance, id); err != nil {
				return err
			}
			began = time.Since(w.origin)
			continue
		}
		item, err := instance.read(ctx, id)
		if err != nil {
			return err
		}
		version, err := versionOf(item, id)
		if err != nil {
			return err
		}
		ended := time.Since(w.origin)
		if w.measuring.Load() {
			t.read(ended-began, w.judge.staleness(id, version, began))
		}
		began = ended
	}
	return nil
}

func (w *workload) write(ctx context.Context, s *site, instance appCache, id int32) error {
	var version int
	if err := s.pool.QueryRow(ctx, updateRow, id).Scan(&version); err != nil {
		return err
	}
	w.judge.committed(id, version, time.Since(w.origin))
	if w.dieEvery > 0 && w.commits.Add(1)%w.dieEvery == w.dieEvery/2 {
		w.died.Add(1)
		return nil
	}
	return instance.written(ctx, id)
}

// judge knows when each version of each row was replaced. It hears only from the
// database's replies to writers, and nothing from a cache.
type judge struct {
	mu sync.Mutex
	// replaced has a time for each version but the latest. A list only grows.
	replaced []atomic.Pointer[[]time.Duration]
}

func newJudge(rows int) *judge {
	return &judge{replaced: make([]atomic.Pointer[[]time.Duration], rows)}
}

// committed takes replies in any order: a version replaces all that are before it.
func (j *judge) committed(id int32, version int, at time.Duration) {
	j.mu.Lock()
	defer j.mu.Unlock()
	var times []time.Duration
	if known := j.replaced[id].Load(); known != nil {
		times = *known
	}
	for len(times) < version {
		times = append(times, at)
	}
	j.replaced[id].Store(&times)
}

// staleness is how long before a read began its version had been replaced, or zero.
func (j *judge) staleness(id int32, version int, began time.Duration) time.Duration {
	if times := j.replaced[id].Load(); times != nil && version < len(*times) {
		return max(began-(*times)[version], 0)
	}
	return 0
}

// Each doubling of a read's time has 2^precision buckets, so a quantile is right to 3%.
const precision = 5

// tally sums up reads.
type tally struct {
	reads, stale int64
	stalest      time.Duration
	times        [64 << precision]int64
}

func (t *tally) read(took, staleness time.Duration) {
	t.reads++
	shift := max(bits.Len64(uint64(took))-precision-1, 0)
	t.times[shift<<precision+int(took>>shift)]++
	if t.stalest = max(t.stalest, staleness); staleness > staleAfter {
		t.stale++
	}
}

func (t *tally) add(other *tally) {
	t.reads, t.stale, t.stalest = t.reads+other.reads, t.stale+other.stale, max(t.stalest, other.stalest)
	for i, n := range other.times {
		t.times[i] += n
	}
}

// quantile returns the end of its bucket.
func (t *tally) quantile(q float64) time.Duration {
	bucket := 0
	for seen := t.times[0]; float64(seen) < q*float64(t.reads); seen += t.times[bucket] {
		bucket++
	}
	shift := max(bucket>>precision-1, 0)
	return time.Duration(bucket-shift<<precision+1) << shift
}

package scenarios

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell"
)

// virtually runs a test in virtual time, on a client without servers. A deadlock
// shows as a load that times out.
func virtually(t *testing.T, test func(*testing.T, *knell.Client)) {
	synctest.Test(t, func(t *testing.T) {
		client, err := knell.Open(t.Context(), knell.Config{})
		must(t, err)
		defer func() { must(t, client.Close()) }()
		test(t, client)
	})
}

func intCache(t *testing.T, client *knell.Client, name string, opts knell.Options[int, int]) *knell.Cache[int, int] {
	t.Helper()
	c, err := knell.New(client, name, opts)
	must(t, err)
	return c
}

func upTo(n int) []int {
	keys := make([]int, n)
	for i := range keys {
		keys[i] = i
	}
	return keys
}

// peak records the most that were ever inside at once.
type peak struct{ inside, most atomic.Int64 }

func (p *peak) during(d time.Duration) {
	for n, most := p.inside.Add(1), p.most.Load(); n > most && !p.most.CompareAndSwap(most, n); {
		most = p.most.Load()
	}
	time.Sleep(d)
	p.inside.Add(-1)
}

func TestChildrenAndTheirParentLoadInOneCall(t *testing.T) {
	t.Parallel()
	const parent = 16
	for _, maxLoads := range []int{0, 1, 4} {
		for _, batched := range []bool{false, true} {
			t.Run(fmt.Sprint(maxLoads, batched), func(t *testing.T) {
				virtually(t, func(t *testing.T, client *knell.Client) {
					var c *knell.Cache[int, int]
					load := func(ctx context.Context, key int) (int, error) {
						if key == parent {
							return 100, nil
						}
						above, err := c.Get(ctx, parent)
						return above + key + 1, err
					}
					opts := knell.Options[int, int]{Load: load, MaxLoads: maxLoads}
					if batched {
						opts = knell.Options[int, int]{LoadMany: eachKey(load), MaxLoads: maxLoads}
					}
					c = intCache(t, client, "tree", opts)
					values, err := c.GetMany(t.Context(), upTo(parent+1)...)
					must(t, err)
					equal(t, "values", len(values), parent+1)
					equal(t, "the last child", values[parent-1], 100+parent)
				})
			})
		}
	}
}

func eachKey(load func(context.Context, int) (int, error)) func(context.Context, []int) (map[int]int, error) {
	return func(ctx context.Context, keys []int) (map[int]int, error) {
		values := make(map[int]int)
		for _, key := range keys {
			value, err := load(ctx, key)
			if err != nil {
				return nil, err
			}
			values[key] = value
		}
		return values, nil
	}
}

func TestACycleFailsAtOnceFromBothEnds(t *testing.T) {
	t.Parallel()
	virtually(t, func(t *testing.T, client *knell.Client) {
		var c *knell.Cache[int, int]
		c = intCache(t, client, "pair", knell.Options[int, int]{Load: func(ctx context.Context, key int) (int, error) {
			time.Sleep(time.Millisecond)
			return c.Get(ctx, 1-key)
		}})
		began, errs := time.Now(), make([]error, 2)
		var both sync.WaitGroup
		for key := range errs {
			both.Go(func() { _, errs[key] = c.Get(t.Context(), key) })
		}
		both.Wait()
		for _, err := range errs {
			wantErr(t, err, knell.ErrRecursiveLoad)
		}
		equal(t, "time taken", time.Since(began), time.Millisecond)
	})
}

func TestACycleBetweenInstancesDoesNotWaitForTheFleet(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var entered atomic.Int64
	nodes, bothLocked := make([]*node, 2), make(chan struct{})
	for i := range nodes {
		nodes[i] = f.join(withOptions(func(o *knell.Options[int, string]) {
			o.FleetWait, o.LoadTimeout, o.Load = time.Hour, time.Hour, func(ctx context.Context, key int) (string, error) {
				if entered.Add(1) == 2 {
					close(bothLocked)
				}
				<-bothLocked
				return nodes[i].Get(ctx, 1-key)
			}
		}))
	}
	for _, read := range []*pending{nodes[0].start(0), nodes[1].start(1)} {
		_, err := read.wait()
		wantErr(t, err, knell.ErrRecursiveLoad)
	}
}

// graph is a random set of entries whose loaders read each other.
type graph struct {
	caches []*knell.Cache[int, int]
	peaks  []peak
	caps   []int
	nodes  []graphNode
}

type graphNode struct {
	cache  int
	inputs []int
	// style says how its loader reads the inputs.
	style int
	takes time.Duration
}

func drawGraph(t *testing.T, client *knell.Client, dice *rand.Rand, cyclic bool) *graph {
	g := &graph{nodes: make([]graphNode, 5+dice.IntN(45)), peaks: make([]peak, 1+dice.IntN(3))}
	for i := range g.peaks {
		opts := knell.Options[int, int]{MaxLoads: dice.IntN(4), MaxRefreshes: 1 + dice.IntN(3), LoadTimeout: time.Hour}
		if dice.IntN(2) == 0 {
			opts.TTL, opts.StaleWhileRevalidate = 50*time.Millisecond, time.Hour
		}
		if loaders := dice.IntN(3); loaders != 0 {
			if opts.LoadMany = eachKey(g.load); loaders == 1 {
				opts.Load = g.load
			}
		} else {
			opts.Load = g.load
		}
		g.caches, g.caps = append(g.caches, intCache(t, client, fmt.Sprint("c", i), opts)), append(g.caps, opts.MaxLoads)
	}
	for i := range g.nodes {
		n := &g.nodes[i]
		n.cache, n.style, n.takes = dice.IntN(len(g.caches)), dice.IntN(4), time.Duration(dice.IntN(10))*time.Millisecond
		for range min(i, dice.IntN(4)) {
			n.inputs = append(n.inputs, dice.IntN(i))
		}
		if cyclic && dice.IntN(10) == 0 {
			n.inputs = append(n.inputs, dice.IntN(len(g.nodes)))
		}
	}
	return g
}

func (g *graph) load(ctx context.Context, key int) (int, error) {
	n := &g.nodes[key]
	g.peaks[n.cache].during(n.takes)
	sum, err := g.sum(ctx, n.inputs, n.style)
	g.peaks[n.cache].during(n.takes)
	return sum + key, err
}

// sum reads entries by Get, GetWith, GetMany, or Get on goroutines of their own.
func (g *graph) sum(ctx context.Context, keys []int, style int) (sum int, err error) {
	values, errs := make([]int, len(keys)), make([]error, len(keys))
	var each sync.WaitGroup
	for i, key := range keys {
		switch c := g.caches[g.nodes[key].cache]; style {
		case 0:
			values[i], errs[i] = c.Get(ctx, key)
		case 1:
			values[i], errs[i] = c.GetWith(ctx, key, g.load)
		case 2:
			var together []int
			for _, other := range keys[i:] {
				if g.nodes[other].cache == g.nodes[key].cache {
					together = append(together, other)
				}
			}
			var found map[int]int
			found, errs[i] = c.GetMany(ctx, together...)
			values[i] = found[key]
		default:
			each.Go(func() { values[i], errs[i] = c.Get(ctx, key) })
		}
	}
	each.Wait()
	for _, value := range values {
		sum += value
	}
	return sum, errors.Join(errs...)
}

// want returns the sum of some entries, and false if one needs itself.
func (g *graph) want(keys []int, above map[int]bool) (sum int, ok bool) {
	for _, key := range keys {
		if above[key] {
			return 0, false
		}
		above[key] = true
		below, ok := g.want(g.nodes[key].inputs, above)
		if delete(above, key); !ok {
			return 0, false
		}
		sum += below + key
	}
	return sum, true
}

func TestRandomLoadersNeverDeadlock(t *testing.T) {
	t.Parallel()
	for seed := range uint64(150) {
		virtually(t, func(t *testing.T, client *knell.Client) {
			dice, cyclic := rand.New(rand.NewPCG(seed, 0)), seed%3 == 0
			g := drawGraph(t, client, dice, cyclic)
			var calls sync.WaitGroup
			for range 25 {
				keys, style, key := dice.Perm(len(g.nodes))[:1+dice.IntN(len(g.nodes))>>dice.IntN(4)], dice.IntN(4), dice.IntN(len(g.nodes))
				calls.Go(func() {
					got, err := g.sum(t.Context(), keys, style)
					want, acyclic := g.want(keys, map[int]bool{})
					// A batch fails as a whole, so a cycle elsewhere may fail an entry that is in none.
					recursive := cyclic && errors.Is(err, knell.ErrRecursiveLoad) && !errors.Is(err, context.DeadlineExceeded)
					if !recursive && (!acyclic || err != nil || got != want) {
						t.Errorf("seed %d: got %d and error %v, want %d; acyclic: %t", seed, got, err, want, acyclic)
					}
				})
				time.Sleep(time.Duration(dice.IntN(30)) * time.Millisecond)
				must(t, g.caches[g.nodes[key].cache].Invalidate(t.Context(), key))
			}
			calls.Wait()
			for i, limit := range g.caps {
				if most := g.peaks[i].most.Load(); limit > 0 && most > int64(limit) {
					t.Errorf("seed %d: %d loaders worked at once under a cap of %d", seed, most, limit)
				}
			}
			time.Sleep(2 * time.Hour) // Refreshes end.
		})
	}
}

func TestQueuedLoadsThatNobodyWaitsForAreDropped(t *testing.T) {
	t.Parallel()
	virtually(t, func(t *testing.T, client *knell.Client) {
		c := intCache(t, client, "slow", knell.Options[int, int]{MaxLoads: 1, Load: func(_ context.Context, key int) (int, error) {
			time.Sleep(time.Second)
			return key, nil
		}})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second/2)
		defer cancel()
		_, err := c.GetMany(ctx, upTo(100)...)
		wantErr(t, err, context.DeadlineExceeded)
		time.Sleep(time.Minute)
		equal(t, "loads", c.Stats().Loads, 1)
		equal(t, "entries", c.Stats().Entries, 1)
	})
}

func TestLoadTimeoutIncludesTheQueueButNotACallsOwnBacklog(t *testing.T) {
	t.Parallel()
	virtually(t, func(t *testing.T, client *knell.Client) {
		load := func(ctx context.Context, key int) (int, error) {
			select {
			case <-time.After(time.Second):
			case <-ctx.Done():
			}
			return key, ctx.Err()
		}
		capped := intCache(t, client, "capped", knell.Options[int, int]{Load: load, MaxLoads: 1, LoadTimeout: 2500 * time.Millisecond})
		began := time.Now()
		values, err := capped.GetMany(t.Context(), upTo(5)...)
		wantErr(t, err, context.DeadlineExceeded)
		equal(t, "values", len(values), 2)
		equal(t, "time taken", time.Since(began), 2500*time.Millisecond)

		free := intCache(t, client, "free", knell.Options[int, int]{Load: load, LoadTimeout: 2500 * time.Millisecond})
		values, err = free.GetMany(t.Context(), upTo(160)...)
		must(t, err)
		equal(t, "values", len(values), 160)
	})
}

func TestCapsOfTwoClientsDoNotDeadlock(t *testing.T) {
	t.Parallel()
	db := newTable()
	x, y := lone(t, db), lone(t, db)
	var a, b *knell.Cache[int, string]
	inB, inA := newGate(t), newGate(t)
	a = x.cache("a", func(ctx context.Context, key int) (string, error) {
		if key == 0 {
			return "leaf", nil
		}
		inA.pass()
		return b.Get(ctx, 1)
	}, func(o *knell.Options[int, string]) { o.MaxLoads, o.LoadTimeout = 1, time.Minute })
	b = y.cache("b", func(ctx context.Context, _ int) (string, error) {
		inB.pass()
		return a.Get(ctx, 0)
	})
	second := y.over(b).start(1)
	inB.await()
	first := x.over(a).start(1)
	inA.await()
	inA.open()
	inB.open()
	first.expect("leaf")
	second.expect("leaf")
}

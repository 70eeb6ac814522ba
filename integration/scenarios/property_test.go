package scenarios

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/testkit/testenv"
)

var seeds = flag.Int("seeds", 12, "how many random histories TestRandomHistories runs")

const (
	historyKeys  = 4
	historySteps = 250
)

// history drives real instances through random steps, beside a naive model: each
// key has a rising version, and each instance a floor that it must not read below.
type history struct {
	*testing.T
	f         *fleet
	rng       *rand.Rand
	namespace string
	nodes     []*node

	source [historyKeys]atomic.Int64
	// committed is the version of each key's last invalidation.
	committed [historyKeys]int64
	floors    [][historyKeys]int64
	held      []*heldRead
	steps     []string
}

// heldRead is a read that is stopped in its loader, or may be waiting for one that is.
type heldRead struct {
	node, key int
	floor     int64
	gate      *gate
	done      chan struct{}
	value     string
	err       error
}

// tagOf changes with the version, so that tags are learned only by loading.
func tagOf(key int, version int64) string { return fmt.Sprint("tag:", (int64(key)+version)%3) }

func TestRandomHistories(t *testing.T) {
	t.Parallel()
	shared := newFleet(t)
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			f := *shared
			f.t, f.ctx = t, testenv.Context(t)
			h := &history{T: t, f: &f, rng: rand.New(rand.NewPCG(seed, 0)), namespace: fmt.Sprint("seed", seed)}
			h.run(seed)
		})
	}
}

func (h *history) run(seed uint64) {
	common := func(p *plan) {
		p.config.Namespace, p.config.Partitions = h.namespace, int(seed%3)+1
		p.tuning.Tombstones, p.tuning.LogBytes = 6, 2048
		p.options.FleetWait = []time.Duration{-1, time.Millisecond}[seed%2]
		p.options.StaleIfError = time.Hour
	}
	// The one without a bus misses every event, and never publishes its own.
	h.nodes = []*node{h.f.join(common), h.f.join(common), h.f.join(common, withoutNATS)}
	h.floors = make([][historyKeys]int64, len(h.nodes))

	steps := []func(node, key int){
		h.read, h.read, h.read, h.read, h.read, h.hold, h.hold, h.release, h.release,
		h.write, h.write, h.write, h.catchUp, h.catchUp, h.evict,
	}
	for range historySteps {
		steps[h.rng.IntN(len(steps))](h.rng.IntN(len(h.nodes)), h.rng.IntN(historyKeys))
	}
	h.releaseAll()

	var stats knell.CacheStats
	for _, n := range h.nodes {
		s := n.Stats()
		stats.L1Hits, stats.L2Hits, stats.RefusedFills = stats.L1Hits+s.L1Hits, stats.L2Hits+s.L2Hits, stats.RefusedFills+s.RefusedFills
	}
	if stats.L1Hits+stats.L2Hits == 0 || stats.RefusedFills == 0 {
		h.Fatalf("the history proves nothing: %+v", stats)
	}
}

func (h *history) note(format string, args ...any) {
	h.steps = append(h.steps, fmt.Sprintf(format, args...))
}

func (h *history) begin(node, key int, g *gate) *heldRead {
	r := &heldRead{node: node, key: key, floor: h.floors[node][key], gate: g, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		r.value, r.err = h.nodes[node].GetWith(h.f.ctx, key, func(ctx context.Context, key int) (string, error) {
			version := h.source[key].Load()
			g.pass()
			knell.Tag(ctx, tagOf(key, version))
			return fmt.Sprint(version), nil
		})
	}()
	return r
}

func (h *history) check(r *heldRead) {
	<-r.done
	must(h, r.err)
	var version int64
	if _, err := fmt.Sscan(r.value, &version); err != nil || version < r.floor {
		h.Fatalf("node %d read %q for key %d, below its floor of %d, after:\n%s", r.node, r.value, r.key, r.floor, strings.Join(h.steps, "\n"))
	}
}

func (h *history) blocked(node, key int) bool {
	return slices.ContainsFunc(h.held, func(r *heldRead) bool { return r.node == node && r.key == key })
}

func (h *history) read(node, key int) {
	h.note("node %d reads key %d", node, key)
	if r := h.begin(node, key, nil); h.blocked(node, key) {
		h.held = append(h.held, r)
	} else {
		h.check(r)
	}
}

func (h *history) hold(node, key int) {
	if h.blocked(node, key) {
		return
	}
	h.note("node %d starts a slow read of key %d", node, key)
	r := h.begin(node, key, newGate(h.T))
	select {
	case <-r.gate.reached:
		h.held = append(h.held, r)
	case <-r.done:
		h.check(r)
	}
}

// release lets the oldest slow load finish, and with it those that joined it.
func (h *history) release(_, _ int) {
	if len(h.held) == 0 {
		return
	}
	first := h.held[0]
	h.note("node %d finishes its slow read of key %d", first.node, first.key)
	first.gate.open()
	h.held = slices.DeleteFunc(h.held, func(r *heldRead) bool {
		same := r.node == first.node && r.key == first.key
		if same {
			h.check(r)
		}
		return same
	})
}

func (h *history) releaseAll() {
	for len(h.held) > 0 {
		h.release(0, 0)
	}
}

func (h *history) write(node, key int) {
	n, ctx := h.nodes[node], h.f.ctx
	old := h.source[key].Add(1) - 1
	way := h.rng.IntN(8)
	h.note("node %d writes version %d of key %d, and invalidates in way %d", node, old+1, key, way)
	switch way {
	case 0, 1:
		must(h, n.Invalidate(ctx, key))
	case 2, 3, 4:
		must(h, n.client.InvalidateTags(ctx, tagOf(key, old)))
	case 5:
		must(h, n.Set(ctx, key, fmt.Sprint(old+1), knell.WithTags(tagOf(key, old+1))))
	case 6:
		must(h, n.Clear(ctx))
	default:
		p, err := bus.NewPublisher(h.f.nc, h.namespace)
		must(h, err)
		must(h, p.InvalidateTags(ctx, tagOf(key, old)))
		h.committed[key] = old + 1
		h.nodes[0].sync()
		h.floors[0] = h.committed
		return
	}
	h.committed[key] = old + 1
	// An older version may carry a tag that only an earlier invalidation named,
	// and this instance need not have heard of that one yet.
	if way < 2 || way > 4 || h.floors[node][key] == old {
		h.floors[node][key] = old + 1
	}
}

func (h *history) catchUp(node, _ int) {
	if h.rng.IntN(2) == 0 {
		h.note("node %d syncs", node)
		h.nodes[node].sync()
	} else {
		h.note("a lease passes on node %d", node)
		h.nodes[node].pause()
	}
	h.floors[node] = h.committed
}

func (h *history) evict(_, _ int) {
	keys := h.f.rdb.Keys(h.f.ctx, "knell:{"+h.namespace+":*").Val()
	slices.Sort(keys)
	if len(keys) > 0 && h.rng.IntN(10) > 0 {
		at := int(h.rng.Float64() * float64(len(keys)))
		keys = keys[at : at+1]
	}
	h.note("Redis loses %q", keys)
	h.f.rdb.Del(h.f.ctx, keys...)
}

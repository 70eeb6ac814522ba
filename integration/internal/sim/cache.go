package sim

import (
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

type cache struct {
	name        string
	shared      bool
	ttl, window time.Duration
}

var caches = [...]cache{
	Plain:        {"plain", true, time.Hour, 0},
	Revalidating: {"revalidating", true, 6 * time.Second, 3 * time.Second},
	LocalOnly:    {"local", false, time.Hour, 0},
}

type tier string

const (
	fromL1     tier = "L1"
	fromL2     tier = "L2"
	fromSource tier = "the source"
)

// result is a value on its way to a caller.
type result struct {
	entries.Entry[*value]
	tier             tier
	stale, overtaken bool
}

func (in *instance) newResult(k *key, v *value, from tier, fresh coherence.Instant) *result {
	got := &result{tier: from}
	got.Value, got.Partition = v, uint16(k.partition)
	got.Deadlines = entries.Deadlines{Due: fresh, Fresh: fresh, Dead: fresh.Add(k.window)}
	return got
}

// decode returns what a read of L2 found, or nil.
func (in *instance) decode(k *key, r *reading) *result {
	if r.State != l2.Live || r.awaitsCommit {
		return nil
	}
	e, now := &r.Entry, in.now()
	fresh := in.local(e.Fresh)
	if e.Expired {
		fresh = min(fresh, now)
	}
	got := in.newResult(k, in.sim.valueIn(e), fromL2, fresh)
	got.Inputs = in.keep(in.inputs.Restore(private.Of(e).Inputs, r.inputBases, in.local(private.Of(e).Fresh), r.inputBounds...))
	got.Basis, got.Version, got.stale = r.ticket.Basis(), e.Version, now >= fresh
	if got.Dead = min(got.Dead, in.local(e.Dead)); now >= got.Dead {
		return nil
	}
	return got
}

func (in *instance) install(k *key, got *result) bool {
	if inputs, _ := got.inputs().Judge(); inputs == coherence.Dead || (inputs == coherence.Expired && k.window == 0) {
		return false
	}
	if got.Version == (coherence.Version{}) {
		got.Version = coherence.Version{Epoch: 1, Write: got.Basis.Tick}
	}
	return in.guard.Install(k.partition, k.name, k.Tags, got.Basis, func() { in.stores[k.Cache].Put(k.id, got.Entry, k.Tags, in.now()) })
}

// verdictOn applies guard 4 to a result and its inputs.
func (in *instance) verdictOn(k *key, got *result) coherence.Verdict {
	inputs, _ := got.inputs().Judge()
	return max(inputs, in.guard.Judge(k.partition, k.name, k.Tags, got.Basis))
}

// evict is the guard's sink.
func (in *instance) evict(partition int, c coherence.Change, order coherence.Order, now coherence.Instant) {
	for kind, store := range in.stores {
		if c.All || slices.Contains(c.Caches, caches[kind].name) {
			store.Scope()[partition].Invalidate(order, c.Soft, now)
		}
		for _, key := range c.Keys {
			if name, id := coherence.SplitKey(key); name == caches[kind].name {
				store.Invalidate(id, order, c.Soft, now)
			}
		}
	}
	in.cells[partition].Invalidate(c.Tags, order, c.Soft, now)
}

func (r *result) inputs() *derived.Set { return r.Inputs }

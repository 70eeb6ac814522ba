package sim

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/l1"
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

// value is a version of a row, and when it was loaded or set.
type value struct {
	version uint64
	made    time.Duration
}

type tier string

const (
	fromL1     tier = "L1"
	fromL2     tier = "L2"
	fromSource tier = "the source"
)

// result is a value on its way to a caller.
type result struct {
	l1.Entry[value]
	tier             tier
	stale, overtaken bool
}

func (in *instance) newResult(k *key, v value, from tier, fresh coherence.Instant) *result {
	got := &result{tier: from}
	got.Value, got.Partition = v, uint16(k.partition)
	got.Deadlines = l1.Deadlines{Due: fresh, Fresh: fresh, Dead: fresh.Add(k.window)}
	return got
}

func (k *key) record(v value) *l2.Record {
	data := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, v.version), uint64(v.made))
	return &l2.Record{Value: data, Tags: k.Tags, TTL: k.ttl, Grace: k.window}
}

// decode returns what a read of L2 found, or nil.
func (in *instance) decode(k *key, r *reading) *result {
	if r.State != l2.Live || r.doubted {
		return nil
	}
	e, now := &r.Entry, in.now()
	local := func(millis int64) coherence.Instant { return now.Add(time.UnixMilli(millis).Sub(in.sim.wall())) }
	fresh := local(e.Fresh)
	if e.Expired {
		fresh = min(fresh, now)
	}
	got := in.newResult(k, value{binary.BigEndian.Uint64(e.Value), time.Duration(binary.BigEndian.Uint64(e.Value[8:]))}, fromL2, fresh)
	got.Basis, got.Version, got.stale = r.ticket.Basis(), e.Version, now >= fresh
	if got.Dead = min(got.Dead, local(e.Dead)); now >= got.Dead {
		return nil
	}
	return got
}

func (in *instance) install(k *key, got *result) bool {
	if got.Version == (coherence.Version{}) {
		got.Version = coherence.Version{Epoch: 1, Write: got.Basis.Tick}
	}
	return in.guard.Install(k.partition, k.name, k.Tags, got.Basis, func() { in.stores[k.Cache].Put(k.id, got.Entry, k.Tags, in.now()) })
}

// evict is the guard's sink.
func (in *instance) evict(partition int, c coherence.Change, cause coherence.Cause, now coherence.Instant) {
	for kind, store := range in.stores {
		if c.All || slices.Contains(c.Caches, caches[kind].name) {
			store.Scope()[partition].Strike(cause, c.Soft, now)
		}
		for _, key := range c.Keys {
			if name, id := coherence.SplitKey(key); name == caches[kind].name {
				store.Strike(id, cause, c.Soft, now)
			}
		}
	}
	in.cells[partition].Strike(c.Tags, cause, c.Soft, now)
}

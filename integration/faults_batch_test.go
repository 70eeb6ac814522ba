//go:build unix

package integration

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync/atomic"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/verify"
)

// clearAcrossSlots makes every call that spans hash slots. None may be refused
// by the cluster, or touch another namespace or a key that is not knell's.
func clearAcrossSlots(f *fleet) {
	a, b, _ := f.cast()
	ctx := f.t.Context()
	f.probe(staged{by: a, op: verify.OpClear})
	f.probe(staged{by: b, op: verify.OpInvalidateTags}, staged{by: a, op: verify.OpRequestTags})
	f.converge()

	names := []string{"foreign", "knell:foreign", "{bound:0}:foreign", "knell:{bound}:e:item:1"}
	for _, name := range names {
		f.must(f.admin.Set(ctx, name, "kept", 0).Err())
	}
	for _, m := range f.modes {
		for _, key := range reserved {
			names = append(names, redisKey(m, f.partitionOf(key), "e:"+verify.FullKey(key)))
		}
	}
	values := func() map[string]string {
		all := make(map[string]string)
		for _, name := range names {
			value, err := f.admin.Get(ctx, name).Result()
			f.must(err)
			all[name] = value
		}
		return all
	}
	before := values()
	// The name is a prefix of one of the fleet's.
	f.batchesIn("bound")
	if after := values(); !maps.Equal(before, after) {
		f.t.Fatalf("other keys changed from %q to %q", before, after)
	}
	for _, p := range f.procs {
		for i := range p.members {
			if misses := ask[int](p, "Sweep", Call{Instance: i}); misses > f.keys/2 {
				f.t.Fatalf("%s lost %d entries to another namespace's Clear", p.name, misses)
			}
		}
	}
	for _, node := range f.cluster.Nodes() {
		client := direct(node.Addr())
		refused := f.figure(client, "errorstat_CROSSSLOT")
		if f.must(client.Close()); refused > 0 {
			f.t.Fatalf("%s refused %d calls with CROSSSLOT", node.Addr(), refused)
		}
	}
}

// batchesIn runs each batch call in a new namespace with the default partitions.
func (f *fleet) batchesIn(namespace string) {
	ctx := f.t.Context()
	client, err := knell.Open(ctx, knell.Config{Redis: f.admin, NATS: f.nc, Namespace: namespace})
	f.must(err)
	defer func() {
		f.must(errors.Join(client.Close(), keyspace.Destroy(ctx, f.admin, namespace), natsio.Destroy(ctx, f.js, namespace)))
	}()
	var version atomic.Int64
	cache, err := knell.New(client, "item", knell.Options[string, int64]{
		Load: func(ctx context.Context, _ string) (int64, error) {
			knell.Tag(ctx, "{all}")
			return version.Load(), nil
		},
	})
	f.must(err)
	keys := make([]string, 64)
	for i := range keys {
		keys[i] = fmt.Sprintf("{%d}", i) // Braces must not choose the slot.
	}
	for _, invalidate := range []func(context.Context) error{
		client.Sync,
		func(ctx context.Context) error { return cache.Invalidate(ctx, keys...) },
		func(ctx context.Context) error { return client.InvalidateTags(ctx, "{all}", "other") },
		cache.Clear,
		client.Clear,
	} {
		want := version.Add(1)
		f.must(invalidate(ctx))
		f.eventually("every key to be in L2", func() error {
			got, err := cache.GetMany(ctx, keys...)
			f.must(err)
			for _, key := range keys {
				if got[key] != want {
					f.t.Fatalf("key %s has version %d, want %d", key, got[key], want)
				}
			}
			n, err := client.CountTag(ctx, "{all}")
			if err == nil && n != len(keys) {
				// A fill that timed out has left its value in L1 alone.
				err = errors.Join(fmt.Errorf("%d are", n), cache.Invalidate(ctx, keys...))
			}
			return err
		})
	}
}

package scenarios

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell"
)

// A refresh can put a parent and its child in one batch, whose loader then finds the child in L1.
func TestEntryDiesWithAnInputOfItsOwnBatch(t *testing.T) {
	t.Parallel()
	const parent, child = 1, 2
	for _, way := range []string{"key", "tag"} {
		t.Run(way, func(t *testing.T) {
			f := newFleet(t)
			n := f.join()
			var tree *knell.Cache[int, string]
			tree = n.cache("tree", nil, func(o *knell.Options[int, string]) {
				o.TTL, o.RefreshAhead = 10*time.Hour, 4*time.Hour
				o.LoadMany = func(ctx context.Context, keys []int) (rows map[int]string, err error) {
					rows = make(map[int]string)
					for _, key := range keys {
						if key == child {
							knell.TagKey(ctx, child, "leaf")
							rows[key] = "leaf"
						} else if rows[key], err = tree.Get(ctx, child); err != nil {
							return nil, err
						}
					}
					return rows, nil
				}
			})
			for _, key := range []int{child, parent} {
				n.over(tree).expect(key, "leaf", knell.FromLoader)
			}
			f.age(7*time.Hour, n)
			n.sync()
			_, err := tree.GetMany(f.ctx, parent, child)
			must(t, err)
			n.over(tree).idle()
			equal(t, "loads", tree.Stats().Loads, 3)
			if ttl := n.over(tree).expect(parent, "leaf", knell.FromL1).TTL; ttl < 5*time.Hour {
				t.Fatalf("after the refresh, the TTL is %v", ttl)
			}

			if way == "key" {
				must(t, tree.Invalidate(f.ctx, child))
			} else {
				must(t, n.client.InvalidateTags(f.ctx, "leaf"))
			}
			_, err = tree.Peek(f.ctx, parent)
			wantErr(t, err, knell.ErrMiss)
		})
	}
}

func TestBatchOfDerivedEntriesFitsInL1(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	const count = 1000
	n := f.join(localOnly)
	keys := make([]int, count)
	for key := range keys {
		keys[key] = key
	}
	f.warm(n, count)
	pages := n.cache("page", nil, func(o *knell.Options[int, string]) {
		o.LoadMany = func(ctx context.Context, keys []int) (map[int]string, error) { return n.GetMany(ctx, keys...) }
	})
	_, err := pages.GetMany(f.ctx, keys...)
	must(t, err)
	engineOf(pages).Sweep()
	_, err = pages.GetMany(f.ctx, keys...)
	must(t, err)
	equal(t, "loads", pages.Stats().Loads, 1)

	// The last entry of the batch keeps all its inputs alive, and the budget counts them.
	for key := 1; key < count; key++ {
		engineOf(pages).Entries().Remove(fmt.Sprint(key))
	}
	held := pages.Stats().Bytes
	atMost(t, "the least that the inputs weigh", 2*count*200, held)
	must(t, pages.Resize(0, held/2))
	equal(t, "bytes under half that budget", pages.Stats().Bytes, 0)
}

package scenarios

import (
	"context"
	"testing"

	"github.com/knell/knell"
)

// familyOn returns a cache whose key 0 is a row, and whose other keys are made from key 0.
func (f *fleet) familyOn(n *node, changes ...func(*knell.Options[int, string])) *node {
	var c *knell.Cache[int, string]
	member := func(ctx context.Context, key int) (string, error) {
		if key == 0 {
			return f.db.load(ctx, key)
		}
		parent, err := c.Get(ctx, 0)
		return "child of " + parent, err
	}
	c = n.cache("family", nil, append(changes, func(o *knell.Options[int, string]) {
		o.LoadMany = func(ctx context.Context, keys []int) (found map[int]string, err error) {
			found = make(map[int]string)
			for _, key := range keys {
				if found[key], err = member(ctx, key); err != nil {
					return nil, err
				}
			}
			return found, nil
		}
	})...)
	return n.over(c)
}

func TestKeyOfALoadersOwnBatchIsAnInput(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.familyOn(f.join()), f.familyOn(f.join())
	f.db.put(0, "old")
	_, err := a.GetMany(f.ctx, 0, 1)
	must(t, err)
	a.expect(1, "child of old", knell.FromL1)
	b.expect(1, "child of old", knell.FromL2)

	f.db.put(0, "new")
	must(t, a.Invalidate(f.ctx, 0))
	a.expect(1, "child of new", knell.FromLoader)
	b.sync()
	b.expect(1, "child of new", knell.FromL2)
}

func TestRefreshOfABatchReloadsTheStaleKeyThatItReads(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n := f.familyOn(f.join(), serveStale)
	f.db.put(0, "old")
	n.get(1)
	f.db.put(0, "new")
	must(t, n.Expire(f.ctx, 0, 1))
	_, err := n.GetMany(f.ctx, 0, 1)
	must(t, err)
	n.idle()
	equal(t, "stale", n.expect(1, "child of new", knell.FromL1).Stale, false)
}

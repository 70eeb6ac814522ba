package engine

import (
	"context"

	"github.com/knell/knell/coherence"
)

// refresh reloads keys in the background, unless they are being loaded already
// or too many refreshes are running.
func (c *Cache[K, V]) refresh(ctx context.Context, refs []ref[K], src source[K, V]) {
	if len(refs) == 0 || src.none() {
		return
	}
	if len(refs) > 1 && src.many == nil {
		// Each key is a call of the loader, and so takes a slot of its own.
		for i := range refs {
			c.refresh(ctx, refs[i:i+1], src)
		}
		return
	}
	var names []string
	var wanted []*fetchData[K, V]
	for _, r := range refs {
		if !c.cooldowns.running(r.id) {
			names, wanted = append(names, r.name), append(wanted, c.newFetchData(r, true))
		}
	}
	// Nobody waits for a refresh, so it is no part of a loader that started it.
	begun := c.loads.Refresh(c.client.detach(withLoaderState(ctx, nil)), &steps[K, V]{Cache: c, src: src}, names, wanted, func(d *fetchData[K, V]) bool {
		return c.judge(d) != coherence.Dead
	})
	c.counts.refreshes.Add(int64(begun))
}

// Refreshing returns how many refreshes are running.
func (c *Cache[K, V]) Refreshing() int { return c.loads.Refreshing() }

package knell

import (
	"context"

	"github.com/knell/knell/internal/instance"
)

func init() {
	instance.Of = func(client interface{ Sync(context.Context) error }) *instance.Instance { return client.(*Client).in }
}

// SyncSource returns once this instance can no longer return anything that the
// source's commits so far have changed. Call it after a commit to read your own
// write; it does not matter what made the commit. source is the name in the
// follower's rules, as for [Options.Follow].
//
// It fails with [ErrUnavailable] if no follower catches up within five times [Config.Timeout].
func (c *Client) SyncSource(ctx context.Context, source string) error {
	return wrap("sync source", c.in.SyncSource(ctx, source))
}

// usesL2 reports whether a read that begins now may look there.
func (c *Cache[K, V]) usesL2(ctx context.Context, w *instance.Patience) bool {
	return c.shared && c.in.Within(ctx, w, c.bound)
}

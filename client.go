package knell

import (
	"context"
	"errors"
	"iter"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/instance"
)

// Client is one instance's membership of a namespace. A process needs one per
// namespace, shared by all its caches. It is safe for concurrent use.
type Client struct{ engine *engine.Client }

func init() {
	instance.Of = func(client interface{ Sync(context.Context) error }) *instance.Instance {
		return client.(*Client).engine.Instance()
	}
}

// Open joins a namespace, and sets it up if it is new. ctx bounds only the
// call. It fails with [ErrSettings] if the namespace has other settings, and,
// unless [Config.StartDegraded] is set, if a server is out of reach.
func Open(ctx context.Context, cfg Config) (*Client, error) {
	if err := cfg.validate(); err != nil {
		return nil, engine.Wrap("open", err)
	}
	client, err := engine.Open(ctx, cfg.forEngine())
	if err != nil {
		return nil, engine.Wrap("open", err)
	}
	return &Client{client}, nil
}

// InvalidateTags invalidates every entry that carries any of the tags, in all
// caches of the namespace. It costs the same however many entries there are.
// [Cache.Invalidate] says what the result means.
func (c *Client) InvalidateTags(ctx context.Context, tags ...string) error {
	return c.engine.Invalidate(ctx, "invalidate tags", coherence.Change{Tags: tags})
}

// ExpireTags is [Cache.Expire] for every entry that carries any of the tags.
func (c *Client) ExpireTags(ctx context.Context, tags ...string) error {
	return c.engine.Invalidate(ctx, "expire tags", coherence.Change{Tags: tags, Soft: true})
}

// InvalidateKeys invalidates full keys, such as "product:42", whether or not
// this instance has their caches.
func (c *Client) InvalidateKeys(ctx context.Context, keys ...string) error {
	return c.engine.Invalidate(ctx, "invalidate", coherence.Change{Keys: keys})
}

// Clear invalidates every entry of the namespace. Redis frees them as they expire.
func (c *Client) Clear(ctx context.Context) error {
	return c.engine.Invalidate(ctx, "clear", coherence.Change{All: true})
}

// Sync catches up with everything that is committed now, and commits the
// requests that the stream holds. Call it before a read that must see another
// instance's invalidation. It fails with [ErrUnavailable] if Redis is out of reach.
func (c *Client) Sync(ctx context.Context) error {
	return engine.Wrap("sync", c.engine.Instance().Sync(ctx))
}

// SyncSource returns once this instance can no longer return anything that the
// source's commits so far have changed. Call it after a commit to read your own
// write; it does not matter what made the commit. source is the name in the
// follower's rules, as for [Options.Follow].
//
// It fails with [ErrUnavailable] if no follower catches up within five times [Config.Timeout].
func (c *Client) SyncSource(ctx context.Context, source string) error {
	return engine.Wrap("sync source", c.engine.Instance().SyncSource(ctx, source))
}

// TagMembers visits, in no order, the full keys of the live L2 entries that
// carry a tag. A client with no Redis lists L1. After an error it stops.
//
// It reads each member, and is meant for inspection. If the index changes
// meanwhile a key may come twice. If Redis has evicted it, the keys that are still
// known are followed by [ErrIncomplete].
func (c *Client) TagMembers(ctx context.Context, tag string) iter.Seq2[string, error] {
	return c.engine.TagMembers(ctx, tag)
}

// CountTag counts what [Client.TagMembers] visits. With [ErrIncomplete], the
// count is a lower bound.
func (c *Client) CountTag(ctx context.Context, tag string) (n int, err error) {
	for _, err := range c.TagMembers(ctx, tag) {
		if errors.Is(err, ErrIncomplete) {
			return n, err
		} else if err != nil {
			return 0, err
		}
		n++
	}
	return n, nil
}

// Close cancels running loads, leaves the namespace and waits for the client's
// goroutines. It does not close Redis or NATS. It fails with [ErrUnavailable]
// if an invalidation that returned an error has still reached neither.
func (c *Client) Close() error {
	return c.engine.Close()
}

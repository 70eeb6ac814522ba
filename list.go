package knell

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

const listPage = 128

// Keys visits, in no order, the text of the keys whose values this instance
// holds in L1, stale ones included.
func (c *Cache[K, V]) Keys() iter.Seq[string] {
	return func(yield func(string) bool) {
		for id, e := range c.alive() {
			if !e.Absent && !yield(id) {
				return
			}
		}
	}
}

func (c *Cache[K, V]) alive() iter.Seq2[string, *entries.Header] {
	return func(yield func(string, *entries.Header) bool) {
		for id, e := range c.store.All() {
			now := c.clock.Now()
			fresh, alive := e.Judge(c.scope, now)
			if alive && now < fresh.Add(c.opts.grace()) && !c.in.Closed() && !yield(id, e) {
				return
			}
		}
	}
}

func (c *Cache[K, V]) tagged(tag string) (names []string) {
	for id, e := range c.alive() {
		if slices.Contains(e.Tags(), tag) {
			names = append(names, c.prefix+id)
		}
	}
	return names
}

// TagMembers visits, in no order, the full keys of the live L2 entries that
// carry a tag. A client with no Redis lists L1. After an error it stops.
//
// It reads each member, and is meant for inspection. If the index changes
// meanwhile a key may come twice. If Redis has evicted it, the keys that are still
// known are followed by [ErrIncomplete].
func (c *Client) TagMembers(ctx context.Context, tag string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		err := limits.CheckTag(tag)
		if c.in.Closed() {
			err = ErrClosed
		}
		if err == nil {
			err = c.eachMember(ctx, tag, func(key string) bool { return yield(key, nil) })
		}
		if err != nil {
			yield("", wrap("list tag", err))
		}
	}
}

func (c *Client) eachMember(ctx context.Context, tag string, visit func(string) bool) error {
	if !c.in.Shared() {
		for _, m := range *c.caches.Load() {
			for _, key := range m.tagged(tag) {
				if !visit(key) {
					return nil
				}
			}
		}
		return nil
	}
	var incomplete error
	for page := (instance.Page{More: true}); page.More; {
		var err error
		if page, err = c.in.List(ctx, instance.Filter{Tag: tag}, page.Next, listPage); err != nil {
			return err
		}
		for _, e := range page.Entries {
			if !visit(e.Key) {
				return nil
			}
		}
		if page.Incomplete {
			incomplete = ErrIncomplete
		}
	}
	return incomplete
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

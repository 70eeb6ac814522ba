package knell

import (
	"context"
	"iter"
	"slices"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l1"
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

func (c *Cache[K, V]) alive() iter.Seq2[string, *l1.Header] {
	return func(yield func(string, *l1.Header) bool) {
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
// meanwhile a key may come twice, and if Redis has evicted it the list is
// short. Invalidating the tag works either way.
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
	for at, more := (instance.Cursor{}), true; more; {
		var page []instance.Listed
		var err error
		if page, at, more, err = c.in.List(ctx, instance.Filter{Tag: tag}, at, listPage); err != nil {
			return err
		}
		for _, e := range page {
			if !visit(e.Key) {
				return nil
			}
		}
	}
	return nil
}

// CountTag counts what [Client.TagMembers] visits.
func (c *Client) CountTag(ctx context.Context, tag string) (n int, err error) {
	for _, err := range c.TagMembers(ctx, tag) {
		if err != nil {
			return 0, err
		}
		n++
	}
	return n, nil
}

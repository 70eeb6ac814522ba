package engine

import (
	"context"
	"iter"
	"slices"

	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

const listPage = 128

// Keys visits the text of the keys whose values are in L1.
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

// TagMembers visits the full keys of the live entries that carry a tag.
func (c *Client) TagMembers(ctx context.Context, tag string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		err := limits.CheckTag(tag)
		if c.in.Closed() {
			err = instance.ErrClosed
		}
		if err == nil {
			err = c.eachMember(ctx, tag, func(key string) bool { return yield(key, nil) })
		}
		if err != nil {
			yield("", Wrap("list tag", err))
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

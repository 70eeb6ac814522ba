package scenarios

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/knell/knell"
)

// site is an instance whose pages are made from sections, and those from products.
type site struct {
	*node
	sections, pages *knell.Cache[int, string]
	renders         atomic.Int64
	// rendered, if set, stops the next page after it has read its section.
	rendered atomic.Pointer[gate]
}

// siteOn gives an instance sections and pages. Changes apply to the pages' options.
func siteOn(n *node, changes ...func(*knell.Options[int, string])) *site {
	n.t.Helper()
	s := &site{node: n}
	s.sections = s.cache("section", func(ctx context.Context, key int) (string, error) {
		product, err := n.Get(ctx, key)
		if errors.Is(err, knell.ErrNotFound) {
			product, err = "none", nil
		}
		return "(" + product + ")", err
	})
	s.pages = s.cache("page", func(ctx context.Context, key int) (string, error) {
		s.renders.Add(1)
		section, err := s.sections.Get(ctx, key)
		s.rendered.Swap(nil).pass()
		return "[" + section + "]", err
	}, changes...)
	return s
}

func (n *node) cache(name string, load func(context.Context, int) (string, error), changes ...func(*knell.Options[int, string])) *knell.Cache[int, string] {
	n.t.Helper()
	opts := knell.Options[int, string]{Load: load, TTL: 1000 * time.Hour}
	for _, change := range changes {
		change(&opts)
	}
	c, err := knell.New(n.client, name, opts)
	must(n.t, err)
	return c
}

// over returns the instance as the holder of another cache.
func (n *node) over(c *knell.Cache[int, string]) *node {
	other := *n
	other.Cache = c
	return &other
}

// shows reads a page, and checks the product on it.
func (s *site) shows(key int, product string, from ...knell.Tier) knell.Item[string] {
	s.t.Helper()
	return s.over(s.pages).expect(key, fmt.Sprintf("[(%s)]", product), from...)
}

// lacks checks that neither tier has a page.
func (s *site) lacks(key int) {
	s.t.Helper()
	_, err := s.pages.Peek(s.ctx, key)
	wantErr(s.t, err, knell.ErrMiss)
}

// startPage returns once a load of the page has read its section.
func (s *site) startPage(key int) (*pending, *gate) {
	g := newGate(s.t)
	s.rendered.Store(g)
	p := s.over(s.pages).start(key)
	g.await()
	return p, g
}

// apart returns a key whose page and product lie in different partitions.
func (s *site) apart() int {
	for key := 1; ; key++ {
		if in := s.in; in.PartitionOf(fmt.Sprint("page:", key)) != in.PartitionOf(fmt.Sprint("product:", key)) {
			return key
		}
	}
}

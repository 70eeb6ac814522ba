package httpapi

import (
	"cmp"
	"math"
	"net/http"
	"slices"
	"strings"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

var orders = map[string]func(a, b api.Entry) int{
	"key":  func(a, b api.Entry) int { return cmp.Compare(a.Key, b.Key) },
	"size": func(a, b api.Entry) int { return cmp.Compare(a.Size, b.Size) },
	"ttl":  func(a, b api.Entry) int { return cmp.Compare(a.TTLMillis, b.TTLMillis) },
}

func parseOrder(text string) (func(a, b api.Entry) int, error) {
	name, reversed := strings.CutPrefix(cmp.Or(text, "key"), "-")
	order := orders[name]
	if order == nil {
		return nil, limits.Invalidf("sort %.40q: want key, size or ttl, with a - before it to reverse it", text)
	}
	return func(a, b api.Entry) int {
		if reversed {
			return cmp.Or(order(b, a), cmp.Compare(a.Key, b.Key))
		}
		return cmp.Or(order(a, b), cmp.Compare(a.Key, b.Key))
	}, nil
}

func (s *Server) listKeys(c *call) error {
	listing, scanErr := parseScan(c.query)
	limit, limitErr := c.number("limit", 100, 1, 1000)
	order, orderErr := parseOrder(c.query.Get("sort"))
	if err := cmp.Or(scanErr, limitErr, orderErr); err != nil {
		return err
	}
	ns, err := s.Namespaces.ForRead(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	out := api.Keys{Entries: []api.Entry{}}
	err = listing.run(c.ctx, ns.Instance, s.ScanSteps, limit, func(e *instance.Listed) {
		out.Entries = append(out.Entries, ns.Describe(e.Key, e.Size, &e.Entry))
	})
	if err != nil {
		return err
	}
	slices.SortFunc(out.Entries, order)
	out.Partial, out.Cursor, out.Incomplete = !listing.done, listing.cursor(), listing.incomplete
	return writeJSON(c, http.StatusOK, out)
}

func (s *Server) countKeys(c *call) error {
	listing, err := parseScan(c.query)
	if err != nil {
		return err
	}
	ns, err := s.Namespaces.ForRead(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	var out api.Count
	if tag := listing.filter.Tag; tag != "" {
		indexed, err := ns.Instance.Indexed(c.ctx, tag)
		if err != nil {
			return err
		}
		out.Indexed = &indexed
	}
	err = listing.run(c.ctx, ns.Instance, s.ScanSteps, math.MaxInt, func(e *instance.Listed) {
		out.Count++
		out.Bytes += int64(e.Size)
	})
	if err != nil {
		return err
	}
	out.Partial, out.Cursor, out.Incomplete = !listing.done, listing.cursor(), listing.incomplete
	return writeJSON(c, http.StatusOK, out)
}

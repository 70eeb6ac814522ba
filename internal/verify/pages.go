package verify

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/poll"
)

// Pages are derived entries, which nobody invalidates by name. Each stands for four
// keys. It has the first two by way of a section and reads the third itself, and
// every fourth page also reads the last, which is served stale.
const (
	pageCache   = "page"
	keysPerPage = 4
)

func pageCount(keys int) int { return (keys - Reserved) / keysPerPage }

func pageName(n int) string { return pageCache + ":" + strconv.Itoa(n) }

func keysOf(n int) []int {
	first := Reserved + n*keysPerPage
	if n%4 == 0 {
		return []int{first, first + 1, first + 2, first + 3}
	}
	return []int{first, first + 1, first + 2}
}

func pageAges(n int) bool { return slices.ContainsFunc(keysOf(n), servesStale) }

// page holds the rows that its keys had. One that was absent is left out.
type page map[int]row

// pages is a member's part in the derived entries.
type pages struct {
	// plain and aging are where the loaders read.
	plain, aging cache
	// Every other section is LocalOnly.
	sections [2]*knell.Cache[int, page]
	whole    *knell.Cache[int, page]
	busy     []busyKey
}

func (m *Member) makePages(c *knell.Client) (err error) {
	p, count := &m.pages, pageCount(m.source.spec.Keys)
	p.plain, p.aging, p.busy = m.plain, m.aging, make([]busyKey, count)
	for i, name := range []string{"section", "section-local"} {
		opts := knell.Options[int, page]{Load: p.loadSection, TTL: longTTL, MaxEntries: 2 * count, LocalOnly: i == 1}
		if p.sections[i], err = knell.New(c, name, opts); err != nil {
			return err
		}
	}
	p.whole, err = knell.New(c, pageCache, knell.Options[int, page]{Load: m.loadPage, TTL: longTTL, MaxEntries: 2 * count})
	return err
}

func (p *pages) loadSection(ctx context.Context, n int) (page, error) {
	return p.plain.GetMany(ctx, keysOf(n)[:2]...)
}

func (m *Member) loadPage(ctx context.Context, n int) (page, error) {
	p := &m.pages
	m.judgePageLoad(n)
	section, err := p.sections[n%2].Get(ctx, n)
	if err != nil {
		return nil, err
	}
	rows := page{}
	maps.Copy(rows, section)
	for _, key := range keysOf(n)[2:] {
		from := p.plain
		if servesStale(key) {
			from = p.aging
		}
		switch item, err := from.GetItem(ctx, key); {
		case err == nil:
			rows[key] = item.Value
		case !errors.Is(err, knell.ErrNotFound):
			return nil, err
		}
	}
	if !poll.Sleep(ctx, dawdle()) {
		return nil, ctx.Err()
	}
	return rows, nil
}

// getPage judges each row of a page as if it had been read by itself.
func (m *Member) getPage(ctx context.Context, n int, t *tally) (knell.Tier, error) {
	began, synced := m.source.clock.earliest(), m.synced.Load()
	item, err := m.pages.whole.GetItem(ctx, n)
	if err != nil {
		m.failed(ctx, err, t)
		return 0, err
	}
	t[countPageReads]++
	for _, key := range keysOf(n) {
		r, found := item.Value[key]
		m.source.judge(&reading{member: m.id, key: key, inPage: true, began: began, synced: synced, row: r, absent: !found, from: item.Tier}, t)
	}
	raise(&m.pages.busy[n].read, began)
	return item.Tier, nil
}

// pageOf returns the page that stands for a key, or the last one.
func (s *Source) pageOf(key int) int {
	return min(max(key-Reserved, 0)/keysPerPage, pageCount(s.spec.Keys)-1)
}

package engine

import (
	"cmp"
	"maps"
	"slices"

	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/internal/presence"
)

// activity is a cache's running totals of what presence reports tell.
type activity struct {
	l1Hits, l2Hits               int64
	misses                       misses.Counts
	loads, loadErrors, loadNanos int64
}

func activityOf(t Totals) activity {
	return activity{t.L1Hits, t.L2Hits, t.Causes, t.LoadsEnded, t.LoadErrors, int64(t.LoadTime)}
}

func (a activity) since(before activity, cache string) presence.CacheReport {
	for cause := range misses.Causes {
		a.misses[cause] -= before.misses[cause]
	}
	return presence.CacheReport{
		Name: cache, L1Hits: a.l1Hits - before.l1Hits, L2Hits: a.l2Hits - before.l2Hits, Misses: a.misses.ByName(),
		Loads: a.loads - before.loads, LoadErrors: a.loadErrors - before.loadErrors, LoadMicros: a.loadNanos/1000 - before.loadNanos/1000,
	}
}

// reporter remembers what presence reports have told of each cache. Reports never overlap.
type reporter struct {
	round uint64
	told  map[string]told
}

type told struct {
	activity
	round uint64
}

// addCaches adds what is new. Caches that do not fit come first in the next report.
func (r *reporter) addCaches(p *presence.Report, caches map[string]Totals) {
	if r.round++; r.told == nil {
		r.told = make(map[string]told)
	}
	longestWaiting := func(a, b string) int { return cmp.Or(cmp.Compare(r.told[a].round, r.told[b].round), cmp.Compare(a, b)) }
	for _, name := range slices.SortedFunc(maps.Keys(caches), longestWaiting) {
		now, before := activityOf(caches[name]), r.told[name].activity
		if now == before {
			continue
		}
		if !p.AddCache(now.since(before, name)) {
			return
		}
		r.told[name] = told{now, r.round}
	}
}

// Describe adds the caches' figures to a presence report.
func (c *Client) Describe(p *presence.Report) {
	caches := maps.Collect(c.Totals())
	for _, s := range caches {
		p.L1Hits, p.L2Hits, p.Misses = p.L1Hits+s.L1Hits, p.L2Hits+s.L2Hits, p.Misses+s.Misses
		p.L1Entries, p.L1Bytes = p.L1Entries+s.Entries, p.L1Bytes+s.Bytes
	}
	c.reporter.addCaches(p, caches)
}

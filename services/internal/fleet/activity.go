package fleet

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/internal/presence"
)

const (
	periodLength = 10 * time.Second
	// maxPeriods holds the longest window, and as long again to compare it with.
	maxPeriods = int(2*Memory/periodLength) + 1
	maxCaches  = 500
)

// activity keeps what a namespace's caches did lately, and what was invalidated.
type activity struct {
	began time.Time

	mu      sync.Mutex
	periods []*period
}

type period struct {
	start  time.Time
	caches map[string]*cacheCounts
	// full is set if a cache was left out.
	full                bool
	keys, tags, cleared tally
}

type cacheCounts struct {
	l1Hits, l2Hits, misses        int64
	causes                        misses.Counts
	loads, loadErrors, loadMicros int64
}

// countsOf takes a cause from a later release for a miss with no cause.
func countsOf(r *presence.CacheReport) *cacheCounts {
	c := &cacheCounts{l1Hits: r.L1Hits, l2Hits: r.L2Hits, loads: r.Loads, loadErrors: r.LoadErrors, loadMicros: r.LoadMicros}
	for _, n := range r.Misses {
		c.misses = grown(c.misses, n)
	}
	for cause := range misses.Causes {
		c.causes[cause] = r.Misses[cause.String()]
	}
	return c
}

func addCounts(sums map[string]*cacheCounts, name string, more *cacheCounts) {
	c := sums[name]
	if c == nil {
		c = new(cacheCounts)
		sums[name] = c
	}
	c.l1Hits, c.l2Hits, c.misses = grown(c.l1Hits, more.l1Hits), grown(c.l2Hits, more.l2Hits), grown(c.misses, more.misses)
	c.loads, c.loadErrors, c.loadMicros = grown(c.loads, more.loads), grown(c.loadErrors, more.loadErrors), grown(c.loadMicros, more.loadMicros)
	for cause := range misses.Causes {
		c.causes[cause] = grown(c.causes[cause], more.causes[cause])
	}
}

// current returns the period for now. Starting one also forgets the oldest.
func (a *activity) current(now time.Time) *period {
	n := len(a.periods)
	if start := a.began.Add(now.Sub(a.began).Truncate(periodLength)); n == 0 || start.After(a.periods[n-1].start) {
		a.periods = append(slices.Delete(a.periods, 0, max(n+1-maxPeriods, 0)), &period{start: start, caches: make(map[string]*cacheCounts)})
	}
	return a.periods[len(a.periods)-1]
}

func (a *activity) hear(reports []presence.CacheReport, now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.current(now)
	for _, r := range reports {
		switch {
		case limits.CheckCache(r.Name) != nil:
		case p.caches[r.Name] == nil && len(p.caches) == maxCaches:
			p.full = true
		default:
			addCounts(p.caches, r.Name, countsOf(&r))
		}
	}
}

// Applied is the namespace's [coherence.Sink]. It counts only events, which an
// instance applies once each, and not the requests that come before some of them.
func (r *Roster) Applied(partition int, c coherence.Change, cause coherence.Order, _ coherence.Instant) {
	if cause.Tick != 0 {
		return
	}
	if partition != 0 { // Every partition has an event for these.
		c.Tags, c.Caches = nil, nil
	}
	r.activity.count(c, time.Now())
}

func (a *activity) count(c coherence.Change, now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.current(now)
	p.keys.add(c.Keys)
	p.tags.add(c.Tags)
	p.cleared.add(c.Caches)
}

// summary covers the periods that reach into the window.
func (a *activity) summary(now time.Time, window time.Duration) api.Caches {
	from := a.began.Add(max(now.Sub(a.began)-window, 0).Truncate(periodLength))
	sum, earlier := period{caches: make(map[string]*cacheCounts)}, make(map[string]*cacheCounts)
	add := func(p *period) {
		into := sum.caches
		switch {
		case p.start.Before(from.Add(-Memory)):
			return
		case p.start.Before(from):
			into = earlier
		default:
			sum.full = sum.full || p.full
			sum.keys.merge(&p.keys)
			sum.tags.merge(&p.tags)
			sum.cleared.merge(&p.cleared)
		}
		for name, counts := range p.caches {
			addCounts(into, name, counts)
		}
	}
	// Events wait for the lock, and only the last period still changes.
	a.mu.Lock()
	add(a.current(now))
	ended := slices.Clone(a.periods[:len(a.periods)-1])
	a.mu.Unlock()
	for _, p := range ended {
		add(p)
	}

	out := api.Caches{
		WindowMillis: now.Sub(from).Milliseconds(), Partial: sum.full || len(sum.caches) > maxCaches, Caches: []api.Cache{},
		Keys: sum.keys.rank(), Tags: sum.tags.rank(), Cleared: sum.cleared.rank(),
	}
	for name, counts := range sum.caches {
		out.Caches = append(out.Caches, counts.describe(name, earlier[name]))
	}
	slices.SortFunc(out.Caches, func(a, b api.Cache) int { return cmp.Or(cmp.Compare(b.Misses, a.Misses), cmp.Compare(a.Name, b.Name)) })
	out.Caches = out.Caches[:min(len(out.Caches), maxCaches)]
	return out
}

func (c *cacheCounts) describe(name string, earlier *cacheCounts) api.Cache {
	out := api.Cache{
		Name: name, HitRate: hitRate(c.l1Hits, c.l2Hits, c.misses), L1Hits: c.l1Hits, L2Hits: c.l2Hits,
		Misses: c.misses, MissCauses: c.causes.ByName(), Loads: c.loads, LoadErrors: c.loadErrors,
	}
	if earlier != nil {
		out.EarlierHitRate = hitRate(earlier.l1Hits, earlier.l2Hits, earlier.misses)
	}
	if c.loads > 0 {
		out.MeanLoadMicros = c.loadMicros / c.loads
	}
	return out
}

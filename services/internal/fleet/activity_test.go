package fleet

import (
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/presence"
)

func TestActivityIsRecent(t *testing.T) {
	a := activity{began: noon}
	a.hear([]presence.CacheReport{{Name: "product", L1Hits: 9, Misses: map[string]int64{"never-loaded": 1}}}, noon)
	a.count(coherence.Change{Keys: []string{"old", "old"}}, noon)
	later := noon.Add(3 * time.Minute)
	for range 2 {
		a.hear([]presence.CacheReport{{Name: "product", L2Hits: 1, Misses: map[string]int64{"invalidated": 3}, Loads: 2, LoadMicros: 500}, {Name: "no:name"}}, later)
	}
	a.count(coherence.Change{Keys: []string{"new"}}, later)

	equal(t, "the last minute", string(api.Marshal(a.summary(later, time.Minute))), string(api.Marshal(api.Caches{
		WindowMillis: 60_000,
		Caches: []api.Cache{{
			Name: "product", HitRate: new(0.25), EarlierHitRate: new(0.9), L2Hits: 2, Misses: 6,
			MissCauses: map[string]int64{"invalidated": 6}, Loads: 4, MeanLoadMicros: 250,
		}},
		Keys: api.Ranking{Total: 1, Top: []api.Ranked{{Name: "new", Count: 1}}},
		Tags: api.Ranking{Top: []api.Ranked{}}, Cleared: api.Ranking{Top: []api.Ranked{}},
	})))
	all := a.summary(later, 5*time.Minute)
	equal(t, "since it began", fmt.Sprint(all.WindowMillis, all.Caches[0].Misses, all.Keys.Top), "180000 7 [{old 2} {new 1}]")
	quiet := a.summary(noon.Add(time.Hour), 5*time.Minute)
	equal(t, "an hour on", fmt.Sprint(quiet.Caches, quiet.Keys.Total), "[] 0")
}

func TestActivityIsBoundedAndKeepsHotNames(t *testing.T) {
	a, now := activity{began: noon}, noon
	for range 2 * maxPeriods {
		now = now.Add(periodLength)
		a.current(now)
	}
	const flood = 50_000
	a.count(coherence.Change{Tags: []string{"rare"}}, now)
	for i := range flood {
		a.hear([]presence.CacheReport{{Name: fmt.Sprint("cache", i), L1Hits: 1}}, now)
		if a.count(coherence.Change{Keys: []string{fmt.Sprint("key:", i)}}, now); i%25 == 0 {
			a.count(coherence.Change{Keys: []string{"hot"}}, now)
		}
	}
	p, got := a.current(now), a.summary(now, time.Minute)
	equal(t, "bounds", fmt.Sprint(len(a.periods), len(p.caches), got.Partial, len(p.keys.counts) <= talliedNames), fmt.Sprint(maxPeriods, maxCaches, true, true))
	if top := got.Keys.Top[0]; top.Name != "hot" || top.Count > flood/25 || top.Count < flood/25-got.Keys.Total/talliedNames || !got.Keys.Approximate {
		t.Errorf("keys: %+v", got.Keys)
	}
	equal(t, "tags", fmt.Sprint(got.Tags), "{1 false [{rare 1}]}")
}

// Package fleet keeps what a namespace's instances report, and what was invalidated
// lately, for operators. No promise depends on it.
package fleet

import (
	"cmp"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/presence"
)

const (
	// An instance is suspect after missing two reports, and gone after seven.
	suspectAfter = presence.Interval * 5 / 2
	goneAfter    = presence.Interval * 15 / 2
	// Memory is how long instances that are gone, and samples, are kept.
	Memory = 5 * time.Minute

	maxMembers = 10_000
)

// Roster keeps what a namespace's instances say of themselves.
type Roster struct {
	mu      sync.Mutex
	members map[string]member
	samples []sample
	// activity is shared with the namespace's sink, and has its own lock.
	activity activity
	// whole is the time from which every instance should have been heard.
	whole time.Time
}

type member struct {
	presence.Report
	heard     time.Time
	followers []api.Follower
}

type sample struct {
	api.Sample
	// timed counts the reports in the mean.
	timed int64
}

// NewRoster returns a roster that has listened since now.
func NewRoster(now time.Time) *Roster {
	return &Roster{members: make(map[string]member), activity: activity{began: now}, whole: now.Add(suspectAfter / 2)}
}

// Hear takes in a presence report, and ignores one that is malformed.
func (r *Roster) Hear(data []byte, now time.Time) {
	var p presence.Report
	if len(data) > presence.MaxBytes || json.Unmarshal(data, &p) != nil || p.V != 1 || p.Instance == "" {
		return
	}
	if min(p.L1Hits, p.L2Hits, p.Misses) < 0 {
		return
	}
	r.activity.hear(p.Caches, now)
	p.Caches = nil
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.current(now)
	last, known := r.members[p.Instance]
	if !known && len(r.members) == maxMembers {
		r.whole = now.Add(suspectAfter)
		return
	}
	// Totals since an unknown time would make a spike.
	if known {
		s.L1Hits = grown(s.L1Hits, p.L1Hits-last.L1Hits)
		s.L2Hits = grown(s.L2Hits, p.L2Hits-last.L2Hits)
		s.Misses = grown(s.Misses, p.Misses-last.Misses)
	}
	if p.PropagationMicros > 0 {
		s.timed++
		s.PropagationMicros += (p.PropagationMicros - s.PropagationMicros) / s.timed
		s.MaxPropagationMicros = max(s.MaxPropagationMicros, p.PropagationMicros)
	} else {
		p.PropagationMicros = last.PropagationMicros
	}
	r.members[p.Instance] = member{p, now, describeFollowers(p.Followers, last, now)}
}

// grown returns a sum that neither falls nor overflows, whatever is reported.
func grown(sum, by int64) int64 { return sum + min(max(by, 0), math.MaxInt64-sum) }

// current returns the sample for now. Starting one also forgets what is old.
func (r *Roster) current(now time.Time) *sample {
	start := now.Truncate(presence.Interval).UTC()
	if n := len(r.samples); n == 0 || !r.samples[n-1].Time.Equal(start) {
		r.samples = append(r.samples[max(n+1-int(Memory/presence.Interval), 0):], sample{Sample: api.Sample{Time: start}})
		maps.DeleteFunc(r.members, func(_ string, m member) bool { return now.Sub(m.heard) > Memory })
	}
	return &r.samples[len(r.samples)-1]
}

// List returns the instances, and the recent history of their reads.
func (r *Roster) List(now time.Time) api.Instances {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current(now)
	out := api.Instances{Instances: []api.Instance{}, History: []api.Sample{}, Partial: now.Before(r.whole)}
	for _, m := range r.members {
		out.Instances = append(out.Instances, m.describe(now))
	}
	slices.SortFunc(out.Instances, func(a, b api.Instance) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	for _, s := range r.samples {
		if now.Sub(s.Time) <= Memory {
			out.History = append(out.History, s.Sample)
		}
	}
	return out
}

func (m *member) describe(now time.Time) api.Instance {
	silent := now.Sub(m.heard)
	out := api.Instance{
		ID: m.Instance, Name: m.Name, State: "alive", Health: m.State, SilentMillis: silent.Milliseconds(),
		Lag: m.Lag, LeaseAgeMillis: m.LeaseAgeMillis, PropagationMicros: m.PropagationMicros, HitRate: hitRate(m.L1Hits, m.L2Hits, m.Misses),
		L1Hits: m.L1Hits, L2Hits: m.L2Hits, Misses: m.Misses, L1Entries: m.L1Entries, L1Bytes: m.L1Bytes, Followers: m.followers,
	}
	switch {
	case silent > goneAfter || m.State == string(instance.Closed):
		out.State, out.Followers = "gone", nil
	case silent > suspectAfter:
		out.State = "suspect"
	}
	return out
}

// hitRate is nil if there were no reads.
func hitRate(l1Hits, l2Hits, misses int64) *float64 {
	hits := float64(l1Hits) + float64(l2Hits)
	if reads := hits + float64(misses); reads > 0 {
		return new(hits / reads)
	}
	return nil
}

// Caches sums up what the caches did, and what was invalidated, in a window of at most [Memory].
func (r *Roster) Caches(now time.Time, window time.Duration) api.Caches {
	return r.activity.summary(now, window)
}

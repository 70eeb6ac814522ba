package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
)

// World is all that is decided before a run. The seed decides the rest: jitter,
// which messages a bad link harms, and what is read and written when.
type World struct {
	Seed uint64
	coherence.Settings
	NATS    bool
	Shards  int
	Timeout time.Duration
	// These bound the servers' structures. Zero means knell's default.
	Tombstones, LogBytes, StreamMessages int

	Members []Member
	Keys    []Key
	Bursts  []Burst
	Faults  []Fault
	// Following is nil unless some keys are rows of a followed database.
	Following *Following
	// Writes stop at Quiet. What follows lets every queue drain.
	Quiet time.Duration
}

// Following is a database whose writers leave invalidation to the followers of its log.
type Following struct {
	// Delay is the time from a commit to the followers.
	MaxLag, Delay time.Duration
	// By are the members that run a follower. The first leads.
	By []int
}

// Member is one instance's life.
type Member struct {
	// End is zero for one that stays.
	Join, End           time.Duration
	Crashes, SlowClock  bool
	RedisTrip, NATSTrip time.Duration
}

// Key is a row of the source.
type Key struct {
	Cache CacheKind
	Tags  []string
	// LateTags are known only when the loader returns.
	LateTags bool
	Load     time.Duration
	// Every is the mean time between writes, or zero for a key that is never named.
	Every time.Duration
	// Inputs are the earlier keys that its loader reads.
	Inputs []int
	// Followed keys are served under MaxLag, and their writers never call knell.
	Followed bool
}

// CacheKind is one of the caches that every instance has.
type CacheKind uint8

// The caches.
const (
	Plain CacheKind = iota
	// Revalidating has a short TTL, and serves stale values while it reloads them.
	Revalidating
	LocalOnly
)

// Burst is a run of invalidations of names that no key has.
type Burst struct {
	Span
	Every time.Duration
	Names int
	Tags  bool
	// Tag, if set, is invalidated in their place.
	Tag string
	// By is a member, or Everyone for requests on the bus.
	By int
}

// Span is a stretch of virtual time.
type Span struct{ From, To time.Duration }

func (s Span) overlaps(t Span) bool           { return s.From <= t.To && t.From <= s.To }
func (s Span) holds(t time.Duration) bool     { return s.From <= t && t < s.To }
func (s Span) extended(by time.Duration) Span { return Span{s.From, s.To + by} }

// Everyone stands for all members or all shards.
const Everyone = -1

// Fault is something that goes wrong for a time, or at From.
type Fault struct {
	Kind FaultKind
	Span
	// Server is a shard of Redis, Everyone for all of them, or Bus.
	Member, Server int
	// Delay is what a Slow link adds, how far a Failover's replica lags, or how long
	// before a Delete or Rewind some requests come.
	Delay time.Duration
	// Count is how many messages a Rewind loses.
	Count int
}

// Bus stands for NATS where a server is named.
const Bus = -2

// FaultKind says what goes wrong.
type FaultKind string

// Faults of a link between a member and a server.
const (
	// Refused calls fail at once.
	Refused FaultKind = "refused"
	// Silent links drop everything.
	Silent FaultKind = "silent"
	Slow   FaultKind = "slow"
	// Flaky links lose, delay and repeat messages, calls and replies.
	Flaky FaultKind = "flaky"
	// OldPrimary keeps a member on the server that a Failover has replaced.
	OldPrimary FaultKind = "old primary"
)

// Faults of a server or a member.
const (
	Evict    FaultKind = "evict"
	Flush    FaultKind = "flush"
	Full     FaultKind = "full"
	Failover FaultKind = "failover"
	Purge    FaultKind = "purge"
	// Delete removes the stream, and the next check makes it anew.
	Delete FaultKind = "delete"
	Rewind FaultKind = "rewind"
	// Redate changes the stream's creation time and nothing else.
	Redate FaultKind = "redate"
	Pause  FaultKind = "pause"
	// Behind holds up the followed database's log, by Delay at most.
	Behind FaultKind = "behind"
)

func (f *Fault) ofLink() bool {
	return f.Kind == Refused || f.Kind == Silent || f.Kind == Slow || f.Kind == Flaky || f.Kind == OldPrimary
}

func (f *Fault) touches(member, server int) bool {
	return (f.Member == Everyone || f.Member == member) && (f.Server == server || (f.Server == Everyone && server != Bus))
}

func (f *Fault) String() string {
	where := map[int]string{Everyone: "Redis", Bus: "NATS"}[f.Server]
	if where == "" {
		where = fmt.Sprintf("shard %d", f.Server)
	}
	switch {
	case f.Kind == Behind:
		where = "the log"
	case f.Kind == Pause:
		where = fmt.Sprintf("i%d", f.Member)
	case f.Member != Everyone:
		where += fmt.Sprintf(" for i%d", f.Member)
	}
	text := fmt.Sprintf("%s: %s, %s to %s", f.Kind, where, seconds(f.From), seconds(f.To))
	if f.Delay != 0 {
		text += ", by " + seconds(f.Delay)
	} else if f.Count != 0 {
		text += fmt.Sprintf(", by %d", f.Count)
	}
	return text
}

// Recovery is how long a fleet may take to be whole again once a fault has ended:
// a call that was lost times out, and a hole waits for others before it is cleared.
func (w *World) Recovery() time.Duration { return w.Timeout + 2*w.MaxStaleness + 8*w.longestTrip() }

func (w *World) longestTrip() (trip time.Duration) {
	for _, m := range w.Members {
		trip = max(trip, m.RedisTrip, m.NATSTrip)
	}
	return withJitter(trip)
}

// faulty reports whether a chosen fault overlaps a span.
func (w *World) faulty(during Span, chosen func(*Fault) bool) bool {
	for i := range w.Faults {
		if f := &w.Faults[i]; f.overlaps(during) && chosen(f) {
			return true
		}
	}
	return false
}

func (w *World) String() string {
	lines := []string{fmt.Sprintf("%v, NATS %t, %d shards, timeout %v, tombstones %d, log %d, stream %d",
		w.Settings, w.NATS, w.Shards, w.Timeout, w.Tombstones, w.LogBytes, w.StreamMessages)}
	for i, m := range w.Members {
		lines = append(lines, fmt.Sprintf("i%d: Redis %v and NATS %v away", i, m.RedisTrip, m.NATSTrip))
	}
	if w.Following != nil {
		lines = append(lines, fmt.Sprintf("following: %+v", *w.Following))
	}
	for i, k := range w.Keys {
		if len(k.Inputs) > 0 {
			lines = append(lines, fmt.Sprintf("%s:%d is made from %v", caches[k.Cache].name, i, k.Inputs))
		}
	}
	for _, b := range w.Bursts {
		lines = append(lines, fmt.Sprintf("burst: %d names every %v, %s to %s, tags %t, by %d", b.Names, b.Every, seconds(b.From), seconds(b.To), b.Tags, b.By))
	}
	for _, f := range slices.SortedStableFunc(slices.Values(w.Faults), func(a, b Fault) int { return int(a.From - b.From) }) {
		lines = append(lines, f.String())
	}
	return strings.Join(lines, "\n")
}

func seconds(d time.Duration) string { return fmt.Sprintf("%.4fs", d.Seconds()) }

// Package presence has the reports that instances publish on themselves, for operators.
package presence

import (
	"encoding/json"
	"time"
)

// Interval is the time between an instance's reports.
const Interval = 2 * time.Second

// MaxBytes is the limit on a report. Every release ignores a longer one.
const MaxBytes = 4 << 10

// idBytes is room for the instance's id, which is filled in last.
const idBytes = 64

// Report is an instance's report on itself, for operators. No promise depends on it.
type Report struct {
	V        int    `json:"v"`
	Instance string `json:"instance"`
	// Name is the instance's label, by default its host's name.
	Name string `json:"name"`
	// State is "healthy", "redis-down", "nats-down", "isolated", "refused" or "closed".
	State string `json:"state"`
	// Lag is how many events the last head reads had to replay from the log.
	Lag uint64 `json:"lag"`
	// LeaseAgeMillis is the age of the oldest partition's last head read.
	LeaseAgeMillis int64 `json:"lease_age_ms"`
	// PropagationMicros is the mean time from a sender's call to applying its
	// event here, since the last report. It relies on wall clocks.
	PropagationMicros int64 `json:"propagation_us,omitempty"`

	// The counts are totals since the instance opened.
	L1Hits int64 `json:"l1_hits"`
	L2Hits int64 `json:"l2_hits"`
	Misses int64 `json:"misses"`

	L1Entries int64 `json:"l1_entries"`
	L1Bytes   int64 `json:"l1_bytes"`

	// Followers are those that run in the instance.
	Followers []Follower `json:"followers,omitempty"`

	// Caches has some of those that have been used since they were last reported.
	Caches []CacheReport `json:"caches,omitempty"`
}

// CacheReport is what a cache has done since its last report, so a listener needs no earlier one.
type CacheReport struct {
	Name   string `json:"name"`
	L1Hits int64  `json:"l1_hits,omitempty"`
	L2Hits int64  `json:"l2_hits,omitempty"`
	// Misses are by the name of their cause.
	Misses map[string]int64 `json:"misses,omitempty"`
	// Loads counts those that ended, and LoadMicros is the sum of their times.
	Loads      int64 `json:"loads,omitempty"`
	LoadErrors int64 `json:"load_errors,omitempty"`
	LoadMicros int64 `json:"load_us,omitempty"`
}

// AddCache adds a cache to the report, unless there is no room for it.
func (p *Report) AddCache(c CacheReport) bool {
	grown := *p
	if grown.Caches = append(grown.Caches, c); len(grown.Encode()) > MaxBytes-idBytes {
		return false
	}
	*p = grown
	return true
}

// Encode returns the wire form of a report.
func (p Report) Encode() []byte {
	p.V = 1
	data, err := json.Marshal(p)
	if err != nil {
		panic(err) // A report holds only strings and numbers.
	}
	return data
}

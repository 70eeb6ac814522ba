package verify

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/knell/knell/coherence"
)

// Reserved is the number of keys, from 0 up, that a [Workload] reads but never
// writes. They carry no tag and are never absent, so that a caller can stage a
// write and know what became of it.
const Reserved = 4

// MaxKeys is the most keys that a source can have.
const MaxKeys = 100_000

const keysPerTag = 8

// Spec describes a source, and the promise by which its reads are judged.
type Spec struct {
	Keys         int           `json:"keys"`
	Strict       bool          `json:"strict"`
	MaxStaleness time.Duration `json:"max_staleness_ns"`
}

func (s Spec) validate() error {
	if least := Reserved + keysPerTag; s.Keys < least || s.Keys > MaxKeys {
		return fmt.Errorf("invalid number of keys %d: the range is %d to %d", s.Keys, least, MaxKeys)
	}
	return coherence.Settings{Partitions: 1, MaxStaleness: s.MaxStaleness}.Validate()
}

func (s Spec) tags() int { return s.Keys / keysPerTag }

// The subjects are the keys, then the tags, then the namespace.
func (s Spec) subjects() int { return s.Keys + s.tags() + 1 }

// Source is a versioned source of truth, with a record of what each write was
// promised. It is safe for concurrent use.
//
// Its state holds no pointer and nobody ever waits for a lock in it, so processes
// can share it, and any of them can be frozen or killed at any point.
type Source struct {
	*header
	subjects []subject
	clock    clock
	release  func() error
	// followed is zero unless the versions are also in a database.
	followed Followed
}

type header struct {
	spec Spec
	// origin is just before the source was made. Reports count from it.
	origin  instant
	members atomic.Int64

	failovers     [8]window
	failoverCount atomic.Int64
	// faults counts the running faults that excuse loads, and faultEnded is when the last did.
	faults, faultEnded atomic.Int64

	counts     [numCounts]atomic.Int64
	violations [keptViolations]evidence
}

// subject is something that can be invalidated: a key, a tag or the namespace.
type subject struct {
	version atomic.Uint64
	// holder is the member that is changing the subject, or zero.
	holder atomic.Int64
	// writes holds the latest writes, each at its version modulo the length.
	writes [keptWrites]record
	// floor is the latest promise that has left writes.
	floor record
	// touched is the time until which a call may remove the subject's entries.
	touched atomic.Int64
}

// NewSource returns a source for the members of one process.
func NewSource(spec Spec) (*Source, error) {
	if err := spec.validate(); err != nil {
		return nil, err
	}
	s := &Source{header: &header{spec: spec}, subjects: make([]subject, spec.subjects()), clock: clock{base: time.Now()}}
	s.origin = s.clock.earliest() - 1
	return s, nil
}

// Spec returns what the source was made with.
func (s *Source) Spec() Spec { return s.spec }

// Close frees a shared source. Nothing may use it afterwards.
func (s *Source) Close() error {
	if s.release == nil {
		return nil
	}
	return s.release()
}

func (s *Source) tagSubject(tag int) int { return s.spec.Keys + tag }
func (s *Source) namespaceSubject() int  { return len(s.subjects) - 1 }

// row is what the caches hold: a key's value, as the versions that it was made from.
type row struct {
	Key        int
	Version    uint64
	TagVersion uint64
	Clears     uint64
	// Set marks a value that came from Set rather than from a loader.
	Set bool
}

// Every so many versions a key is absent, and moves to another tag.
const absentEvery, moveEvery = 8, 3

func absent(key int, version uint64) bool {
	return key >= Reserved && (version+uint64(key))%absentEvery == 0
}

func (s *Source) tagOf(key int, version uint64) (tag int, tagged bool) {
	return int((uint64(key) + version/moveEvery) % uint64(s.spec.tags())), key >= Reserved
}

// read returns a key's present row, whether or not the key is absent.
func (s *Source) read(key int) row {
	r := row{Key: key, Version: s.subjects[key].version.Load(), Clears: s.subjects[s.namespaceSubject()].version.Load()}
	if tag, ok := s.tagOf(key, r.Version); ok {
		r.TagVersion = s.subjects[s.tagSubject(tag)].version.Load()
	}
	return r
}

// instant is a time in nanoseconds on a monotonic clock that all members share.
// Zero means never.
type instant = int64

// clock knows the shared clock to within a small range. Reads are timed by its
// low end and writes by its high end, so the error never makes a violation.
type clock struct {
	base      time.Time
	low, high instant
}

func (c *clock) earliest() instant { return c.low + int64(time.Since(c.base)) + 1 }
func (c *clock) latest() instant   { return c.high + int64(time.Since(c.base)) + 1 }

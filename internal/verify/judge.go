package verify

import (
	"github.com/knell/knell"
)

// reading is the answer to one read of a key.
type reading struct {
	member int64
	key    int
	// began is a time before the call.
	began  instant
	row    row
	absent bool
	stale  bool
	// from is zero for a key of a batch.
	from knell.Tier
}

// judge holds a reading against the promises, and counts it in t.
func (s *Source) judge(r *reading, t *tally) {
	t[countReads]++
	if r.from == knell.FromL1 {
		t[countL1]++
	}
	switch {
	case r.stale && !servesStale(r.key):
		s.convict(r, Unasked, r.key, r.row.Version, entry{})
		return
	case r.stale:
		t[countStale]++
	}
	if r.absent {
		t[countAbsent]++
		s.judgeAbsence(r, t)
		return
	}
	got := r.row
	if got.Key != r.key || got.Version > s.subjects[r.key].version.Load() || absent(r.key, got.Version) {
		s.convict(r, Invented, r.key, got.Version, entry{})
		return
	}
	if !s.holds(r, r.key, got.Version, t) {
		return
	}
	if got.Set {
		e := s.subjects[r.key].writes[got.Version%keptWrites].load()
		if e.version != got.Version || e.returned == 0 || e.returned == abandoned {
			return
		}
		got.TagVersion, got.Clears = e.tagVersion, e.clears
	}
	if tag, ok := s.tagOf(r.key, got.Version); !ok || s.holds(r, s.tagSubject(tag), got.TagVersion, t) {
		s.holds(r, s.namespaceSubject(), got.Clears, t)
	}
}

// judgeAbsence takes a not-found for the latest version at which the key was absent.
func (s *Source) judgeAbsence(r *reading, t *tally) {
	latest := s.subjects[r.key].version.Load()
	for back := range min(latest+1, absentEvery) {
		if absent(r.key, latest-back) {
			s.holds(r, r.key, latest-back, t)
			return
		}
	}
	s.convict(r, Invented, r.key, latest, entry{})
}

// holds reports whether a reading may rest on a version of a subject.
func (s *Source) holds(r *reading, index int, version uint64, t *tally) bool {
	sub := &s.subjects[index]
	latest := sub.version.Load()
	if version >= latest {
		return true
	}
	for v := latest; v > version; v-- {
		from := &sub.writes[v%keptWrites]
		if latest-v == keptWrites {
			from, v = &sub.floor, version+1
		}
		e := from.load()
		breach := e.breach(r)
		switch {
		case e.version <= version || breach == 0:
			continue
		case s.excused(r.began):
			t[countExcused]++
		default:
			s.convict(r, breach, index, version, e)
		}
		return false
	}
	return true
}

// breach says which promise a reading breaks by being older than e, if any.
func (e entry) breach(r *reading) Breach {
	switch {
	case e.member == r.member && !e.op.request() && e.returned != 0 && e.returned < r.began:
		return OwnWrite
	case e.due != 0 && e.due < r.began:
		return Overdue
	}
	return 0
}

const (
	countReads = iota
	countL1
	countStale
	countAbsent
	countExcused
	countReadErrors
	countWrites
	countUnconfirmed
	countViolations
	numCounts
)

// tally gathers one goroutine's counts, so that a read writes no shared memory.
type tally [numCounts]int64

func (s *Source) add(t *tally) {
	for i, n := range t {
		if n != 0 {
			s.counts[i].Add(n)
		}
	}
	*t = tally{}
}

// Counts are the totals of all members of a source.
type Counts struct {
	// Reads counts the answers that were judged, one for each key of a batch.
	Reads int64 `json:"reads"`
	// L1Hits counts those of Get that came from L1.
	L1Hits int64 `json:"l1_hits"`
	Stale  int64 `json:"stale"`
	Absent int64 `json:"absent"`
	// Excused counts old values that only a [Source.Failover] allowed.
	Excused int64 `json:"excused"`
	// ReadErrors counts calls that failed for another reason than the loader's.
	ReadErrors int64 `json:"read_errors"`
	// Writes counts changes to the source, and Unconfirmed those of them whose
	// invalidation returned an error.
	Writes      int64 `json:"writes"`
	Unconfirmed int64 `json:"unconfirmed"`
	Violations  int64 `json:"violations"`
}

// Counts returns the totals so far.
func (s *Source) Counts() Counts {
	n := func(i int) int64 { return s.counts[i].Load() }
	return Counts{
		Reads: n(countReads), L1Hits: n(countL1), Stale: n(countStale), Absent: n(countAbsent),
		Excused: n(countExcused), ReadErrors: n(countReadErrors),
		Writes: n(countWrites), Unconfirmed: n(countUnconfirmed), Violations: n(countViolations),
	}
}

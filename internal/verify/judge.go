package verify

import (
	"github.com/knell/knell"
)

// reading is the answer to one read of a key.
type reading struct {
	member int64
	key    int
	// inPage is set for a row of the key's page.
	inPage bool
	// began is a time before the call.
	began instant
	// synced is a time before a SyncSource that had returned by then, or zero.
	synced instant
	row    row
	absent bool
	stale  bool
	// from is zero for a key of a batch.
	from knell.Tier
}

// judge holds a reading against the promises, and counts it in t.
func (s *Source) judge(r *reading, t *tally) {
	t[countReads]++
	if r.from != 0 && !r.inPage {
		t[countGets]++
	}
	if r.from == knell.FromL1 && !r.inPage {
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
	case e.op == OpCommit && e.returned != 0 && e.returned < r.synced:
		return Unsynced
	case e.due != 0 && e.due < r.began:
		return Overdue
	}
	return 0
}

package verify

import (
	"math"
	"sync/atomic"
)

// keptWrites is the length of a subject's history. A subject takes no further
// write while its oldest promise is still ahead, so none is ever forgotten.
const keptWrites = 16

// entry is one write of a subject, and what came of its invalidation.
type entry struct {
	version uint64
	op      Op
	member  int64
	wrote   instant
	// returned is when the invalidation returned, with or without an error.
	returned instant
	// due is when every instance must have stopped returning older versions.
	due instant
	// tagVersion and clears are the source's when a Set returned. A Set cannot
	// know of earlier invalidations of its tag, but later ones must remove it.
	tagVersion, clears uint64
}

// abandoned stands in for the return of a call whose process died.
const abandoned instant = math.MaxInt64

// record holds an entry that others read while it is written.
type record struct {
	version, tagVersion, clears      atomic.Uint64
	op, member, wrote, returned, due atomic.Int64
}

// store needs the subject's holder.
func (r *record) store(e entry) {
	r.version.Store(0)
	r.op.Store(int64(e.op))
	r.member.Store(e.member)
	r.wrote.Store(e.wrote)
	r.returned.Store(e.returned)
	r.due.Store(e.due)
	r.tagVersion.Store(e.tagVersion)
	r.clears.Store(e.clears)
	r.version.Store(e.version)
}

// load returns the zero entry for a record that is empty or being replaced.
func (r *record) load() entry {
	e := entry{version: r.version.Load(), op: Op(r.op.Load()), member: r.member.Load(), wrote: r.wrote.Load()}
	e.returned, e.due = r.returned.Load(), r.due.Load()
	e.tagVersion, e.clears = r.tagVersion.Load(), r.clears.Load()
	if e.version == 0 || r.version.Load() != e.version {
		return entry{}
	}
	return e
}

// write is a change to the source whose invalidation has not returned.
type write struct {
	subject int
	op      Op
	*record
}

// begin gives a subject a new version, unless it is busy. For a Set it keeps the
// subject until end: a Set that starts after a later write is rightly stale.
// It does for a commit too, so that the database gets the versions in order.
func (s *Source) begin(index int, op Op, member int64) (write, bool) {
	sub := &s.subjects[index]
	if !sub.holder.CompareAndSwap(0, member) {
		return write{}, false
	}
	version, now := sub.version.Load()+1, s.clock.earliest()
	slot := &sub.writes[version%keptWrites]
	old := slot.load()
	if old.version != 0 && (old.returned == 0 || old.due > now) {
		sub.holder.Store(0)
		return write{}, false
	}
	if old.due != 0 {
		sub.floor.store(old)
	}
	if op == OpSet && absent(index, version) {
		op = OpInvalidate
	}
	slot.store(entry{version: version, op: op, member: member, wrote: now})
	sub.version.Store(version)
	if op != OpSet && op != OpCommit {
		sub.holder.Store(0)
	}
	return write{index, op, slot}, true
}

// end records what a write's invalidation returned.
func (s *Source) end(w write, err error) {
	if w.op == OpSet {
		r := s.read(w.subject)
		w.tagVersion.Store(r.TagVersion)
		w.clears.Store(r.Clears)
		defer s.subjects[w.subject].holder.Store(0)
	}
	now := s.clock.latest()
	switch {
	case err != nil:
		s.counts[countUnconfirmed].Add(1)
	case s.spec.Strict && !w.op.request():
		w.due.Store(now)
	default:
		w.due.Store(now + int64(s.spec.MaxStaleness))
	}
	w.returned.Store(now)
	s.counts[countWrites].Add(1)
}

// confirm makes promises of a member's invalidations that had failed by a given
// time, once their retries are known to have committed.
func (s *Source) confirm(member int64, before instant) {
	due := s.clock.latest() + int64(s.spec.MaxStaleness)
	for i := range s.subjects {
		sub := &s.subjects[i]
		if !sub.holder.CompareAndSwap(0, member) {
			continue // The write in progress will make a promise of its own.
		}
		for j := range sub.writes {
			e := sub.writes[j].load()
			if e.member == member && e.due == 0 && e.returned != 0 && e.returned < before && !e.op.request() {
				sub.writes[j].due.Store(due)
			}
		}
		sub.holder.Store(0)
	}
}

// Bury frees what a member held when its process died. Its unfinished writes
// promise nothing.
func (s *Source) Bury(member int) {
	for i := range s.subjects {
		sub := &s.subjects[i]
		for j := range sub.writes {
			if e := sub.writes[j].load(); e.member == int64(member) && e.returned == 0 {
				sub.writes[j].returned.Store(abandoned)
			}
		}
		sub.holder.CompareAndSwap(int64(member), 0)
	}
}

// Committed tells the judge that the invalidation of a key's latest write has
// been seen in Redis. It is then due within MaxStaleness, even if its call never
// returns. Nothing else may write the key meanwhile.
func (s *Source) Committed(key int) {
	sub := &s.subjects[key]
	sub.writes[sub.version.Load()%keptWrites].due.CompareAndSwap(0, s.clock.latest()+int64(s.spec.MaxStaleness))
}

// window is a time in which a failover may bring old values back.
type window struct{ from, until atomic.Int64 }

// Failover tells the judge that Redis is about to lose acknowledged writes. Call
// promoted as soon as the new primary takes writes. Old values are excused from
// now until MaxStaleness after that, and counted in [Counts.Excused].
func (s *Source) Failover() (promoted func()) {
	w := &s.failovers[s.failoverCount.Add(1)%int64(len(s.failovers))]
	w.from.Store(s.clock.earliest())
	w.until.Store(math.MaxInt64)
	return func() { w.until.Store(s.clock.latest() + int64(s.spec.MaxStaleness)) }
}

// excused reports whether a read that has just ended overlaps a failover.
func (s *Source) excused(began instant) bool {
	now := s.clock.latest()
	for i := range s.failovers {
		if w := &s.failovers[i]; began < w.until.Load() && w.from.Load() <= now {
			return true
		}
	}
	return false
}

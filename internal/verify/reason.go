package verify

import (
	"math"
	"slices"
	"sync/atomic"
)

// A miss has a reason if the instance has not read the key since the latest of:
// a write that touched it fell due, a fault that the judge was told of ended, and
// the witness saw a stall.

func raise(t *atomic.Int64, to instant) {
	for old := t.Load(); old < to && !t.CompareAndSwap(old, to); old = t.Load() {
	}
}

// touch gives misses of a subject a reason, from now until the call that changes
// it falls due. A call that has not committed may do so much later, and keeps the
// reason for as long as any call may take.
func (s *Source) touch(index int) (returned func(committed bool)) {
	touched, far := &s.subjects[index].touched, s.clock.latest()+int64(callLimit+s.bound())
	raise(touched, far)
	return func(committed bool) {
		if due := s.clock.latest() + int64(s.bound()); committed && !touched.CompareAndSwap(far, due) {
			raise(touched, due)
		}
	}
}

// ExcuseLoads tells the judge of a fault that rightly costs loads, such as a
// flush. Until over is called no miss counts, and then every key is cold.
func (s *Source) ExcuseLoads() (over func()) {
	s.faults.Add(1)
	return func() {
		raise(&s.faultEnded, s.clock.latest())
		s.faults.Add(-1)
	}
}

// emptied returns the latest time at which any entry may rightly have been lost.
func (s *Source) emptied() instant {
	if s.faults.Load() > 0 {
		return math.MaxInt64
	}
	return max(s.faultEnded.Load(), s.subjects[s.namespaceSubject()].touched.Load())
}

// touched returns when the latest write of a key or its tag falls due.
func (s *Source) touched(key int) instant {
	t := s.subjects[key].touched.Load()
	if tag, ok := s.tagOf(key, s.subjects[key].version.Load()); ok {
		t = max(t, s.subjects[s.tagSubject(tag)].touched.Load())
	}
	return t
}

// reasons returns the latest times at which this member had a reason to miss any
// key, and to lose any entry.
func (m *Member) reasons() (toMiss, toLose instant) {
	sinceStall, sinceOutage := m.witness.calm(m.source.spec.Strict)
	now, emptied := m.source.clock.latest(), m.source.emptied()
	return max(emptied, now-int64(sinceStall)), max(emptied, now-int64(sinceOutage))
}

// calmSince reports whether the member has had no reason to miss since a time.
func (m *Member) calmSince(t instant) bool {
	toMiss, _ := m.reasons()
	return t > toMiss
}

// busyKey is what a member knows of a key that the workload writes, or of a page.
type busyKey struct {
	// read is when the latest read that has returned began.
	read atomic.Int64
	// blamed is when a load was last counted as needless.
	blamed atomic.Int64
}

// judgeLoad counts a load of a busy key.
func (m *Member) judgeLoad(key int) {
	s := m.source
	if s.counts[countLoads].Add(1); !servesStale(key) && m.blame(&m.busy[key], key) {
		s.counts[countNeedlessLoads].Add(1)
	}
}

func (m *Member) judgePageLoad(n int) {
	s := m.source
	if s.counts[countPageLoads].Add(1); !pageAges(n) && m.blame(&m.pages.busy[n], keysOf(n)...) {
		s.counts[countNeedlessPageLoads].Add(1)
	}
}

// blame reports whether a load of something that is made from keys counts as needless.
// One does for each recovery, so that the cost of a lapse does not grow with the rate of reads.
func (m *Member) blame(k *busyKey, keys ...int) bool {
	s, read := m.source, k.read.Load()
	if slices.ContainsFunc(keys, func(key int) bool { return read <= s.touched(key) }) || !m.calmSince(read) {
		return false
	}
	now, blamed := s.clock.earliest(), k.blamed.Load()
	return (blamed == 0 || now-blamed >= int64(recovery)) && k.blamed.CompareAndSwap(blamed, now)
}

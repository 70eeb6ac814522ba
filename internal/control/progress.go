package control

import (
	"log/slog"
	"math"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/split"
)

// A stream's sequences do not identify its messages: after a power cut it uses
// the last ones again, under the same id. What is stored then is stored later
// than what was lost. So progress holds a time as well as a sequence, and covers
// only the messages that are no newer than either.

// streamProgress is how far the instance has accounted for the stream. A message is
// accounted for once it is pending, or needs no commit.
type streamProgress struct {
	seen seqSet
	// newest is the highest message in seen, and latest the latest time of any.
	newest seqTime
	latest int64

	// consumed and anchor are seen and newest as of when they were last beyond
	// doubt. While doubted is set they stand still, until the anchor has been
	// read again and found to be the same message.
	consumed keyspace.Progress
	anchor   seqTime
	doubted  bool
	link     uint64
	// unanchored is set by a reconnect during a doubt, if messages came in between.
	// The anchor cannot show that those have survived.
	unanchored bool

	// before is what was consumed when the stream last started over.
	before keyspace.Progress
	// Sequences up to reused may have been used twice. Progress without a time,
	// which older instances write, is no good for them.
	reused uint64
	// timeless is set if NATS's clock went back over a rewind. No time is any good then.
	timeless bool
	// assigned is the last request that this instance was picked to commit.
	assigned uint64
}

type seqTime struct {
	seq  uint64
	time int64
}

// progress is what a partition's head says about requests.
type progress struct {
	// done is from the last head that the instance caught up to, so the events of
	// the requests that it covers are applied. reported is from any reply.
	done, reported keyspace.Progress
	// beforeCheck is done as it was when the stream's check began.
	beforeCheck keyspace.Progress
	// otherSince is the serial at which the head was first seen to follow another stream.
	otherSince uint64
	// wrong is set if it claims sequences that the stream has used again.
	wrong bool
	// awaited is the time that the covered requests wait to see in the stream, or zero.
	awaited int64
}

func (f *streamProgress) doubt() { f.doubted = f.anchor.seq > 0 }

// A reconnect is when a rewind happens.
func (f *streamProgress) noteLink(link uint64) {
	if link > f.link {
		f.link, f.unanchored = link, f.unanchored || (f.doubted && f.newest != f.anchor)
		f.doubt()
	}
}

// trust ends the doubt, unless there was another reconnect since the check.
func (s *stream) trust() {
	s.doubted = s.doubted && s.link > s.info.Link
	s.noteSeen(seqTime{})
}

func (f *streamProgress) noteSeen(s seqTime) {
	if f.latest = max(f.latest, s.time); s.seq > f.newest.seq {
		f.newest = s
	}
	if !f.doubted {
		f.consumed.Seq, f.consumed.Time, f.anchor = f.seen.through, f.latest, f.newest
	}
}

// covers reports whether progress accounts for the messages from first up to last.
func (f *streamProgress) covers(done keyspace.Progress, first uint64, last seqTime) bool {
	same := done.Stream == f.consumed.Stream
	switch {
	case last.seq > done.Seq:
		return false
	case done.Time == 0 || f.timeless:
		return same && first > f.reused
	}
	// A message that is older than its stream shows that only the creation time has changed.
	return last.time <= done.Time && (same || last.time < int64(f.consumed.Stream/1000))
}

// coversGone is covers for messages whose times are unknown. After a rewind, the
// progress must at least be from after it.
func (f *streamProgress) coversGone(done keyspace.Progress, first, last uint64) bool {
	return done.Stream == f.consumed.Stream && last <= done.Seq && (first > f.reused || (!f.timeless && done.Time > f.before.Time))
}

// restartStream starts over on the stream that the last check found. What is pending
// loses its sequences, and is committed whatever a head says.
func (m *Machine) restartStream(rewound bool) {
	s := &m.stream
	old := s.streamProgress
	s.streamProgress = streamProgress{consumed: keyspace.Progress{Stream: s.info.ID}, before: old.consumed, link: old.link}
	if rewound {
		s.reused, s.timeless = max(old.reused, old.newest.seq), old.timeless
	}
	for _, p := range m.parts {
		if rewound {
			s.reused, p.progress.wrong = max(s.reused, p.progress.reported.Seq), true
		}
		if old.consumed.Stream != 0 {
			p.lease.unprovenAt = m.now
		}
		m.makeUnconditional(p, lostRequest, func(*pendingChange) bool { return true })
		m.compareStreams(p)
	}
	m.handOverAgain()
}

// claimed returns the highest sequence that progress could cover in every partition.
func (m *Machine) claimed() uint64 {
	least := uint64(math.MaxUint64)
	for _, p := range m.parts {
		least = min(least, p.progress.done.Seq)
	}
	return max(least, m.stream.before.Seq)
}

// skipThrough passes over the unread messages up to one that is covered. Their
// requests are committed, and their events were in the log.
func (m *Machine) skipThrough(msg seqTime) bool {
	s := &m.stream
	if first := s.seen.through + 1; !s.covers(s.before, first, msg) {
		for _, p := range m.parts {
			if !s.covers(p.progress.done, first, msg) {
				return false
			}
		}
	}
	s.seen.skip(msg.seq)
	s.noteSeen(msg)
	return true
}

// takeRequest applies a request. Until it is committed, L2 is not trusted for what it names.
func (m *Machine) takeRequest(msg Message) {
	s, at, own := &m.stream, seqTime{msg.Seq, msg.Time}, m.takeOwnRequest(msg)
	for _, p := range m.parts {
		c := split.In(msg.Request, p.index, len(m.parts))
		if c.Empty() || s.covers(p.progress.done, msg.Seq, at) {
			continue
		}
		if !own {
			m.emit(InvalidateL1{Partition: p.index, Change: c})
		}
		switch reported := p.progress.reported; {
		case s.covers(reported, msg.Seq, at):
		case msg.Seq > reported.Seq:
			m.addPending(&p.pending.received, pendingChange{Change: c, kind: request, first: msg.Seq, last: msg.Seq, time: msg.Time})
		default: // The script would skip it, and reads would take it for committed.
			m.addPending(&p.pending.received, pendingChange{Change: c, kind: unconditional, first: 1, last: neverCovered, time: msg.Time})
			p.progress.wrong = p.progress.wrong || reported.Stream == s.consumed.Stream
		}
	}
}

// takeUnsequenced is takeRequest for one that no progress can speak for. There may
// be no chance to read it again.
func (m *Machine) takeUnsequenced(request coherence.Change, as pendingKind) {
	for _, p := range m.parts {
		if c := split.In(request, p.index, len(m.parts)); !c.Empty() {
			m.emit(InvalidateL1{Partition: p.index, Change: c})
			m.addPending(&p.pending.received, pendingChange{Change: c, kind: as, first: 1, last: neverCovered})
		}
	}
}

// markLost gives up on messages that are gone unread. L1 is kept but not served
// until another instance reports progress past them. If none does, both tiers are cleared.
func (m *Machine) markLost(first, last uint64) {
	s, lost := &m.stream, false
	if first > last {
		return
	}
	for _, p := range m.parts {
		if !s.coversGone(p.progress.done, first, last) {
			p.lease.unprovenAt, lost = m.now, true
			m.addPending(&p.pending.received, pendingChange{Change: everything, kind: hole, first: first, last: last})
		}
	}
	if lost {
		m.warn("stream messages are gone unread", slog.Uint64("first", first), slog.Uint64("last", last))
	}
	if s.seen.add(first); first < last {
		s.seen.skip(last)
	}
	s.noteSeen(seqTime{})
}

// progressReported removes the pending requests that a reply of the current epoch covers.
func (m *Machine) progressReported(p *partition, done keyspace.Progress) {
	s := &m.stream
	p.progress.reported, p.progress.awaited = done, 0
	m.removePending(&p.pending.received, func(item *pendingChange) bool {
		if item.kind == request && s.covers(done, item.first, seqTime{item.last, item.time}) {
			item.kind, item.time, item.since = covered, done.Time, m.now
		}
		if item.kind == covered && item.time > s.consumed.Time {
			p.progress.awaited = max(p.progress.awaited, item.time)
		}
		return item.kind == covered && item.time <= s.consumed.Time
	})
	// The script would skip these, and reads would take them for committed.
	if m.makeUnconditional(p, unconditional, func(item *pendingChange) bool { return item.kind == request && item.last <= done.Seq }) && done.Stream == s.consumed.Stream {
		p.progress.wrong = true
	}
}

// progressInHead is progressReported for a head that the instance has caught up to.
// Only that may remove a hole, whose requests the instance knows by their events alone.
func (m *Machine) progressInHead(p *partition, done keyspace.Progress) {
	p.progress.done = done
	m.removePending(&p.pending.received, func(item *pendingChange) bool {
		return item.kind != request && item.kind != covered && m.stream.coversGone(done, item.first, item.last)
	})
	m.progressReported(p, done)
	m.compareStreams(p)
	m.reviewPending(p)
}

// progressInNewEpoch is for a head that may be on another server than the last.
// Its epoch may then have begun while the old one still took writes, so what the
// instance has consumed counts only as far as the head says.
func (m *Machine) progressInNewEpoch(p *partition, done keyspace.Progress, moved bool) {
	s := &m.stream
	first, last := uint64(1), s.seen.highest()
	if done.Stream == s.consumed.Stream {
		first = done.Seq + 1
	}
	if p.progress = (progress{}); moved && first <= last {
		m.addPending(&p.pending.received, pendingChange{Change: everything, kind: hole, first: first, last: last})
	}
}

// compareStreams notices a head that follows another stream. Streams have no
// order, so only a check made afterwards shows that the head's is the outdated one.
func (m *Machine) compareStreams(p *partition) {
	switch id := m.stream.consumed.Stream; {
	case id == 0 || p.history.epoch == 0 || p.progress.reported.Stream == id:
		p.progress.otherSince = 0
	case p.progress.otherSince == 0:
		p.progress.otherSince = m.next()
		m.want(&m.stream.rounds)
	}
}

func (m *Machine) noteHeadsBeforeCheck() {
	for _, p := range m.parts {
		p.progress.beforeCheck = p.progress.done
	}
}

// compareHeadsWithEnd notices a rewind from a head that is past the stream's end.
func (m *Machine) compareHeadsWithEnd() {
	s := &m.stream
	for _, p := range m.parts {
		if was := p.progress.beforeCheck; was.Stream == s.info.ID && was.Seq > s.info.Last {
			s.reused, p.progress.wrong = max(s.reused, was.Seq), true
		}
	}
}

// knownCommitted returns how far the stream holds nothing that a partition lacks.
func (m *Machine) knownCommitted(p *partition) keyspace.Progress {
	done := m.stream.consumed
	if list := &p.pending.received; len(list.items) > 0 {
		done.Seq = min(done.Seq, list.first-1)
	}
	return done
}

// progressToReport returns what a head read tells Redis of requests, and the stream whose
// progress that replaces, if it is not merely to raise it.
func (m *Machine) progressToReport(p *partition) (done keyspace.Progress, replaces *uint64) {
	s, head := &m.stream, &p.progress
	if s.down != nil || s.doubted {
		return keyspace.Progress{}, nil
	}
	// Replacing before catching up would take progress from those who could use it.
	if (head.wrong && s.consumed.Seq >= s.info.Last) || (head.otherSince != 0 && head.otherSince < s.caughtUp) {
		replaces, head.wrong, head.otherSince = new(head.reported.Stream), false, 0
	}
	return m.knownCommitted(p), replaces
}

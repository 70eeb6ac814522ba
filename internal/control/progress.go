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

// following is how far the instance has accounted for the stream. A message is
// accounted for once it is a debt, or needs none.
type following struct {
	seen run
	// newest is the highest message in seen, and latest the latest time of any.
	newest sighting
	latest int64

	// consumed and anchor are seen and newest as of when they were last beyond
	// doubt. While doubted is set they stand still, until the anchor has been
	// read again and found to be the same message.
	consumed keyspace.Progress
	anchor   sighting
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

type sighting struct {
	seq  uint64
	time int64
}

// progress is what a partition's head says about requests.
type progress struct {
	// done is from the last head that the instance caught up to, so the events of
	// the requests that it covers are applied. told is from any reply.
	done, told keyspace.Progress
	// beforeCheck is done as it was when the stream's check began.
	beforeCheck keyspace.Progress
	// otherSince is the serial at which the head was first seen to follow another stream.
	otherSince uint64
	// wrong is set if it claims sequences that the stream has used again.
	wrong bool
	// awaited is the time that the covered debts wait to see in the stream, or zero.
	awaited int64
}

func (f *following) doubt() { f.doubted = f.anchor.seq > 0 }

// A reconnect is when a rewind happens.
func (f *following) noteLink(link uint64) {
	if link > f.link {
		f.link, f.unanchored = link, f.unanchored || (f.doubted && f.newest != f.anchor)
		f.doubt()
	}
}

// trust ends the doubt, unless there was another reconnect since the check.
func (s *stream) trust() {
	s.doubted = s.doubted && s.link > s.info.Link
	s.sight(sighting{})
}

func (f *following) sight(s sighting) {
	if f.latest = max(f.latest, s.time); s.seq > f.newest.seq {
		f.newest = s
	}
	if !f.doubted {
		f.consumed.Seq, f.consumed.Time, f.anchor = f.seen.through, f.latest, f.newest
	}
}

// covers reports whether progress accounts for the messages from first up to last.
func (f *following) covers(done keyspace.Progress, first uint64, last sighting) bool {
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
func (f *following) coversGone(done keyspace.Progress, first, last uint64) bool {
	return done.Stream == f.consumed.Stream && last <= done.Seq && (first > f.reused || (!f.timeless && done.Time > f.before.Time))
}

// follow starts over on the stream that the last check found. Debts lose their
// places in it, and are committed whatever a head says.
func (m *Machine) follow(rewound bool) {
	s := &m.stream
	old := s.following
	s.following = following{consumed: keyspace.Progress{Stream: s.info.ID}, before: old.consumed, link: old.link}
	if rewound {
		s.reused, s.timeless = max(old.reused, old.newest.seq), old.timeless
	}
	for _, p := range m.parts {
		if rewound {
			s.reused, p.progress.wrong = max(s.reused, p.progress.told.Seq), true
		}
		if old.consumed.Stream != 0 {
			p.lease.unprovenAt = m.now
		}
		m.unplace(p, orphan, func(*debt) bool { return true })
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
func (m *Machine) skipThrough(msg sighting) bool {
	s := &m.stream
	if first := s.seen.through + 1; !s.covers(s.before, first, msg) {
		for _, p := range m.parts {
			if !s.covers(p.progress.done, first, msg) {
				return false
			}
		}
	}
	s.seen.skip(msg.seq)
	s.sight(msg)
	return true
}

// takeRequest applies a request. Until it is committed, L2 is not trusted for what it names.
func (m *Machine) takeRequest(msg Message) {
	s, at, own := &m.stream, sighting{msg.Seq, msg.Time}, m.hearBack(msg)
	for _, p := range m.parts {
		c := split.In(msg.Request, p.index, len(m.parts))
		if c.Empty() || s.covers(p.progress.done, msg.Seq, at) {
			continue
		}
		if !own {
			m.emit(Strike{Partition: p.index, Change: c})
		}
		switch told := p.progress.told; {
		case s.covers(told, msg.Seq, at):
		case msg.Seq > told.Seq:
			m.record(&p.ledger.heard, debt{Change: c, kind: request, first: msg.Seq, last: msg.Seq, time: msg.Time})
		default: // The script would skip it, and reads would take it for committed.
			m.record(&p.ledger.heard, debt{Change: c, kind: unconditional, first: 1, last: unplaced, time: msg.Time})
			p.progress.wrong = p.progress.wrong || told.Stream == s.consumed.Stream
		}
	}
}

// takeUnplaced is takeRequest for one that no progress can speak for. There may
// be no chance to read it again.
func (m *Machine) takeUnplaced(request coherence.Change, as debtKind) {
	for _, p := range m.parts {
		if c := split.In(request, p.index, len(m.parts)); !c.Empty() {
			m.emit(Strike{Partition: p.index, Change: c})
			m.record(&p.ledger.heard, debt{Change: c, kind: as, first: 1, last: unplaced})
		}
	}
}

// lose gives up on messages that are gone unread. L1 is kept but not served
// until another instance vouches for them. If none does, both tiers are cleared.
func (m *Machine) lose(first, last uint64) {
	s, lost := &m.stream, false
	if first > last {
		return
	}
	for _, p := range m.parts {
		if !s.coversGone(p.progress.done, first, last) {
			p.lease.unprovenAt, lost = m.now, true
			m.record(&p.ledger.heard, debt{Change: everything, kind: hole, first: first, last: last})
		}
	}
	if lost {
		m.warn("stream messages are gone unread", slog.Uint64("first", first), slog.Uint64("last", last))
	}
	if s.seen.add(first); first < last {
		s.seen.skip(last)
	}
	s.sight(sighting{})
}

// progressTold settles the requests that a reply of the current epoch covers.
func (m *Machine) progressTold(p *partition, done keyspace.Progress) {
	s := &m.stream
	p.progress.told, p.progress.awaited = done, 0
	m.forgive(&p.ledger.heard, func(d *debt) bool {
		if d.kind == request && s.covers(done, d.first, sighting{d.last, d.time}) {
			d.kind, d.time, d.since = covered, done.Time, m.now
		}
		if d.kind == covered && d.time > s.consumed.Time {
			p.progress.awaited = max(p.progress.awaited, d.time)
		}
		return d.kind == covered && d.time <= s.consumed.Time
	})
	// The script would skip these, and reads would take them for committed.
	if m.unplace(p, unconditional, func(d *debt) bool { return d.kind == request && d.last <= done.Seq }) && done.Stream == s.consumed.Stream {
		p.progress.wrong = true
	}
}

// progressInHead is progressTold for a head that the instance has caught up to.
// Only that may lift a hole, whose requests the instance knows by their events alone.
func (m *Machine) progressInHead(p *partition, done keyspace.Progress) {
	p.progress.done = done
	m.forgive(&p.ledger.heard, func(d *debt) bool {
		return d.kind != request && d.kind != covered && m.stream.coversGone(done, d.first, d.last)
	})
	m.progressTold(p, done)
	m.compareStreams(p)
	m.reviewDebts(p)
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
		m.record(&p.ledger.heard, debt{Change: everything, kind: hole, first: first, last: last})
	}
}

// compareStreams notices a head that follows another stream. Streams have no
// order, so only a check made afterwards shows that the head's is the outdated one.
func (m *Machine) compareStreams(p *partition) {
	switch id := m.stream.consumed.Stream; {
	case id == 0 || p.history.epoch == 0 || p.progress.told.Stream == id:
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

// vouchable returns how far the stream holds nothing that a partition lacks.
func (m *Machine) vouchable(p *partition) keyspace.Progress {
	done := m.stream.consumed
	if book := &p.ledger.heard; len(book.debts) > 0 {
		done.Seq = min(done.Seq, book.first-1)
	}
	return done
}

// vouch returns what a head read tells Redis of requests, and the stream whose
// progress that replaces, if it is not merely to raise it.
func (m *Machine) vouch(p *partition) (done keyspace.Progress, replaces *uint64) {
	s, head := &m.stream, &p.progress
	if s.down != nil || s.doubted {
		return keyspace.Progress{}, nil
	}
	// Replacing before catching up would take progress from those who could use it.
	if (head.wrong && s.consumed.Seq >= s.info.Last) || (head.otherSince != 0 && head.otherSince < s.caughtUp) {
		replaces, head.wrong, head.otherSince = new(head.told.Stream), false, 0
	}
	return m.vouchable(p), replaces
}

package control

import (
	"log/slog"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
)

const (
	// MaxReplay is the most messages worth reading to close a gap.
	MaxReplay = 100_000
	// maxWindow is how many are read at once.
	maxWindow = 256
	// maxHalvings leaves a window of one.
	maxHalvings = 8
	// liveWait is how long a quiet feed gets before the stream is read instead.
	liveWait = 5 * time.Millisecond
)

// stream keeps the instance caught up with the stream. That is the half of the
// lease that covers requests. A check asks for the stream's end, makes sure that
// it is still the same stream, and reads what did not come live.
type stream struct {
	rounds
	phase streamPhase
	// until is when the phase has lasted long enough.
	until coherence.Instant
	// reached is a sequence that the stream had reached when the check began.
	reached uint64
	// slow is set once the check has taken longer than the time between renewals.
	slow bool
	// window is how many messages the last read asked for, or zero.
	window int
	info   StreamInfo
	// A read that times out brings nothing, and messages may be large. So a failure
	// narrows the window by some halvings, and a prompt read, begun at readAt, widens it.
	halvings int
	readAt   coherence.Instant

	// down is why the last check failed. cut is also set while NATS is slow.
	down, refusal error
	cut           bool
	// checkedAt is when the last prompt check that was caught up to began, and
	// caughtUp is the serial of the last one, prompt or not.
	checkedAt coherence.Instant
	caughtUp  uint64

	streamProgress
}

type streamPhase uint8

const (
	waiting streamPhase = iota
	checking
	// pausing follows a check that found the stream shorter than it has been. That
	// may be the answer of a leader that was just replaced.
	pausing
	verifying
	awaitingFeed
	reading
)

func (m *Machine) advanceStream() {
	s := &m.stream
	switch s.phase {
	case checking:
		if !s.slow && m.due(s.until) {
			if m.now.Sub(s.until) > m.cfg.Interval() { // The process was paused.
				s.until = m.now.Add(m.cfg.Interval())
				m.due(s.until)
			} else {
				s.slow, s.cut, m.changed = true, true, true
			}
		}
	case pausing:
		if m.due(s.until) {
			s.phase = waiting
		}
	case awaitingFeed:
		m.catchUpStream()
	}
	if s.phase != waiting || (m.stage == attaching && s.wanted <= s.began) || !m.begin(&s.rounds, m.pace(m.markers.needed)) {
		return
	}
	if m.now.Sub(s.checkedAt) > m.cfg.MaxStaleness {
		s.doubt()
	}
	s.phase, s.until, s.slow, s.window, s.reached = checking, m.now.Add(m.cfg.Interval()), false, 0, s.newest.seq
	m.noteHeadsBeforeCheck()
	m.emit(CheckStream{Timeout: m.checkTimeout()})
}

// checkTimeout leaves the first check time to make a replicated stream.
func (m *Machine) checkTimeout() time.Duration {
	if m.stream.finished == 0 {
		return 5 * m.cfg.Timeout
	}
	return m.cfg.Timeout
}

func (in StreamChecked) step(m *Machine) {
	s := &m.stream
	if in.Err == nil || Refuses(in.Err) {
		m.refuse(&s.refusal, in.Err)
	}
	if in.Err != nil {
		m.checkFailed(in.Err, m.checkTimeout())
		return
	}
	m.natsTrip.add(m.now.Sub(s.askedAt))
	s.info, s.phase, s.until, m.changed = in.StreamInfo, awaitingFeed, m.now.Add(liveWait), true
	s.cut = s.cut && s.slow
	s.noteLink(in.Link)
	switch shrunk := in.Last < s.reached; {
	case s.consumed.Stream == 0:
		m.restartStream(false)
	case in.ID != s.consumed.Stream:
		m.restartStream(false)
		m.warn("the stream was made anew, or its creation time changed")
	case shrunk && !s.repeated:
		m.repeat(&s.rounds)
		s.doubt()
		s.phase, s.until = pausing, m.now.Add(m.cfg.Interval()/2)
		return
	case shrunk:
		m.rewound(false)
	case s.unanchored:
		m.restartStream(true)
	case s.anchor.seq < max(in.First, 1):
		s.trust()
	case s.doubted || (in.Last == s.anchor.seq && in.LastTime != s.anchor.time):
		s.doubt()
		s.phase = verifying
		m.emit(ReadMessages{Seqs: []uint64{s.anchor.seq}})
	}
	m.compareHeadsWithEnd()
}

func (in MessagesRead) step(m *Machine) {
	s := &m.stream
	switch {
	case s.phase != reading:
	case in.Err != nil:
		s.halvings = min(s.halvings+3, maxHalvings)
	case m.now.Sub(s.readAt) < m.cfg.Timeout/4:
		s.halvings = max(s.halvings-1, 0)
	}
	if in.Err != nil {
		m.checkFailed(in.Err, m.cfg.Timeout)
		return
	}
	if m.abandonCheck() {
		return
	}
	verified := s.phase == verifying
	s.phase = awaitingFeed
	if verified {
		if stored := in.Messages[0].Time; stored == s.anchor.time || (stored == 0 && s.anchor.seq <= s.info.Last) {
			s.trust()
		} else {
			m.rewound(stored != 0 && stored <= s.consumed.Time)
		}
		return
	}
	gone := 0
	for _, msg := range in.Messages {
		switch {
		case s.seen.has(msg.Seq):
		case msg.Time == 0:
			gone++
			m.markLost(msg.Seq, msg.Seq)
		case !m.skipThrough(seqTime{msg.Seq, msg.Time}):
			m.take(msg)
		}
	}
	if gone > 1 { // Most likely a purge. Asking is quicker than reading on.
		s.phase = waiting
		m.want(&s.rounds)
	}
}

// abandonCheck begins the check again if there was a reconnect since its answer,
// which may be about messages that are lost now.
func (m *Machine) abandonCheck() bool {
	s := &m.stream
	if s.link > s.info.Link {
		s.phase = waiting
		m.want(&s.rounds)
	}
	return s.phase == waiting
}

func (m *Machine) rewound(clockWentBack bool) {
	m.restartStream(true)
	m.stream.timeless = m.stream.timeless || clockWentBack
	m.warn("the stream has lost its latest messages, and uses their sequences again", slog.Uint64("last", m.stream.info.Last))
}

// catchUpStream takes the next step towards the end that the check found.
func (m *Machine) catchUpStream() {
	s := &m.stream
	if m.abandonCheck() {
		return
	}
	for _, p := range m.parts {
		if p.renewal.finished == 0 {
			return // The heads say where to start.
		}
	}
	if s.seen.through < s.info.Last && s.info.LastTime != 0 {
		m.skipThrough(seqTime{s.info.Last, s.info.LastTime})
	}
	if s.seen.through < s.info.Last && s.window == 0 && !m.due(s.until) {
		return
	}
	// The newest message that progress claims comes first. If it is covered, all
	// before it are. If not, the stream was rewound, and it had to be read anyway.
	widest := maxWindow >> s.halvings
	s.window = min(max(16*s.window, 1), widest)
	seqs := s.seen.missing(s.info.First, min(m.claimed(), s.info.Last), s.window)
	if len(seqs) == 0 {
		m.markLost(s.seen.through+1, min(max(s.info.First, 1)-1, s.info.Last))
		if s.info.Last > s.seen.through+MaxReplay {
			m.markLost(s.seen.through+1, s.info.Last)
		}
		seqs = s.seen.missing(1, min(s.info.Last, s.seen.through+uint64(widest)), widest)
	}
	if len(seqs) > 0 {
		s.phase, s.readAt = reading, m.now
		m.emit(ReadMessages{Seqs: seqs})
		return
	}
	s.phase, s.down, s.caughtUp, s.halvings = waiting, nil, s.began, 0
	if !s.slow {
		s.checkedAt = s.askedAt
	}
	m.finish(&s.rounds)
	m.forgetHandedOver(s.began)
	for _, p := range m.parts {
		if p.progress.otherSince != 0 && p.down == nil {
			m.want(&p.renewal.rounds)
		}
	}
}

// checkFailed records that NATS is down, perhaps for senders too.
func (m *Machine) checkFailed(err error, timeout time.Duration) {
	s := &m.stream
	s.phase = waiting
	s.doubt()
	if m.paused(&s.rounds, timeout) && m.repeat(&s.rounds) {
		return
	}
	s.down, s.cut = err, true
	m.interrupt()
	m.finish(&s.rounds)
}

func (m *Machine) interrupt() {
	for _, p := range m.parts {
		p.lease.interrupted = true
	}
}

// end returns a point that the stream has reached.
func (s *stream) end() keyspace.Progress {
	return keyspace.Progress{Stream: s.consumed.Stream, Seq: max(s.info.Last, s.newest.seq), Time: max(s.info.LastTime, s.latest)}
}

package control

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/knell/knell/bus"
)

func (in Delivered) step(m *Machine) {
	s := &m.stream
	if m.stage == closed {
		return
	}
	// The subscription may work while the stream's state cannot be had. A request holds all the same.
	if s.consumed.Stream == 0 {
		if m.stage == running {
			m.takeUnsequenced(in.Request, unconditional)
		}
		return
	}
	s.noteLink(in.Link)
	// A gap may hide a rewind, and a later time under a known sequence is one.
	reused := s.seen.has(in.Seq) && (in.Time > s.latest || (s.doubted && in.Time > s.consumed.Time))
	if reused || in.Seq > s.seen.highest()+1 {
		s.doubt()
		m.want(&s.rounds)
	} else if s.doubted && s.phase == waiting {
		m.want(&s.rounds)
	}
	before := s.seen.through
	// One that may be from before a rewind has a sequence that counts for nothing.
	switch {
	case !reused && in.Time > s.before.Time && in.Link == s.link:
		m.take(in.Message)
	case in.Event != nil:
		m.takeEvent(in.Event, 0)
	// These may be in the stream as it is now. Instances would queue each other's copies again.
	case reused || (s.timeless && in.Link == s.link):
		m.takeUnsequenced(in.Request, unconditional)
	default:
		m.takeUnsequenced(in.Request, lostRequest)
	}
	if s.phase == awaitingFeed && s.seen.through > before {
		s.until = m.now.Add(liveWait)
	}
}

// take acts on a message, however it arrived.
func (m *Machine) take(msg Message) {
	if msg.Event != nil && msg.Event.Partition >= len(m.parts) {
		msg.Event, msg.Err = nil, fmt.Errorf("event: no partition %d", msg.Event.Partition)
	}
	// An event counts even under a known sequence: it may be from a stream made anew.
	if msg.Event != nil {
		m.takeEvent(msg.Event, msg.Seq)
	}
	if m.stream.seen.has(msg.Seq) {
		return
	}
	if msg.Err != nil {
		m.malformed(msg)
	}
	if !msg.Request.Empty() {
		m.counts.Requests++
		m.takeRequest(msg)
		m.emit(Arrived{Origin: Origin{Trace: msg.Trace}, Change: msg.Request, Request: true})
	}
	m.stream.seen.add(msg.Seq)
	m.stream.noteSeen(seqTime{msg.Seq, msg.Time})
}

func (m *Machine) takeEvent(e *bus.Event, streamSeq uint64) {
	switch {
	case e.Marker != "":
		m.heardMarker(e.Marker)
	case e.Partition >= len(m.parts):
	case e.Retired != 0:
		m.retire(m.parts[e.Partition], e.Retired)
	default:
		p := m.parts[e.Partition]
		if m.receive(p, e, streamSeq) {
			m.counts.Events++
		}
		p.outbox.hear(e.Position)
	}
}

func (m *Machine) malformed(msg Message) {
	m.counts.Malformed++
	attrs := []slog.Attr{slog.Uint64("stream_seq", msg.Seq), slog.Any("error", msg.Err)}
	if !errors.Is(msg.Err, bus.ErrFormat) {
		m.warn("malformed message", attrs...)
		return
	}
	for _, p := range m.parts {
		m.emit(InvalidateL1{Partition: p.index, Change: everything})
	}
	m.counts.Drops++
	m.warn("message in a newer format; dropping L1", attrs...)
}

// Package streammodel is a JetStream stream in memory, for simulations. It has
// no goroutines and no clock of its own. Its tests hold it to a real server.
package streammodel

import (
	"bytes"
	"slices"
	"time"
)

const duplicateWindow = 2 * time.Minute

// Message is a stored message. Readers share its Data, and must not change it.
type Message struct {
	Seq     uint64
	Time    time.Time
	Subject string
	Data    []byte
}

// Info is what StreamInfo says. First and Last are zero until the first message,
// and First is Last+1 after a purge, which leaves Last and LastTime as they were.
type Info struct {
	Created     time.Time
	First, Last uint64
	LastTime    time.Time
}

// Stream has limits retention, and discards its oldest messages. It is not safe
// for concurrent use.
type Stream struct {
	now     func() time.Time
	maxMsgs int
	created time.Time

	messages []Message
	// gone is the last message that was discarded or purged.
	gone Message

	// ids outlive their messages. byAge lists them, the oldest first.
	ids   map[string]Message
	byAge []string
}

// New returns an empty stream that keeps maxMsgs messages, or all if that is
// not positive.
func New(now func() time.Time, maxMsgs int) *Stream {
	return &Stream{now: now, maxMsgs: maxMsgs, created: now(), ids: map[string]Message{}}
}

// Publish stores a message, unless one with the same msgID was stored in the
// last two minutes: then it returns that one. An empty msgID matches nothing.
func (s *Stream) Publish(subject string, data []byte, msgID string) (m Message, duplicate bool) {
	now := s.now()
	for len(s.byAge) > 0 && now.Sub(s.ids[s.byAge[0]].Time) >= duplicateWindow {
		delete(s.ids, s.byAge[0])
		s.byAge = s.byAge[1:]
	}
	if first, ok := s.ids[msgID]; ok {
		return first, true
	}
	m = Message{Seq: s.last().Seq + 1, Time: now, Subject: subject, Data: bytes.Clone(data)}
	s.messages = append(s.messages, m)
	if s.maxMsgs > 0 && len(s.messages) > s.maxMsgs {
		s.gone, s.messages = s.messages[0], s.messages[1:]
	}
	if msgID != "" {
		s.ids[msgID], s.byAge = m, append(s.byAge, msgID)
	}
	return m, false
}

func (s *Stream) last() Message {
	if len(s.messages) == 0 {
		return s.gone
	}
	return s.messages[len(s.messages)-1]
}

// Info returns the stream's state.
func (s *Stream) Info() Info {
	last := s.last()
	if last.Seq == 0 {
		return Info{Created: s.created}
	}
	return Info{Created: s.created, First: s.gone.Seq + 1, Last: last.Seq, LastTime: last.Time}
}

// Get returns a message, if the stream holds it.
func (s *Stream) Get(seq uint64) (Message, bool) {
	if seq <= s.gone.Seq || seq > s.last().Seq {
		return Message{}, false
	}
	return s.messages[seq-s.gone.Seq-1], true
}

// Purge removes every message. Their ids still count as duplicates.
func (s *Stream) Purge() { s.gone, s.messages = s.last(), nil }

// Rewind is a restart that lost the last n messages, or all that the stream
// holds if those are fewer. Their sequences are used again. A server rebuilds
// its ids from the messages that it finds, so all others are forgotten.
func (s *Stream) Rewind(n int) {
	s.messages = s.messages[:max(len(s.messages)-n, 0)]
	s.byAge = slices.DeleteFunc(s.byAge, func(id string) bool {
		_, held := s.Get(s.ids[id].Seq)
		if !held {
			delete(s.ids, id)
		}
		return !held
	})
}

// ChangeCreated gives the same messages a later creation time, as NATS 2.10 and
// 2.12 do after an edit and a restart.
func (s *Stream) ChangeCreated() {
	if now := s.now(); now.After(s.created) {
		s.created = now
	} else {
		s.created = s.created.Add(time.Nanosecond)
	}
}

// ID tells a message from another that a rewind gave the same sequence.
type ID struct {
	seq  uint64
	time int64
}

// ID returns the message's identity.
func (m Message) ID() ID { return ID{m.Seq, m.Time.UnixNano()} }

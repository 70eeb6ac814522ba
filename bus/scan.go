package bus

import (
	"bytes"
	"strconv"
)

// scan reads an event as knell writes it, several times as fast as encoding/json. It
// gives up at anything else: another order of fields, a space, an escape, or a byte beyond ASCII.
func scan(data []byte) (w wireEvent, ok bool) {
	s := scanner{rest: data}
	if s.skip(`{"partition":`) {
		w.Partition = int(s.number(31))
		s.need(`,"epoch":`)
		w.Epoch = s.text()
		s.need(`,"seq":`)
		w.Seq = s.number(64)
		s.need(`,"v":1`)
	} else {
		s.need(`{"v":1`)
	}
	w.V = 1
	w.Keys, w.Tags, w.Caches = s.texts(`,"keys":[`), s.texts(`,"tags":[`), s.texts(`,"caches":[`)
	w.All, w.Soft, w.Relayed = s.skip(`,"all":true`), s.skip(`,"soft":true`), s.skip(`,"relayed":true`)
	if s.skip(`,"ack":`) {
		w.Ack = s.text()
	}
	if s.skip(`,"sent":`) {
		w.Sent = int64(s.number(63))
	}
	if s.skip(`,"trace":`) {
		w.Trace = s.text()
	}
	s.need("}")
	return w, !s.bad && len(s.rest) == 0
}

type scanner struct {
	rest []byte
	bad  bool
}

func (s *scanner) skip(text string) (found bool) {
	if found = len(s.rest) >= len(text) && string(s.rest[:len(text)]) == text; found {
		s.rest = s.rest[len(text):]
	}
	return found
}

func (s *scanner) need(text string) { s.bad = !s.skip(text) || s.bad }

func (s *scanner) number(bits int) uint64 {
	end := max(bytes.IndexAny(s.rest, ",}"), 0)
	n, err := strconv.ParseUint(string(s.rest[:end]), 10, bits)
	s.bad, s.rest = s.bad || err != nil || (end > 1 && s.rest[0] == '0'), s.rest[end:]
	return n
}

func (s *scanner) text() string {
	s.need(`"`)
	end := 0
	for end < len(s.rest) && ' ' <= s.rest[end] && s.rest[end] <= '~' && s.rest[end] != '"' && s.rest[end] != '\\' {
		end++
	}
	text := string(s.rest[:end])
	s.rest = s.rest[end:]
	s.need(`"`)
	return text
}

// texts returns nil for a list that is left out.
func (s *scanner) texts(opening string) (list []string) {
	if !s.skip(opening) {
		return nil
	}
	for more := true; more && !s.bad; more = s.skip(",") {
		list = append(list, s.text())
	}
	s.need("]")
	return list
}

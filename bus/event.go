package bus

import (
	"encoding/json"
	"fmt"
	"strconv"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

// Event is a message on the event subject: a committed invalidation, unless
// Retired or Marker is set.
type Event struct {
	coherence.Position
	coherence.Change
	// Relayed marks a copy of an event from another epoch. It is never relayed
	// again, or two primaries would pass it back and forth.
	Relayed bool
	// Ack names an instance that waits to hear that this was applied.
	Ack string
	// Sent is the sender's wall clock, for metrics alone.
	Sent time.Time
	// Trace is a W3C traceparent.
	Trace string

	// Retired announces that the event's epoch has replaced this one.
	Retired coherence.Epoch
	// Marker names the instance that published a marker.
	Marker string
}

type wireEvent struct {
	Partition int    `json:"partition,omitempty"`
	Epoch     string `json:"epoch,omitempty"`
	Seq       uint64 `json:"seq,omitempty"`
	V         int    `json:"v"`
	coherence.Change
	Relayed bool   `json:"relayed,omitempty"`
	Ack     string `json:"ack,omitempty"`
	Sent    int64  `json:"sent,omitempty"`
	Trace   string `json:"trace,omitempty"`
	Retired string `json:"retired,omitempty"`
	Marker  string `json:"marker,omitempty"`
}

// Payload encodes all of an event but its position, which Redis has yet to
// give. This is what the log stores.
func (e *Event) Payload() []byte {
	w := wireEvent{V: format, Change: e.Change, Relayed: e.Relayed, Ack: e.Ack, Trace: e.Trace, Marker: e.Marker}
	if !e.Sent.IsZero() {
		w.Sent = e.Sent.UnixMicro()
	}
	if e.Retired != 0 {
		w.Retired = e.Retired.String()
	}
	return marshal(w)
}

// EncodeEvent joins a position and a payload into a message.
func EncodeEvent(pos coherence.Position, payload []byte) []byte {
	b := append(make([]byte, 0, 80+len(payload)), `{"partition":`...)
	b = append(strconv.AppendInt(b, int64(pos.Partition), 10), `,"epoch":"`...)
	b = append(append(b, pos.Epoch.String()...), `","seq":`...)
	b = append(strconv.AppendUint(b, pos.Seq, 10), ',')
	return append(b, payload[min(1, len(payload)):]...)
}

// ParsePayload is the inverse of [Event.Payload].
func ParsePayload(payload []byte) (Event, error) {
	e, _, err := parse(payload)
	return e, err
}

// ParseEvent reads a message from the event subject. Fields that it does not
// know are ignored; a change of meaning comes with a new format, for which the
// error is [ErrFormat].
func ParseEvent(data []byte) (Event, error) {
	e, w, err := parse(data)
	if err != nil || e.Marker != "" {
		return e, err
	}
	e.Partition, e.Seq = w.Partition, w.Seq
	if e.Epoch, err = coherence.ParseEpoch(w.Epoch); err == nil && w.Retired != "" {
		e.Retired, err = coherence.ParseEpoch(w.Retired)
	}
	switch {
	case err != nil:
		return Event{}, fmt.Errorf("event: %w", err)
	case e.Epoch == 0 || e.Partition < 0 || e.Seq > coherence.MaxSeq || (e.Seq == 0 && e.Retired == 0):
		return Event{}, fmt.Errorf("event: no such position: partition %d, epoch %v, seq %d", e.Partition, e.Epoch, e.Seq)
	}
	return e, nil
}

func parse(data []byte) (Event, wireEvent, error) {
	w, err := decode(data)
	switch {
	case w.V > format:
		err = fmt.Errorf("%w %d; this version reads %d", ErrFormat, w.V, format)
	case err == nil && w.V < 1:
		err = fmt.Errorf("no format version in %.40q", data)
	case err == nil && w.Empty() && w.Marker == "" && w.Retired == "":
		err = fmt.Errorf("nothing is named in %.40q", data)
	case err == nil && (!isName(w.Ack) || !isName(w.Marker)):
		err = fmt.Errorf("bad instance name in %.40q", data)
	case err == nil:
		err = w.Validate()
	}
	if err != nil {
		return Event{}, w, fmt.Errorf("event: %w", err)
	}
	e := Event{Change: w.Change, Relayed: w.Relayed, Ack: w.Ack, Trace: w.Trace, Marker: w.Marker}
	if w.Sent != 0 {
		e.Sent = time.UnixMicro(w.Sent)
	}
	return e, w, nil
}

func decode(data []byte) (wireEvent, error) {
	if w, ok := scan(data); ok {
		return w, nil
	}
	// A field of the wrong type does not stop the others from being read.
	var w wireEvent
	err := json.Unmarshal(data, &w)
	return w, err
}

// isName reports whether s is empty or safe to put in a subject.
func isName(s string) bool { return s == "" || limits.CheckNamespace(s) == nil }

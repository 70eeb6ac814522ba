package events

import (
	"fmt"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/streams"
)

// ParseID reads an event's id, which is its cursor in the stream.
func ParseID(id string) (p streams.Cursor, err error) {
	if _, err := fmt.Sscanf(id, "%x-%d", &p.Stream, &p.Seq); err != nil || p.String() != id {
		return p, limits.Invalidf("Last-Event-ID %.60q: it is not the id of an event", id)
	}
	return p, nil
}

// frame is a server-sent event, encoded once for all its readers.
type frame struct {
	at streams.Cursor
	// text is nil for a message that is of no concern to readers.
	text []byte
	// reset is set if at does not follow from earlier cursors.
	reset bool
}

func newFrame(at streams.Cursor, e api.Event) frame {
	e.ID = at.String()
	// JSON has no raw line breaks, so no key can end the frame.
	return frame{at: at, text: fmt.Appendf(nil, "id: %s\nevent: %s\ndata: %s\n\n", e.ID, e.Type, api.Marshal(e))}
}

const (
	missedSlow    = "slow"
	missedExpired = "expired"
	missedReset   = "reset"
)

var missedDetails = map[string]string{
	missedSlow:    "this reader fell too far behind",
	missedExpired: "the stream no longer holds them",
	missedReset:   "the stream was made again, or lost its latest messages",
}

// missedFrame stands for the messages after one cursor, up to another.
func missedFrame(reason string, after, through streams.Cursor) frame {
	if !after.Reaches(through) {
		reason = missedReset
	}
	missed := &api.Missed{Reason: reason, After: after.String()}
	if reason != missedReset {
		missed.Count = through.Seq - after.Seq
	}
	f := newFrame(through, api.Event{Type: api.EventMissed, Missed: missed, Detail: missedDetails[reason]})
	f.reset = reason == missedReset
	return f
}

func messageFrame(ns bus.Subjects, m streams.Message) frame {
	at, data := m.At, m.Data
	out := api.Event{Time: m.Stored.UTC()}
	var change coherence.Change
	var err error
	switch m.Subject {
	case ns.Requests():
		out.Type = api.EventRequest
		if change, err = bus.ParseRequest(data); len(data) > bus.MaxRequestBytes && !change.Empty() {
			change = coherence.Change{All: true} // Readers bound the size of an event.
		}
	case ns.Events():
		var e bus.Event
		if e, err = bus.ParseEvent(data); err != nil {
			break
		}
		if e.Marker != "" {
			return frame{at: at}
		}
		if out.Type, change = api.EventInvalidation, e.Change; e.Retired != 0 {
			out.Type = api.EventEpoch
		}
		out.Position = &api.Position{Partition: e.Partition, Epoch: e.Epoch.String(), Seq: e.Seq}
	default:
		return frame{at: at}
	}
	if err != nil {
		out.Type, out.Detail = api.EventMalformed, err.Error()
	}
	out.Keys, out.Tags, out.Caches, out.All, out.Soft = change.Keys, change.Tags, change.Caches, change.All, change.Soft
	return newFrame(at, out)
}

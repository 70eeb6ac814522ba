package control

import (
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/split"
)

const (
	// maxPageBytes is the most that one call publishes, and minPageBytes what failures narrow that to.
	maxPageBytes = 1 << 20
	minPageBytes = maxPageBytes >> maxHalvings
)

// pager sizes the pages in which a backlog is published. All of it under one
// timeout would fail for ever on a slow link.
type pager struct {
	halvings int
	sentAt   coherence.Instant
}

func (g *pager) pageBytes() int { return maxPageBytes >> g.halvings }

// tooLarge reports whether something that cannot be split is too large even to try.
func (g *pager) tooLarge(size int) bool { return g.halvings == maxHalvings && size > minPageBytes }

// answered narrows the page after a timeout, and widens it after a prompt success.
func (g *pager) answered(now coherence.Instant, timeout time.Duration, err error) {
	if took := now.Sub(g.sentAt); err != nil && took > timeout/2 {
		g.halvings = min(g.halvings+2, maxHalvings)
	} else if err == nil && took < timeout/4 {
		g.halvings = max(g.halvings-1, 0)
	}
}

// fits reports whether the stream takes a message with that much data.
func (s *stream) fits(data []byte) bool { return s.info.MaxData == 0 || len(data) <= s.info.MaxData }

// fitRequests splits requests until the stream takes each, or else returns a clear.
func (s *stream) fitRequests(requests []coherence.Change) (fitting []coherence.Change, data [][]byte) {
	for len(requests) > 0 {
		c := requests[0]
		switch encoded := bus.EncodeRequest(c); {
		case s.fits(encoded):
			fitting, data, requests = append(fitting, c), append(data, encoded), requests[1:]
		case c.Len() > 1:
			first, second := split.Halves(c)
			requests = append([]coherence.Change{first, second}, requests[1:]...)
		default:
			return []coherence.Change{everything}, [][]byte{bus.EncodeRequest(everything)}
		}
	}
	return fitting, data
}

// asClear stands in for an event that cannot be published. An event has one
// position, so it cannot be split. Those who have it from the log ignore this.
func asClear(pos coherence.Position, payload []byte) []byte {
	e, _ := bus.ParsePayload(payload) // One that cannot be read is a clear too.
	return bus.EncodeEvent(pos, (&bus.Event{Change: everything, Relayed: e.Relayed, Ack: e.Ack}).Payload())
}

func nameBytes(c coherence.Change) (n int) {
	for _, names := range [...][]string{c.Keys, c.Tags, c.Caches} {
		for _, name := range names {
			n += len(name) + len(`"",`)
		}
	}
	return n
}

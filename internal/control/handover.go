package control

import (
	"cmp"
	"errors"
	"slices"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/nameforms"
	"github.com/knell/knell/internal/split"
)

var errNoBus = errors.New("not configured")

// handOver queues pending invalidations in the stream as requests, while Redis is out of
// reach. The instance's own stay pending until a later check has read the stream, so
// that L2 is distrusted between the acknowledgement and hearing the request.
type handOver struct {
	// The first writes wait for the next publish, and the second for the items below goal.
	waiting, sending []*write
	goal             uint64
	pager
	// Items with serials below done are in the stream, and below trying on their way.
	done, trying uint64
	// acked are the publishes that no check has followed yet.
	acked []handedOver
	// unheard holds their requests by sequence, until they come back. An
	// acknowledgement alone does not show that the stream has kept one.
	unheard map[uint64]coherence.Change
	// requests are those on their way. outdated is set if the items before them must go again.
	requests []coherence.Change
	outdated bool
	// failedAt is the serial of the last failure. Only a caller or a later check tries again.
	failedAt uint64
}

type handedOver struct {
	below, ackedAt uint64
	seqs           []uint64
}

func (m *Machine) awaitHandOver(w *write, redisErr error) {
	if h := &m.handOver; len(h.waiting) == 0 || h.waiting[len(h.waiting)-1] != w {
		w.open++
		h.waiting = append(h.waiting, w)
	}
	w.redisErr = redisErr
}

// unsent returns a partition's pending invalidations that may be on neither server.
func (m *Machine) unsent(p *partition) []pendingChange {
	own, heard, done := p.pending.own.items, &p.pending.received, max(m.handOver.done, 1)
	first := len(own)
	for first > 0 && own[first-1].serial >= done {
		first--
	}
	if heard.lastLostRequest < done {
		return own[first:]
	}
	lost := slices.DeleteFunc(slices.Clone(heard.items), func(item pendingChange) bool { return item.kind != lostRequest || item.serial < done })
	return append(lost, own[first:]...)
}

func (m *Machine) advanceHandOver() {
	h := &m.handOver
	if err := m.stream.down; err != nil || !m.cfg.NATS {
		if !m.cfg.NATS {
			err = errNoBus
		}
		if m.endHandOver(&h.waiting, err); h.trying == 0 {
			m.endHandOver(&h.sending, err)
		}
		return
	}
	needed := func(p *partition) bool { return p.down != nil && len(m.unsent(p)) > 0 }
	if h.trying != 0 || (len(h.waiting)+len(h.sending) == 0 && (h.failedAt > m.stream.caughtUp || !slices.ContainsFunc(m.parts, needed))) {
		return
	}
	if len(h.sending) == 0 {
		h.sending, h.waiting, h.goal = h.waiting, nil, m.next()
	}
	changes, below := m.oldestUnsent()
	if len(changes) == 0 {
		m.endHandOver(&h.sending, nil)
		m.endHandOver(&h.waiting, nil)
		return
	}
	requests, encoded := m.stream.fitRequests(split.Chunks(changes...))
	var messages []Outgoing
	for _, data := range encoded {
		messages = append(messages, Outgoing{Subject: m.cfg.Subjects.Requests(), Data: data})
	}
	h.trying, h.requests, h.sentAt = below, requests, m.now
	m.emit(Publish{Purpose: ForHandOver, Messages: messages, Timeout: m.cfg.Timeout})
}

// oldestUnsent returns a page of items: all those with serials below one.
func (m *Machine) oldestUnsent() (changes []coherence.Change, below uint64) {
	var items []pendingChange
	for _, p := range m.parts {
		items = append(items, m.unsent(p)...)
	}
	slices.SortFunc(items, func(a, b pendingChange) int { return cmp.Compare(a.serial, b.serial) })
	size := 0
	for i, item := range items {
		if size += nameBytes(item.Change); i == 0 && m.handOver.tooLarge(size) {
			return []coherence.Change{everything}, m.next()
		} else if i > 0 && size > m.handOver.pageBytes() {
			return changes, item.serial
		}
		changes = append(changes, item.Change)
	}
	return changes, m.next()
}

func (m *Machine) handOverAnswered(in Published) {
	h := &m.handOver
	ended := in.Err != nil || h.trying >= h.goal
	if h.answered(m.now, m.cfg.Timeout, in.Err); in.Err != nil {
		h.failedAt = m.next()
		m.endHandOver(&h.waiting, in.Err) // Each would sit out a timeout of its own.
	} else if !h.outdated {
		h.done, h.acked = h.trying, append(h.acked, handedOver{h.trying, m.next(), in.Seqs})
		for i, seq := range in.Seqs {
			if !m.stream.seen.has(seq) {
				h.unheard[seq] = h.requests[i]
			}
		}
	}
	h.trying, h.requests, h.outdated = 0, nil, false
	if len(h.acked) > maxSpans { // An item may stay pending longer, and a request be applied twice.
		for _, old := range h.acked[:maxSpans/2] {
			for _, seq := range old.seqs {
				delete(h.unheard, seq)
			}
		}
		h.acked = slices.Delete(h.acked, 0, maxSpans/2)
	}
	if ended {
		m.endHandOver(&h.sending, in.Err)
	}
}

func (m *Machine) endHandOver(writes *[]*write, err error) {
	for _, w := range *writes {
		if err != nil {
			w.queueErr = err
		}
		m.release(w)
	}
	*writes = nil
}

// takeOwnRequest reports whether a message is the instance's own request, and so has
// been applied. After a rewind, another message may have its sequence.
func (m *Machine) takeOwnRequest(msg Message) bool {
	own, ok := m.handOver.unheard[msg.Seq]
	got, sent := msg.Request, own.Len()
	own = nameforms.Expand(own)
	if !ok || !sameChange(own, got) {
		return false
	}
	delete(m.handOver.unheard, msg.Seq)
	return !m.stream.doubted && own.Len() == sent // Other forms of its names are new here too.
}

// forgetHandedOver drops the items whose requests a check has since brought back.
func (m *Machine) forgetHandedOver(check uint64) {
	h, below := &m.handOver, uint64(0)
	for len(h.acked) > 0 && h.acked[0].ackedAt < check {
		if slices.ContainsFunc(h.acked[0].seqs, func(seq uint64) bool { return !h.unheard[seq].Empty() }) {
			m.handOverAgain()
			break
		}
		below, h.acked = h.acked[0].below, h.acked[1:]
	}
	for _, p := range m.parts {
		m.removePending(&p.pending.own, func(item *pendingChange) bool { return item.serial < below })
	}
}

// handOverAgain is for a stream that may have lost them.
func (m *Machine) handOverAgain() {
	h := &m.handOver
	h.done, h.acked, h.outdated = 0, nil, h.trying != 0
	clear(h.unheard)
}

func (in Published) step(m *Machine) {
	switch in.Purpose {
	case ForHandOver:
		m.handOverAnswered(in)
	case ForMarker:
		m.markerStored(in)
	default:
		m.republished(m.parts[in.Partition], in.Err)
	}
}

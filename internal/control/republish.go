package control

import (
	"fmt"
	"slices"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/split"
	"github.com/knell/knell/l2"
)

const (
	maxOwnEvents = 1024
	maxOwnBytes  = 1 << 20
	// republishPage is how many events are read from the log and published at once.
	republishPage = 1024
)

// outbox sees to it that the stream gets a partition's events, though their
// sender died or NATS was down. Readers without Redis depend on that.
type outbox struct {
	// heard holds the events of the current epoch that the stream is known to have.
	heard seqSet
	epoch coherence.Epoch
	// own are this instance's events until they are heard back, so that they can
	// be sent again even if Redis has gone. forgot is the highest that left unheard.
	own    []ownEvent
	bytes  int
	forgot uint64
	// announcements tell instances that may still be attached to an old primary.
	announcements []Outgoing

	// head is the last one that was read. Events up to horizon were committed by since.
	head, horizon uint64
	since         coherence.Instant
	// overdue is set if the log showed that one has been missing for long enough already.
	overdue bool
	// check is the serial after which a check must begin, since most of what seems
	// missing is in the stream and not yet read. It is zero until one is asked for.
	check uint64

	// busy is set while a call is in flight. It carries these, and covers the epoch up to through.
	busy      bool
	announced int
	sending   []coherence.Position
	through   coherence.Position
	pager
}

type ownEvent struct {
	coherence.Position
	change  coherence.Change
	payload []byte
	at      coherence.Instant
}

// post publishes a committed event without waiting. The log makes it durable.
func (m *Machine) post(p *partition, e ownEvent) {
	if m.cfg.NATS {
		m.emit(Post{Subject: m.cfg.Subjects.Events(), Data: bus.EncodeEvent(e.Position, e.payload)})
	}
	o := &p.outbox
	o.own, o.bytes = append(o.own, e), o.bytes+len(e.payload)
	for len(o.own) > maxOwnEvents || o.bytes > maxOwnBytes {
		if old := o.shift(); old.Epoch != o.epoch || !o.heard.has(old.Seq) {
			o.forgot = max(o.forgot, old.Seq)
		}
	}
}

func (o *outbox) shift() ownEvent {
	e := o.own[0]
	o.own[0], o.own, o.bytes = ownEvent{}, o.own[1:], o.bytes-len(e.payload)
	return e
}

func (o *outbox) hear(pos coherence.Position) {
	if pos.Epoch == o.epoch {
		o.heard.add(pos.Seq)
	} else if i := slices.IndexFunc(o.own, func(e ownEvent) bool { return e.Position == pos }); i >= 0 {
		o.bytes -= len(o.own[i].payload)
		o.own = slices.Delete(o.own, i, i+1)
	}
	o.prune()
}

func (o *outbox) prune() {
	for len(o.own) > 0 && o.wasHeard(o.own[0].Position) {
		o.shift()
	}
}

func (o *outbox) wasHeard(pos coherence.Position) bool {
	return pos.Epoch == o.epoch && o.heard.has(pos.Seq)
}

// restart moves to a new epoch, and returns what this instance committed in the
// old one and nobody has heard of.
func (o *outbox) restart(old, epoch coherence.Epoch) []coherence.Change {
	var unheard []coherence.Change
	if o.forgot > o.heard.through {
		unheard = append(unheard, everything)
	}
	for range len(o.own) {
		if e := o.shift(); e.Epoch != old {
			o.own, o.bytes = append(o.own, e), o.bytes+len(e.payload)
		} else if !o.heard.has(e.Seq) {
			unheard = append(unheard, e.change)
		}
	}
	o.epoch, o.heard, o.forgot, o.head, o.horizon = epoch, seqSet{}, 0, 0, 0
	return split.Chunks(unheard...)
}

func (m *Machine) announce(p *partition, retired coherence.Epoch) {
	// With NATS down for that many epochs, the oldest matter most.
	if o := &p.outbox; m.cfg.NATS && len(o.announcements) < maxRetired {
		data := bus.EncodeEvent(coherence.Position{Partition: p.index, Epoch: p.history.epoch}, (&bus.Event{Retired: retired}).Payload())
		o.announcements = append(o.announcements, Outgoing{m.cfg.Subjects.Events(), fmt.Sprintf("%d.%v.retired", p.index, retired), data})
	}
}

func (m *Machine) lookForUnpublished(p *partition, head keyspace.Head) {
	p.outbox.head = head.Seq
	p.outbox.heard.skip(head.Published())
	p.outbox.prune()
}

// maxBusDelay is how long an event may take from its commit to this instance.
func (m *Machine) maxBusDelay() time.Duration {
	return m.cfg.Grace() + m.natsTrip.usual + m.redisTrip.usual/2
}

func (m *Machine) advanceOutbox(p *partition) {
	o, s := &p.outbox, &m.stream
	if !m.cfg.NATS || o.busy {
		return
	}
	if o.heard.through >= o.horizon && o.heard.through < o.head {
		o.horizon, o.since = o.head, m.now
	}
	logged := o.heard.through < o.horizon && p.down == nil
	if !logged {
		o.overdue = false
	}
	late := (logged && (o.overdue || m.due(o.since.Add(m.maxBusDelay())))) || (len(o.own) > 0 && m.due(o.own[0].at.Add(m.maxBusDelay())))
	switch {
	case s.down != nil:
	case len(o.announcements) > 0 && o.check < s.caughtUp:
		o.announced, o.through = len(o.announcements), coherence.Position{}
		m.publish(p, slices.Clone(o.announcements))
	case !late:
		if len(o.announcements) == 0 {
			o.check = 0
		}
	case o.check == 0:
		o.check = m.next()
		m.want(&s.rounds)
	case o.check > s.caughtUp:
	case len(o.own) > 0 && m.now.Sub(o.own[0].at) >= m.maxBusDelay():
		var events []l2.Logged
		for _, e := range o.own {
			if m.now.Sub(e.at) >= m.maxBusDelay() {
				events = append(events, l2.Logged{Position: e.Position, Payload: e.payload})
			}
		}
		o.through = coherence.Position{}
		m.republish(p, events)
	default:
		o.busy, o.through = true, coherence.Position{Epoch: o.epoch, Seq: min(o.horizon, o.heard.through+republishPage)}
		m.emit(ReadLog{Partition: p.index, Purpose: ForRepublishing, First: o.heard.through + 1, Last: o.through.Seq})
	}
}

func (m *Machine) republishLogged(p *partition, in LogRead) {
	switch o := &p.outbox; {
	case keyspace.Rejected(in.Err):
		o.busy, o.check = false, m.next() // The next check paces the next try.
	case in.Err != nil:
		o.busy = false
		RedisFailed{p.index, in.Err}.step(m)
	default:
		m.republish(p, slices.DeleteFunc(in.Entries, func(e l2.Logged) bool { return e.Epoch != o.epoch }))
	}
}

// When several instances republish one event, the stream keeps one copy.
func (m *Machine) republish(p *partition, events []l2.Logged) {
	var messages []Outgoing
	o, size := &p.outbox, 0
	for _, e := range events {
		if o.wasHeard(e.Position) {
			continue
		}
		data := bus.EncodeEvent(e.Position, e.Payload)
		if !m.stream.fits(data) || o.tooLarge(len(data)) {
			data = asClear(e.Position, e.Payload)
		}
		if size += len(data); size > o.pageBytes() && len(messages) > 0 {
			o.through.Seq = min(o.through.Seq, e.Seq-1)
			break
		}
		o.sending = append(o.sending, e.Position)
		messages = append(messages, Outgoing{m.cfg.Subjects.Events(), fmt.Sprintf("%d.%v.%d", e.Partition, e.Epoch, e.Seq), data})
	}
	m.publish(p, messages)
}

func (m *Machine) publish(p *partition, messages []Outgoing) {
	if p.outbox.busy = true; len(messages) == 0 {
		m.republished(p, nil)
		return
	}
	p.outbox.sentAt = m.now
	m.emit(Publish{Partition: p.index, Purpose: ForRepublishing, Messages: messages, Timeout: m.cfg.Timeout})
}

func (m *Machine) republished(p *partition, err error) {
	o := &p.outbox
	if len(o.sending) > 0 {
		o.answered(m.now, m.cfg.Timeout, err)
	}
	if err != nil {
		o.check = m.next() // The next check paces the next try.
	} else {
		m.counts.Republished += int64(len(o.sending))
		for _, pos := range o.sending {
			o.hear(pos)
		}
		// What the log has lost, readers without Redis see as a gap.
		if o.through.Epoch == o.epoch {
			o.heard.skip(o.through.Seq)
		}
		o.announcements = o.announcements[o.announced:]
		o.prune()
	}
	o.busy, o.announced, o.sending = false, 0, nil
}

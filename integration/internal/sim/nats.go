package sim

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/integration/internal/streammodel"
	"github.com/knell/knell/internal/control"
)

const subjects = bus.Subjects(namespace)

var (
	errNoStream    = errors.New("no stream")
	errReconnected = errors.New("reconnected")
)

// broker is NATS.
type broker struct {
	// stream is nil until a check makes it.
	stream *streammodel.Stream
	stored map[streammodel.ID]*stored
	// commits holds what each position in Redis claims, for when its event is stored.
	commits map[coherence.Position][]claim
	newest  *stored
	inboxes []func(data []byte)
	// Sequences up to reused have had another message. reusing are the messages that have one now.
	reused  uint64
	reusing []*stored
}

// stored is a message that the stream has, or had.
type stored struct {
	control.Message
	at time.Duration
	// lost is when it went without a trace, or zero.
	lost   time.Duration
	seenBy [maxMembers]time.Duration
	// published is set for a publisher's request, and pushedTo has when each instance was given it.
	published bool
	pushedTo  [maxMembers]time.Duration
}

// publish stores a message, and sends it on to the instances.
func (s *simulation) publish(out control.Outgoing) (uint64, error) {
	b := &s.broker
	if b.stream == nil {
		return 0, errNoStream
	}
	m, duplicate := b.stream.Publish(out.Subject, out.Data, out.ID)
	if duplicate {
		return m.Seq, nil
	}
	msg := &stored{Message: control.ParseMessage(subjects, m.Seq, m.Time, m.Subject, "", m.Data), at: s.now}
	b.stored[m.ID()] = msg
	if m.Seq <= b.reused {
		b.reusing = append(b.reusing, msg)
	}
	s.noteRemoved()
	s.streamed(msg)
	s.broker.newest = msg
	var listening []*instance
	for _, in := range s.instances {
		if in.listens() {
			listening = append(listening, in)
			in.push(func() {
				if in.see(msg); msg.pushedTo[in.index] == 0 && in.serving.holds(s.now) && !in.degraded {
					msg.pushedTo[in.index] = s.now
				}
				in.step(control.Delivered{Message: msg.Message, Link: in.reconnects()})
			})
		}
	}
	if out.Subject == subjects.Requests() && len(listening) > 0 {
		in := pick(s.dice, listening...)
		in.push(func() { in.assign(m.Seq) })
	}
	return m.Seq, nil
}

// noteRemoved is for a purge and for ageing out. Either leaves a gap that instances
// notice, unless they know the sequence from before a rewind.
func (s *simulation) noteRemoved() {
	for _, msg := range s.broker.reusing {
		if msg.lost == 0 && msg.Seq < s.broker.stream.Info().First {
			msg.lost = s.now
		}
	}
}

// route is for a message that nobody acknowledges.
func (s *simulation) route(subject string, data []byte) {
	if subject == subjects.Events() {
		_, _ = s.publish(control.Outgoing{Subject: subject, Data: data}) // The sender hears nothing either way.
	} else if inbox, err := strconv.Atoi(subject); err == nil {
		s.broker.inboxes[inbox](data)
	}
	for _, in := range s.instances {
		if in.listens() && (subject == subjects.Acks(in.name) || subject == subjects.Acks(control.Everyone)) {
			if ack, ok := control.ParseAck(data); ok {
				in.push(func() { in.step(control.Acked{Ack: ack}) })
			}
		}
	}
}

func (in *instance) listens() bool { return in.subscribed && !in.dead && !in.nats.refused() }

func (in *instance) see(msg *stored) {
	if msg.seenBy[in.index] == 0 {
		msg.seenBy[in.index] = in.sim.now
	}
}

func (in *instance) push(arrive func()) {
	if in.nats.receive(&in.process, arrive); in.nats.harms() {
		in.nats.receive(&in.process, arrive)
	}
}

func (in *instance) reconnects() (n uint64) {
	for _, f := range in.sim.Faults {
		if f.Kind == Refused && f.touches(in.index, Bus) && in.Join < f.To && f.To <= in.sim.now {
			n++
		}
	}
	return n
}

// assign works through the requests that the durable consumer gave this instance.
func (in *instance) assign(seq uint64) {
	const prefetch = 16
	if len(in.assigned) == prefetch {
		return
	}
	if in.assigned = append(in.assigned, seq); len(in.assigned) > 1 {
		return
	}
	in.spawn(func() {
		for ; len(in.assigned) > 0; in.assigned = in.assigned[1:] {
			in.call(func(id control.CallID) control.Input { return control.Assigned{ID: id, Seq: in.assigned[0]} })
		}
	})
}

func (in *instance) callNATS(effect control.Effect) {
	switch e := effect.(type) {
	case control.Post:
		in.nats.send(func() { in.sim.route(e.Subject, e.Data) })
	case control.CheckStream:
		in.ask(e.Timeout, in.checkStream)
	case control.ReadMessages:
		in.ask(in.sim.Timeout, func() control.Input { return in.readMessages(e.Seqs) })
	case control.Publish:
		in.ask(e.Timeout, func() control.Input { return in.publish(e) })
	case control.AskMarker:
		in.ask(e.Timeout, func() control.Input { return in.askMarker(e.Gatherer) })
	case control.AskProof:
		in.ask(e.Timeout, func() control.Input { return in.askProof(e) })
	default:
		panic(fmt.Sprintf("no driver for %T", effect))
	}
}

func (in *instance) checkStream() control.Input {
	s, b := in.sim, &in.sim.broker
	found := control.StreamInfo{Link: in.reconnects()}
	err := in.nats.call(func() {
		if in.subscribed = true; b.stream == nil {
			b.stream = streammodel.New(s.wall, s.StreamMessages)
		}
		info := b.stream.Info()
		found.ID, found.First, found.Last = uint64(info.Created.UnixNano()), info.First, info.Last
		if _, held := b.stream.Get(info.Last); held {
			found.LastTime = info.LastTime.UnixMicro()
		}
	})
	if err == nil && found.Link != in.reconnects() {
		return in.checkStream()
	}
	if err != nil {
		return control.StreamChecked{Err: err}
	}
	in.checkedLink = found.Link
	return control.StreamChecked{StreamInfo: found}
}

func (in *instance) readMessages(seqs []uint64) control.Input {
	b, found := &in.sim.broker, make([]*stored, len(seqs))
	var failed error
	err := in.nats.call(func() {
		for i, seq := range seqs {
			if b.stream == nil {
				failed = errNoStream
			} else if m, ok := b.stream.Get(seq); ok {
				found[i] = b.stored[m.ID()]
			}
		}
	})
	if err == nil && in.checkedLink != in.reconnects() {
		err = errReconnected
	}
	if err = errors.Join(err, failed); err != nil {
		return control.MessagesRead{Err: err}
	}
	messages := make([]control.Message, len(seqs))
	for i, msg := range found {
		if messages[i].Seq = seqs[i]; msg != nil {
			messages[i] = msg.Message
			in.see(msg)
		}
	}
	return control.MessagesRead{Messages: messages}
}

func (in *instance) publish(p control.Publish) control.Input {
	seqs := make([]uint64, len(p.Messages))
	var failed error
	err := in.nats.call(func() {
		for i, m := range p.Messages {
			seqs[i], failed = in.sim.publish(m)
		}
	})
	return control.Published{Partition: p.Partition, Purpose: p.Purpose, Seqs: slices.Clone(seqs), Err: errors.Join(err, failed)}
}

// request asks those instances that listen and are chosen, and returns the first reply.
// gone is set if there are none.
func (in *instance) request(chosen func(*instance) bool, question func(inbox string) control.Input) (reply int64, answered, gone bool) {
	s := in.sim
	if in.nats.refused() {
		return 0, false, false
	}
	var ended signal
	inbox := strconv.Itoa(len(s.broker.inboxes))
	s.broker.inboxes = append(s.broker.inboxes, func(data []byte) {
		in.push(func() {
			if !ended.fired {
				reply, answered = must(strconv.ParseInt(string(data), 10, 64)), true
			}
			ended.fire()
		})
	})
	in.nats.send(func() {
		asked := slices.DeleteFunc(slices.Clone(s.instances), func(o *instance) bool { return !chosen(o) || !o.listens() })
		for _, o := range asked {
			o.push(func() { o.step(question(inbox)) })
		}
		if len(asked) == 0 {
			in.push(func() {
				gone = true
				ended.fire()
			})
		}
	})
	s.wait(&ended, s.current.deadline)
	return reply, answered, gone
}

func (in *instance) askMarker(gatherer string) control.Input {
	seq, _, gone := in.request(func(o *instance) bool { return o.name == gatherer },
		func(inbox string) control.Input { return control.MarkerAsked{Reply: inbox} })
	return control.MarkerGiven{Seq: uint64(seq), Gone: gone}
}

func (in *instance) askProof(ask control.AskProof) control.Input {
	micros, given, _ := in.request(func(o *instance) bool { return o.follower != nil },
		func(inbox string) control.Input {
			return control.ProofAsked{Source: ask.Source, Reply: inbox, Hurry: ask.Hurry}
		})
	return control.ProofGiven{Source: ask.Source, After: time.Duration(micros) * time.Microsecond, Given: given}
}

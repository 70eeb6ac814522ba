package control_test

import (
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
)

// natsServer is a stream and its live feed.
type natsServer struct {
	created time.Time
	// messages starts at sequence 1. The first purged of them are gone.
	messages []control.Message
	purged   uint64
	// latest is the last stored time, which survives a rewind.
	latest int64
	link   uint64
	// down cuts off the machine, and not its peer. feedLost only drops live messages.
	down, feedLost bool
	// readLimit, if set, is the most messages that can be read before the timeout.
	readLimit int
	// publishLimit is the same in bytes. A call beyond it fails once it is released.
	publishLimit int
}

func (n *natsServer) end() keyspace.Progress {
	end := keyspace.Progress{Stream: uint64(n.created.UnixNano()), Seq: uint64(len(n.messages))}
	if end.Seq > n.purged {
		end.Time = n.messages[end.Seq-1].Time
	}
	return end
}

func (n *natsServer) purge() { n.purged = uint64(len(n.messages)) }

// rewind is a restart that keeps only the first messages.
func (n *natsServer) rewind(kept int) { n.messages, n.link = n.messages[:kept], n.link+1 }

func (s *script) replaceStream() {
	s.nats.created, s.nats.messages, s.nats.purged = s.wallClock().Add(ms), nil, 0
	s.nats.latest = s.nats.created.UnixMicro()
}

// askNATS returns nil for an effect that is not a call to NATS, or has no answer.
func (s *script) askNATS(effect control.Effect) control.Input {
	n := &s.nats
	var err error
	if n.down {
		err = errDown
	}
	switch e := effect.(type) {
	case control.CheckStream:
		end := n.end()
		info := control.StreamInfo{ID: end.Stream, First: n.purged + 1, Last: end.Seq, LastTime: end.Time, Link: n.link}
		return control.StreamChecked{StreamInfo: info, Err: err}
	case control.ReadMessages:
		if n.readLimit > 0 && len(e.Seqs) > n.readLimit {
			err = errDown
		}
		read := control.MessagesRead{Err: err}
		for _, seq := range e.Seqs {
			msg := control.Message{Seq: seq}
			if seq > n.purged && seq <= n.end().Seq {
				msg = n.messages[seq-1]
			}
			read.Messages = append(read.Messages, msg)
		}
		return read
	case control.Publish:
		published := control.Published{Partition: e.Partition, Purpose: e.Purpose, Err: err}
		size := 0
		for _, m := range e.Messages {
			size += len(m.Data)
		}
		if n.publishLimit > 0 && size > n.publishLimit {
			published.Err = errDown
			s.held = append(s.held, published)
			return nil
		}
		for _, m := range e.Messages {
			if err == nil {
				published.Seqs = append(published.Seqs, s.storeMessage(m.Subject, m.Data))
			}
		}
		return published
	case control.Post:
		if err == nil && e.Subject == s.cfg.Subjects.Events() {
			s.storeMessage(e.Subject, e.Data)
		}
	case control.AskProof:
		return control.ProofGiven{Source: e.Source}
	case control.AskMarker:
		return control.MarkerGiven{Gone: err == nil}
	}
	return nil
}

func (s *script) storeMessage(subject string, data []byte) (seq uint64) {
	n := &s.nats
	n.latest = max(n.latest+1, s.wallClock().UnixMicro())
	msg := control.ParseMessage(s.cfg.Subjects, n.end().Seq+1, time.UnixMicro(n.latest), subject, "", data)
	if n.messages = append(n.messages, msg); !n.down && !n.feedLost {
		s.inbox = append(s.inbox, control.Delivered{Message: msg, Link: n.link})
	}
	return msg.Seq
}

func request(names string) []byte { return bus.EncodeRequest(change(names)) }

// peerRequests stores one request for each argument.
func (s *script) peerRequests(requests ...string) outcome {
	s.t.Helper()
	for _, names := range requests {
		s.storeMessage(s.cfg.Subjects.Requests(), request(names))
	}
	return s.step()
}

func (s *script) peerPublishes(e bus.Event) outcome {
	s.t.Helper()
	s.storeMessage(s.cfg.Subjects.Events(), bus.EncodeEvent(e.Position, e.Payload()))
	return s.step()
}

// missRequests is peerRequests while the feed drops them.
func (s *script) missRequests(requests ...string) {
	s.t.Helper()
	s.nats.feedLost = true
	s.peerRequests(requests...)
	s.nats.feedLost = false
}

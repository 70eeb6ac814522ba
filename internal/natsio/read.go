package natsio

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell/internal/control"
)

// The client's GetMsg will not do. Where a stream allows it, it asks any copy,
// however far behind, and takes a publisher's headers for the server's. And it
// fails for ever on a message whose headers it cannot parse.

// LeaderGet and DirectGet, before a stream's name, are the API calls that read a message.
const (
	LeaderGet = "STREAM.MSG.GET."
	DirectGet = "DIRECT.GET."
)

const statusHeader = "Status"

// Read reads messages, all at once, from the stream that the last check found.
func (b *Bus) Read(ctx context.Context, seqs []uint64) ([]control.Message, error) {
	from, found := b.checked.Load(), make([]control.Message, len(seqs))
	call, decode := LeaderGet, decodeLeaderGet
	if from.direct {
		call, decode = DirectGet, decodeDirectGet
	}
	subject := APIPrefix(b.js) + call + from.name
	var reads errgroup.Group
	for i, seq := range seqs {
		reads.Go(func() error {
			var m jetstream.RawStreamMsg
			reply, err := b.nc.RequestWithContext(ctx, subject, fmt.Appendf(nil, `{"seq":%d}`, seq))
			if err == nil {
				m, err = decode(reply, from.name)
			}
			switch {
			case errors.Is(err, jetstream.ErrMsgNotFound):
				found[i].Seq = seq
			case err != nil:
				return fmt.Errorf("read message %d: %w", seq, err)
			default:
				found[i] = b.parse(seq, m.Time, m.Subject, m.Header, m.Data)
				if len(m.Data) == 0 && m.Header.Get(statusHeader) != "" {
					b.feedStuck.Store(true)
				}
			}
			return nil
		})
	}
	if err := reads.Wait(); err != nil {
		return nil, err
	}
	if b.link() != from.Link {
		return nil, errReconnected
	}
	return found, nil
}

func decodeLeaderGet(reply *nats.Msg, _ string) (jetstream.RawStreamMsg, error) {
	var body struct {
		Error   *jetstream.APIError `json:"error"`
		Message *struct {
			Subject string    `json:"subject"`
			Header  []byte    `json:"hdrs"`
			Data    []byte    `json:"data"`
			Time    time.Time `json:"time"`
		} `json:"message"`
	}
	switch err := json.Unmarshal(reply.Data, &body); {
	case body.Error != nil:
		return jetstream.RawStreamMsg{}, body.Error
	case err != nil || body.Message == nil:
		return jetstream.RawStreamMsg{}, errors.Join(jetstream.ErrInvalidJetStreamResponse, err)
	}
	m := body.Message
	header, _ := nats.DecodeHeadersMsg(m.Header) // A request holds without them.
	return jetstream.RawStreamMsg{Subject: m.Subject, Header: header, Data: m.Data, Time: m.Time}, nil
}

func decodeDirectGet(reply *nats.Msg, stream string) (jetstream.RawStreamMsg, error) {
	m, from, ok := parseStreamHeaders(reply)
	switch status := reply.Header.Get(statusHeader); {
	case ok && from == stream:
		return m, nil
	case ok:
		return m, fmt.Errorf("the mirror %s answered", from)
	case status == "" || status == "404":
		// One whose headers cannot be parsed counts as lost, which is safe.
		return m, jetstream.ErrMsgNotFound
	default:
		return m, fmt.Errorf("status %s: %s", status, reply.Header.Get("Description"))
	}
}

// parseStreamHeaders reads the headers that a stream adds to a message that it sends. They
// come after any of the same names that the message was stored with.
func parseStreamHeaders(msg *nats.Msg) (m jetstream.RawStreamMsg, stream string, ok bool) {
	last := func(name string) string {
		if values := msg.Header[name]; len(values) > 0 {
			return values[len(values)-1]
		}
		return ""
	}
	seq, badSeq := strconv.ParseUint(last(jetstream.SequenceHeader), 10, 64)
	at, badTime := time.Parse(time.RFC3339Nano, last(jetstream.TimeStampHeaer))
	m = jetstream.RawStreamMsg{Subject: last(jetstream.SubjectHeader), Sequence: seq, Header: msg.Header, Data: msg.Data, Time: at}
	return m, last(jetstream.StreamHeader), badSeq == nil && badTime == nil
}

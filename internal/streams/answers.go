package streams

import (
	"context"
	"encoding/json"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Answer is a stream's acknowledgement or refusal. A refusal names no domain.
type Answer struct {
	jetstream.PubAck
	Error *jetstream.APIError `json:"error"`
}

// PublishUntil publishes a message, and passes on the answers until enough returns true.
// Otherwise it fails when ctx ends, or with [nats.ErrNoResponders]. A JetStream client
// takes only the first answer, but across leaf nodes several streams can hold one subject.
func PublishUntil(ctx context.Context, nc *nats.Conn, msg nats.Msg, enough func(Answer) bool) error {
	msg.Reply = nc.NewInbox()
	sub, err := nc.SubscribeSync(msg.Reply)
	if err != nil {
		return err
	}
	defer func() { _ = sub.Unsubscribe() }() // It fails only if the connection has closed.
	if err := nc.PublishMsg(&msg); err != nil {
		return err
	}
	for {
		reply, err := sub.NextMsgWithContext(ctx)
		if err != nil {
			return err
		}
		var a Answer
		if json.Unmarshal(reply.Data, &a) == nil && a.Stream != "" && enough(a) {
			return nil
		}
	}
}

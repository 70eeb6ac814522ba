package natsio

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// remote reports whether js is reached through a leaf node's link.
func remote(js jetstream.JetStream) bool {
	domain := js.Options().Domain
	return domain != "" && domain != js.Conn().ConnectedDomain()
}

// APIPrefix starts the subjects of JetStream's API, as permissions see them. A
// server takes its own domain out of a subject first.
func APIPrefix(js jetstream.JetStream) string {
	if remote(js) {
		return "$JS." + js.Options().Domain + ".API."
	}
	return jetstream.DefaultAPIPrefix
}

// Denied reports whether the server's last complaint is that subject is not permitted.
func Denied(nc *nats.Conn, subject string) bool {
	last := nc.LastError()
	return errors.Is(last, nats.ErrPermissionViolation) && strings.Contains(last.Error(), fmt.Sprintf("%q", subject))
}

// permitted tries an API subject with a message that asks for nothing. A refusal
// comes before the answer to the flush.
func permitted(ctx context.Context, js jetstream.JetStream, call string) (bool, error) {
	nc, subject := js.Conn(), APIPrefix(js)+call
	if err := nc.Publish(subject, nil); err != nil {
		return false, err
	}
	err := nc.FlushWithContext(ctx)
	return !Denied(nc, subject), err
}

const (
	// replyOverhead is room for what the server puts around a stored message.
	replyOverhead = 1 << 10
	// MaxReadable is the largest message that a stream should accept. A much larger
	// one outlasts a call's timeout, or overflows the server's buffer for a client.
	MaxReadable = 8 << 20
)

// crossable is the largest message that can be read through a leaf node's link.
// The server sends it in base64, and the link is closed by one over max_payload.
func crossable(nc *nats.Conn) int64 { return max(nc.MaxPayload()-replyOverhead, 0) / 4 * 3 }

// maxMessage is the most that can be published to a stream, headers included.
func maxMessage(nc *nats.Conn, cfg *jetstream.StreamConfig) int {
	if cfg.MaxMsgSize > 0 {
		return int(min(nc.MaxPayload(), int64(cfg.MaxMsgSize)))
	}
	return int(nc.MaxPayload())
}

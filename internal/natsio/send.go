package natsio

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/presence"
)

const (
	// publishWindow is how many messages may wait for their acknowledgements at once.
	publishWindow = 256
	// headerRoom is enough for a message's ID.
	headerRoom = 128
)

// Publish stores messages in the stream and returns their sequences, unless the
// connection is down and would send them late.
func (b *Bus) Publish(ctx context.Context, messages []control.Outgoing) ([]uint64, error) {
	if err := b.connected(); err != nil {
		return nil, err
	}
	seqs := make([]uint64, len(messages))
	sends, ctx := errgroup.WithContext(ctx)
	sends.SetLimit(publishWindow)
	for i, m := range messages {
		sends.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			ack, err := b.js.Publish(ctx, m.Subject, m.Data, jetstream.WithMsgID(m.ID))
			if err == nil && b.opts.Domain != "" && ack.Domain != b.opts.Domain {
				err = fmt.Errorf("stream %s of another domain answered", ack.Stream)
			}
			if b.noteRefusal(err); err != nil {
				return fmt.Errorf("publish to %s: %w", m.Subject, err)
			}
			seqs[i] = ack.Sequence
			return nil
		})
	}
	return seqs, sends.Wait()
}

// noteRefusal logs when a stream that answers checks begins to refuse messages,
// as a full one does. Nothing else would show it until Redis is down too.
func (b *Bus) noteRefusal(err error) {
	refusal, refused := errors.AsType[*jetstream.APIError](err)
	if err == nil {
		b.refusal.Store(0)
	} else if refused && b.refusal.Swap(uint32(refusal.ErrorCode)) != uint32(refusal.ErrorCode) {
		b.opts.Logger.Warn("the stream refuses messages", "error", err)
	}
}

// AskMarker asks another instance for a marker.
func (b *Bus) AskMarker(ctx context.Context, gatherer string) control.MarkerGiven {
	if b.connected() != nil {
		return control.MarkerGiven{}
	}
	reply, err := b.nc.RequestWithContext(ctx, b.ns.Markers(gatherer), nil)
	if err != nil {
		return control.MarkerGiven{Gone: errors.Is(err, nats.ErrNoResponders)}
	}
	seq, err := strconv.ParseUint(string(reply.Data), 10, 64)
	if err != nil {
		return control.MarkerGiven{}
	}
	return control.MarkerGiven{Seq: seq}
}

// Report publishes a presence report without waiting.
func (b *Bus) Report(p presence.Report) {
	p.Instance = b.opts.Instance
	b.Post(b.ns.Presence(), p.Encode())
	b.SendSoon()
}

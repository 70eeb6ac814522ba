package natsio

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
)

const (
	outboxSize = 1024
	// everyone is the instance name that all senders listen to for acknowledgements.
	everyone = "all"
)

// post sends a message without waiting, or drops it. Publishing can block on a
// stuck connection, so only the outbox's goroutine does it.
func (b *Bus) post(subject string, data []byte) {
	select {
	case b.outbox <- &nats.Msg{Subject: subject, Data: data}:
	default:
	}
}

func (b *Bus) drainOutbox() {
	send := func(m *nats.Msg) {
		// The connection's own buffer would send it late, after it was republished.
		if b.nc.IsConnected() {
			if err := b.nc.PublishMsg(m); err != nil {
				b.opts.Logger.Debug("cannot publish", "subject", m.Subject, "error", err)
			}
		}
	}
	for {
		select {
		case m := <-b.outbox:
			send(m)
		case <-b.ctx.Done():
			for range len(b.outbox) {
				send(<-b.outbox)
			}
			return
		}
	}
}

// Post publishes a committed event without waiting. If it is lost, it does not
// come back on the feed, and is then a case for [Bus.Republish].
func (b *Bus) Post(pos coherence.Position, payload []byte) {
	b.post(b.ns.Events(), bus.Place(pos, payload))
}

// Placed is the payload of an event, with its position.
type Placed struct {
	coherence.Position
	Payload []byte
}

// Republish returns nil once the stream holds the events. When several
// instances republish one event, the stream keeps one copy.
func (b *Bus) Republish(ctx context.Context, events []Placed) error {
	var sends errgroup.Group
	sends.SetLimit(replayWindow)
	for _, e := range events {
		sends.Go(func() error {
			return b.publishOnce(ctx, fmt.Sprintf("%d.%v.%d", e.Partition, e.Epoch, e.Seq), bus.Place(e.Position, e.Payload))
		})
	}
	return sends.Wait()
}

// Retire announces that a partition's epoch has replaced an older one.
func (b *Bus) Retire(ctx context.Context, partition int, epoch, retired coherence.Epoch) error {
	payload := (&bus.Event{Retired: retired}).Payload()
	data := bus.Place(coherence.Position{Partition: partition, Epoch: epoch}, payload)
	return b.publishOnce(ctx, fmt.Sprintf("%d.%v.retired", partition, retired), data)
}

func (b *Bus) publishOnce(ctx context.Context, id string, data []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if _, err := b.js.Publish(ctx, b.ns.Events(), data, jetstream.WithMsgID(id)); err != nil {
		return fmt.Errorf("publish event: %w", err)
	}
	return nil
}

// Queue publishes a request, unless the connection is down and would send it late.
func (b *Bus) Queue(ctx context.Context, r coherence.Change) (uint64, error) {
	if err := b.connected(); err != nil {
		return 0, err
	}
	ack, err := b.js.Publish(ctx, b.ns.Requests(), bus.EncodeRequest(r))
	if err != nil {
		return 0, fmt.Errorf("publish request: %w", err)
	}
	return ack.Sequence, nil
}

// Report publishes a presence report without waiting.
func (b *Bus) Report(p bus.Presence) {
	p.Instance = b.opts.Instance
	b.post(b.ns.Presence(), p.Encode())
}

// Ack tells a sender that its event has been applied here.
func (b *Bus) Ack(sender string, pos coherence.Position) {
	b.post(b.ns.Acks(sender), fmt.Appendf(nil, "%s %d %v %d", b.opts.Instance, pos.Partition, pos.Epoch, pos.Seq))
}

// Leave tells all senders to stop waiting for this instance.
func (b *Bus) Leave() { b.Ack(everyone, coherence.Position{}) }

func (b *Bus) acked(m *nats.Msg) {
	f := strings.Fields(string(m.Data))
	if len(f) != 4 {
		return
	}
	partition, badPartition := strconv.Atoi(f[1])
	epoch, badEpoch := coherence.ParseEpoch(f[2])
	seq, badSeq := strconv.ParseUint(f[3], 10, 64)
	if badPartition == nil && badEpoch == nil && badSeq == nil {
		b.to.Acked(f[0], coherence.Position{Partition: partition, Epoch: epoch, Seq: seq})
	}
}

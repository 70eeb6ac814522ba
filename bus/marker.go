package bus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

// A marker is an empty event. Its acknowledgement comes from a quorum, so an
// instance that has consumed the stream up to a marker published after time t
// has seen all that was stored before t.
//
// Every instance receives every marker, so one each would cost the square of
// the fleet. Instead instances ask the gatherer, which is whoever published the
// last marker, and one marker answers all who asked before it was sent.
type markers struct {
	gatherer atomic.Pointer[string]
	asks     chan markerAsk
}

// markerAsk is answered with a marker's sequence, or with zero.
type markerAsk func(seq uint64)

var errNoMarker = errors.New("the stream did not acknowledge a marker")

// Mark returns the sequence of a marker that was published after the call began.
func (b *Bus) Mark(ctx context.Context) (uint64, error) {
	if err := b.connected(); err != nil {
		return 0, err
	}
	// When a gatherer dies, the first to notice takes over, and the rest follow it.
	var tried string
	for range 2 {
		gatherer := b.markers.gatherer.Load()
		if gatherer == nil || *gatherer == b.opts.Instance || *gatherer == tried {
			break
		}
		tried = *gatherer
		if seq := b.askGatherer(ctx, tried); seq != 0 {
			return seq, nil
		}
	}
	answer := make(chan uint64, 1)
	b.enqueue(func(seq uint64) { answer <- seq })
	select {
	case seq := <-answer:
		if seq == 0 {
			return 0, errNoMarker
		}
		return seq, nil
	case <-ctx.Done():
		return 0, fmt.Errorf("publish marker: %w", ctx.Err())
	}
}

func (b *Bus) askGatherer(ctx context.Context, gatherer string) uint64 {
	ctx, cancel := context.WithTimeout(ctx, max(b.opts.Settings.Interval()*3/4, 20*time.Millisecond))
	defer cancel()
	reply, err := b.nc.RequestWithContext(ctx, b.ns.markers(gatherer), nil)
	if err != nil {
		return 0
	}
	seq, err := strconv.ParseUint(string(reply.Data), 10, 64)
	if err != nil {
		return 0
	}
	return seq
}

func (b *Bus) askedForMarker(m *nats.Msg) {
	// An asker that hears nothing publishes its own.
	b.enqueue(func(seq uint64) { _ = m.Respond(strconv.AppendUint(nil, seq, 10)) })
}

func (b *Bus) enqueue(ask markerAsk) {
	select {
	case b.markers.asks <- ask:
	default:
		ask(0)
	}
}

func (b *Bus) gatherMarkers() {
	payload := (&Event{Marker: b.opts.Instance}).Payload()
	for {
		var asks []markerAsk
		select {
		case ask := <-b.markers.asks:
			asks = append(asks, ask)
		case <-b.ctx.Done():
			return
		}
		for range len(b.markers.asks) {
			asks = append(asks, <-b.markers.asks)
		}
		pause := time.After(b.opts.Settings.Grace())

		var seq uint64
		ctx, cancel := context.WithTimeout(b.ctx, min(b.opts.Timeout, b.opts.Settings.MaxStaleness/2))
		if ack, err := b.js.Publish(ctx, b.ns.Events(), payload); err == nil {
			seq = ack.Sequence
		}
		cancel()
		for _, ask := range asks {
			ask(seq)
		}
		select {
		case <-pause:
		case <-b.ctx.Done():
		}
	}
}

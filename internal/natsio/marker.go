package natsio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/poll"
)

// A marker is an empty event. Its acknowledgement comes from a quorum, so an
// instance that has consumed the stream up to a marker published after time t
// has seen all that was stored before t.
//
// Every instance receives every marker, so one each would cost the square of
// the fleet. Instead instances ask a gatherer, and one marker answers all who
// asked before it was sent. An instance publishes its own only if there is no
// gatherer: doing so because the gatherer is slow would make it slower.
type markers struct {
	asks chan markerAsk

	mu sync.Mutex
	// runnerUp is the last other sender, who takes the place of a gatherer that has gone.
	gatherer, runnerUp sender
}

// sender is an instance, and when its last marker arrived.
type sender struct {
	name  string
	heard time.Time
}

// markerAsk is answered with a marker's sequence, or with zero.
type markerAsk func(seq uint64)

var errNoMarker = errors.New("the stream did not acknowledge a marker")

// silence is how long a gatherer may be quiet before another replaces it.
func (b *Bus) silence() time.Duration { return 2 * b.opts.Settings.Interval() }

// heardMarker elects a gatherer. Of several that are active the lowest name
// wins, so that all agree however far behind their feeds are.
func (b *Bus) heardMarker(from string) {
	m := &b.markers
	m.mu.Lock()
	defer m.mu.Unlock()
	if from <= m.gatherer.name || time.Since(m.gatherer.heard) > b.silence() {
		m.gatherer = sender{from, time.Now()}
	} else {
		m.runnerUp = sender{from, time.Now()}
	}
}

// gatherer returns the gatherer, and whether it is active. One that is named as
// gone is forgotten first.
func (b *Bus) gatherer(gone string) (name string, active bool) {
	m := &b.markers
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.gatherer.name == gone {
		m.gatherer = sender{}
		if m.runnerUp.name != gone && time.Since(m.runnerUp.heard) <= b.silence() {
			m.gatherer = m.runnerUp
		}
		m.runnerUp = sender{}
	}
	return m.gatherer.name, time.Since(m.gatherer.heard) <= b.silence()
}

// Mark returns the sequence of a marker that was published after the call began.
func (b *Bus) Mark(ctx context.Context) (uint64, error) {
	if err := b.connected(); err != nil {
		return 0, err
	}
	name, active := b.gatherer("")
	if name != "" {
		seq, err := b.ask(ctx, name, active)
		if _, active = b.gatherer(""); err == nil || name == b.opts.Instance || (active && !errors.Is(err, nats.ErrNoResponders)) {
			return seq, err
		}
		b.gatherer(name)
	}
	// The first to wake takes over, and the rest follow it.
	poll.Sleep(ctx, rand.N(b.opts.Settings.Grace()))
	name, _ = b.gatherer("")
	return b.ask(ctx, cmp.Or(name, b.opts.Instance), true)
}

func (b *Bus) ask(ctx context.Context, gatherer string, active bool) (seq uint64, err error) {
	if gatherer == b.opts.Instance {
		answer := make(chan uint64, 1)
		b.enqueue(func(seq uint64) { answer <- seq })
		select {
		case seq = <-answer:
		case <-ctx.Done():
		}
	} else if seq, err = b.askOther(ctx, gatherer, active); err != nil {
		return 0, fmt.Errorf("ask for a marker: %w", err)
	}
	if seq == 0 {
		return 0, errNoMarker
	}
	return seq, nil
}

func (b *Bus) askOther(ctx context.Context, gatherer string, active bool) (uint64, error) {
	patience := b.opts.Settings.Interval() * 3 / 4
	if active {
		patience = b.silence()
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	reply, err := b.nc.RequestWithContext(ctx, b.ns.Markers(gatherer), nil)
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(string(reply.Data), 10, 64)
}

func (b *Bus) askedForMarker(m *nats.Msg) {
	// An asker that hears nothing goes without a lease this time.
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
	payload := (&bus.Event{Marker: b.opts.Instance}).Payload()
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

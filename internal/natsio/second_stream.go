package natsio

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/internal/streams"
)

// Each side of a leaf node's link can have a JetStream, and neither sees the
// other's streams. If both hold a namespace's subjects, both feed every instance,
// with sequences that have nothing to do with each other.

const (
	// farAnswer is how long a caller waits for a stream that is probably not there.
	farAnswer = 250 * time.Millisecond
	// recount is the time between looks for a second stream, while none is known.
	recount = 10 * time.Second
)

// CheckAlone returns an [ErrUnfit] if streams of another domain hold a namespace's
// subjects. exists says whether this domain has one.
func CheckAlone(ctx context.Context, nc *nats.Conn, namespace string, exists bool) error {
	return checkAlone(ctx, nc, bus.Subjects(namespace), exists, farAnswer)
}

func checkAlone(ctx context.Context, nc *nats.Conn, ns bus.Subjects, exists bool, wait time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	// Every stream refuses this, and says its name. To a plain subscriber it is a marker.
	probe := nats.Msg{
		Subject: ns.Events(), Data: (&bus.Event{Marker: "probe"}).Payload(),
		Header: nats.Header{jetstream.ExpectedStreamHeader: {"knell.probe"}},
	}
	var names []string
	err := streams.PublishUntil(ctx, nc, probe, func(a streams.Answer) bool {
		names = append(names, a.Stream)
		return !exists || len(names) > 1
	})
	switch {
	case err != nil:
		return nil // Nothing more has answered. Other calls report an outage.
	case exists:
		return fmt.Errorf("%w: two streams in different JetStream domains hold %s (%s); delete one, and set JetStreamDomain to the other's",
			ErrUnfit, ns.Events(), strings.Join(names, " and "))
	}
	return fmt.Errorf("%w %s: it holds %s but not %s, or is in another JetStream domain; give it both subjects, or set JetStreamDomain to its domain",
		ErrUnfit, names[0], ns.Events(), ns.Requests())
}

// watchSecondStream keeps b.secondStream up to date, since links between servers come and go.
func (b *Bus) watchSecondStream(ctx context.Context) {
	for {
		pause := recount
		if b.connected() == nil {
			err := checkAlone(ctx, b.nc, b.ns, true, b.opts.Timeout)
			if ctx.Err() != nil {
				return
			}
			if b.secondStream.Store(&err); errors.Is(err, ErrUnfit) {
				pause = time.Second
			}
		}
		if !poll.Sleep(ctx, pause) {
			return
		}
	}
}

// secondStreamErr returns the error about a second stream, if there is one.
func (b *Bus) secondStreamErr() error {
	if err := b.secondStream.Load(); err != nil {
		return *err
	}
	return nil
}

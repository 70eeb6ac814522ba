package natsio

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/poll"
)

// A server reports a stream gone before it removes the stream's files. One that
// is made in between takes those files over and loses them. It then answers
// every call, but stores nothing. Deleting takes some milliseconds.
const deletionTime = 500 * time.Millisecond

// opening is what a bus remembers between its attempts to open the stream.
type opening struct {
	// name is that of the stream when it was last there, and empty once it has gone.
	name      string
	makeAfter time.Time
	// broken is the creation time of a stream that the bus made on the files of another.
	broken time.Time
}

// open returns the stream with fresh info, and makes it if there is none.
func (b *Bus) open(ctx context.Context) (jetstream.Stream, error) {
	o := &b.opening
	for {
		stream, err := b.find(ctx)
		if errors.Is(err, bus.ErrNoStream) {
			if o.name != "" {
				o.name, o.makeAfter = "", time.Now().Add(deletionTime)
			}
			if wait := time.Until(o.makeAfter); wait > 0 {
				if !poll.Sleep(ctx, wait) {
					return nil, err
				}
				continue
			}
			stream, err = b.make(ctx)
		}
		if err != nil {
			return nil, err
		}
		info := stream.CachedInfo()
		if o.name = info.Config.Name; !info.Created.Equal(o.broken) {
			return stream, nil
		}
		b.opts.Logger.Warn("the stream was made while its predecessor was being deleted; making it again")
		if err := b.js.DeleteStream(ctx, o.name); err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			return nil, fmt.Errorf("delete %s, which was made on the files of a deleted stream: %w", o.name, err)
		}
	}
}

func (b *Bus) find(ctx context.Context) (jetstream.Stream, error) {
	if name := b.opening.name; name != "" {
		if stream, err := b.js.Stream(ctx, name); !errors.Is(err, jetstream.ErrStreamNotFound) {
			return stream, err
		}
	}
	return FindStream(ctx, b.js, string(b.ns))
}

func (b *Bus) make(ctx context.Context) (stream jetstream.Stream, err error) {
	var reductions []string
	if err = checkAlone(ctx, b.nc, b.ns, false, min(farAnswer, b.opts.Timeout/2)); err == nil {
		cfg := streamConfig(b.js, b.ns, b.opts.Replicas)
		cfg.Metadata = map[string]string{settingsKey(b.ns): b.opts.Settings.String()}
		stream, reductions, err = create(ctx, b.js, cfg)
	}
	if err == nil {
		if len(reductions) > 0 {
			b.opts.Logger.Warn("the limits of NATS allow only a lesser stream", "with", strings.Join(reductions, ", "))
		}
		if info := stream.CachedInfo(); inherited(info) {
			b.opening.broken = info.Created
		}
		return stream, nil
	}
	// Another instance may have got there first. Its stream answers a moment before it is listed.
	stream, again := FindStream(ctx, b.js, string(b.ns))
	if errors.Is(again, bus.ErrNoStream) && errors.Is(err, ErrUnfit) && poll.Sleep(ctx, farAnswer) {
		stream, again = FindStream(ctx, b.js, string(b.ns))
	}
	if again != nil {
		return nil, fmt.Errorf("create stream %s: %w", b.ns.Stream(), err)
	}
	return stream, nil
}

// inherited reports whether a stream that was just made has a past. Making one
// that exists succeeds too, so messages alone do not show that. Replicas are
// exempt: their clocks differ, and a cluster deletes and makes streams in order.
func inherited(info *jetstream.StreamInfo) bool {
	state := &info.State
	return info.Config.Replicas <= 1 && info.TimeStamp.Sub(info.Created) < time.Minute &&
		state.LastSeq > 0 && (state.Msgs == 0 || state.FirstTime.Before(info.Created))
}

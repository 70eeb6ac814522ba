package natsio_test

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// slowReceiver holds the feed up until the test takes each message.
type slowReceiver struct {
	ctx       context.Context
	delivered chan control.Delivered
}

func (r slowReceiver) Step(in control.Input) {
	if d, ok := in.(control.Delivered); ok {
		select {
		case r.delivered <- d:
		case <-r.ctx.Done():
		}
	}
}

func (slowReceiver) Commit(context.Context, uint64) error { return nil }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A rewind may have taken such a message, and its sequence must not hide the next under it.
func TestMessageThatWaitedThroughAReconnectKeepsItsLink(t *testing.T) {
	const ns, waiting = bus.Subjects("shop"), 50
	for name, republish := range map[string]*jetstream.RePublish{
		"republished": {Source: ns.Stored(), Destination: ns.Feed()},
		"consumed":    nil,
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithCancel(testenv.Context(t))
			defer cancel()
			nc := testenv.NATS(t).Conn(t)
			js, err := jetstream.New(nc)
			must(t, err)
			_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: "CACHES", Subjects: []string{ns.Requests(), ns.Events()}, RePublish: republish})
			must(t, err)
			to := slowReceiver{ctx, make(chan control.Delivered)}
			b, err := natsio.New(nc, natsio.Options{
				Namespace: string(ns), Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second},
				Instance: "me", Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler),
			}, to)
			must(t, err)
			t.Cleanup(func() { b.Close(context.WithoutCancel(ctx)) })
			_, err = b.Check(ctx)
			must(t, err)
			publish := func(data []byte) {
				_, err := js.Publish(ctx, ns.Events(), data)
				must(t, err)
			}
			next := func() (d control.Delivered) {
				select {
				case d = <-to.delivered:
				case <-ctx.Done():
					t.Fatal("the feed has stopped")
				}
				return d
			}

			const size = 10_000
			for range waiting {
				publish(make([]byte, size))
			}
			testenv.Eventually(t, "the messages to reach the client", func() bool { return nc.Stats().InBytes >= waiting*size })
			must(t, nc.ForceReconnect())
			testenv.Eventually(t, "the reconnect", func() bool { return nc.Stats().Reconnects == 1 && nc.IsConnected() })
			// Whatever is fetched again over the new link is another message.
			stream, err := js.Stream(ctx, "CACHES")
			must(t, err)
			must(t, stream.Purge(ctx))
			publish(nil)

			for d := next(); d.Seq <= waiting; d = next() {
				if d.Seq > 0 && d.Link != 0 {
					t.Fatalf("message %d came before the reconnect, and has link %d", d.Seq, d.Link)
				}
			}
		})
	}
}

package events

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/streams"
)

const (
	// keepAlive is below the idle timeouts of common proxies.
	keepAlive = 15 * time.Second
	// stallLimit is how long a reader may take nothing before it is cut off.
	stallLimit = time.Minute
)

// Serve answers a request with the events after a cursor, until ctx ends or the
// client goes. info must be fresh.
func (h *Hub) Serve(ctx context.Context, out http.ResponseWriter, info *jetstream.StreamInfo, after streams.Cursor) {
	feed := h.join(streams.End(info))
	defer h.leave()
	ctx, cancel := context.WithCancel(ctx)
	w := &eventWriter{out: out, control: http.NewResponseController(out), at: after}
	var watching sync.WaitGroup
	watching.Go(func() { <-ctx.Done(); w.interrupt() })
	w.serve(ctx, h, feed, info)
	cancel()
	watching.Wait()
}

// eventWriter writes to one reader.
type eventWriter struct {
	out     http.ResponseWriter
	control *http.ResponseController
	// at is the cursor that the reader has reached.
	at  streams.Cursor
	err error

	mu          sync.Mutex
	interrupted bool
}

func (w *eventWriter) serve(ctx context.Context, h *Hub, feed *feed, info *jetstream.StreamInfo) {
	w.out.Header().Set("Content-Type", "text/event-stream")
	w.out.Header().Set("X-Accel-Buffering", "no")
	w.out.WriteHeader(http.StatusOK)
	next, joined := feed.end()
	w.write([]byte("retry: 1000\n"))
	w.send(newFrame(w.at, api.Event{Type: api.EventReady}))
	if !w.at.Reaches(streams.End(info)) {
		w.send(missedFrame(missedReset, w.at, streams.Start(info)))
	}
	// What came before the reader joined the feed needs a tail of its own.
	behind := func() bool { return w.at.Stream == joined.Stream && w.at.Seq < joined.Seq }
	if w.flush() && behind() {
		h.tail(ctx, w.at, func(f frame) bool { w.send(f); return w.flush() && behind() })
	}

	idle := time.NewTicker(keepAlive)
	defer idle.Stop()
	for w.err == nil && ctx.Err() == nil {
		f, grown := feed.take(&next, w.at)
		if grown == nil {
			if f.reset || (f.at.Stream == w.at.Stream && f.at.Seq > w.at.Seq) {
				w.send(f)
			}
			continue
		}
		if w.flush() {
			select {
			case <-grown:
			case <-ctx.Done():
			case <-idle.C:
				w.write([]byte(": keep-alive\n\n"))
			}
		}
	}
}

func (w *eventWriter) send(f frame) {
	w.at = f.at
	w.write(f.text)
}

func (w *eventWriter) write(text []byte) {
	if w.err != nil || text == nil {
		return
	}
	w.mu.Lock()
	if !w.interrupted {
		_ = w.control.SetWriteDeadline(time.Now().Add(stallLimit)) // Not every writer has deadlines.
	}
	w.mu.Unlock()
	_, w.err = w.out.Write(text)
}

func (w *eventWriter) flush() bool {
	if w.err == nil {
		w.err = w.control.Flush()
	}
	return w.err == nil
}

// interrupt ends a write that a stalled reader blocks, and leaves others the
// time to end the answer properly.
func (w *eventWriter) interrupt() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.interrupted = true
	_ = w.control.SetWriteDeadline(time.Now().Add(time.Second))
}

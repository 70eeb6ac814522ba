package services

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/api"
)

const (
	// keepAlive is below the idle timeouts of common proxies.
	keepAlive = 15 * time.Second
	// stallLimit is how long a reader may take nothing before it is cut off.
	stallLimit = time.Minute
)

func (s *Server) streamEvents(c *call) error {
	opening, cancel := context.WithTimeout(c.ctx, s.cfg.Limits.RequestTimeout)
	defer cancel()
	ns, err := s.namespaces.forRead(opening, c.namespace)
	if err != nil {
		return err
	}
	stream, err := ns.stream(opening)
	if err != nil {
		return err
	}
	from, err := c.startingPlace(stream.CachedInfo())
	if err != nil {
		return err
	}
	feed := ns.events.join(endOf(stream.CachedInfo()))
	defer ns.events.leave()

	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	defer context.AfterFunc(ns.in.Context(), cancel)()
	w := &eventWriter{c: c, control: http.NewResponseController(c), at: from}
	var watching sync.WaitGroup
	watching.Go(func() { <-ctx.Done(); w.interrupt() })
	w.serve(ctx, ns, feed, stream.CachedInfo())
	cancel()
	watching.Wait()
	return nil
}

func (c *call) startingPlace(info *jetstream.StreamInfo) (place, error) {
	back, err := c.number("last", 0, 0, 100_000)
	if id := c.r.Header.Get("Last-Event-ID"); id != "" && err == nil {
		return parsePlace(id)
	}
	start, end := startOf(info), endOf(info)
	end.seq -= min(uint64(back), end.seq-start.seq)
	return end, err
}

// eventWriter writes to one reader.
type eventWriter struct {
	c       *call
	control *http.ResponseController
	// at is the place that the reader has reached.
	at  place
	err error

	mu          sync.Mutex
	interrupted bool
}

func (w *eventWriter) serve(ctx context.Context, ns *namespace, feed *feed, info *jetstream.StreamInfo) {
	w.c.Header().Set("Content-Type", "text/event-stream")
	w.c.Header().Set("X-Accel-Buffering", "no")
	w.c.WriteHeader(http.StatusOK)
	next, joined := feed.end()
	w.write([]byte("retry: 1000\n"))
	w.send(newFrame(w.at, api.Event{Type: api.EventReady}))
	if end := endOf(info); w.at.stream != end.stream || w.at.seq > end.seq {
		w.send(missedFrame(missedReset, w.at, startOf(info)))
	}
	// What came before the reader joined the feed needs a tail of its own.
	behind := func() bool { return w.at.stream == joined.stream && w.at.seq < joined.seq }
	if w.flush() && behind() {
		(&tail{ns: ns, at: w.at, emit: func(f frame) bool { w.send(f); return w.flush() && behind() }}).run(ctx)
	}

	idle := time.NewTicker(keepAlive)
	defer idle.Stop()
	for w.err == nil && ctx.Err() == nil {
		f, grown := feed.take(&next, w.at)
		if grown == nil {
			if f.reset || (f.at.stream == w.at.stream && f.at.seq > w.at.seq) {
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
		_ = w.control.SetWriteDeadline(time.Now().Add(stallLimit)) // As in serveHTTP.
	}
	w.mu.Unlock()
	_, w.err = w.c.Write(text)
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

// Package events sends a namespace's stream to HTTP clients, as server-sent events.
package events

import (
	"context"
	"log/slog"
	"sync"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/streams"
)

// maxBacklogBytes bounds a feed's frames, besides their number.
const maxBacklogBytes = 8 << 20

// Hub shares one feed among a namespace's readers. With no reader there is none.
type Hub struct {
	subjects bus.Subjects
	source   streams.Source
	backlog  int
	log      *slog.Logger

	mu      sync.Mutex
	feed    *feed
	readers int
}

// NewHub returns a hub whose readers may fall behind by backlog events.
func NewHub(namespace string, source streams.Source, backlog int, log *slog.Logger) *Hub {
	return &Hub{subjects: bus.Subjects(namespace), source: source, backlog: backlog, log: log}
}

// tail emits the frames after a cursor, until emit returns false or ctx ends.
func (h *Hub) tail(ctx context.Context, after streams.Cursor, emit func(frame) bool) {
	t := streams.Tail{
		Source: h.source, At: after,
		Message: func(m streams.Message) bool { return emit(messageFrame(h.subjects, m)) },
		Lost:    func(after, through streams.Cursor) bool { return emit(missedFrame(missedExpired, after, through)) },
		Failed: func(err error) {
			h.log.Debug("reading the event stream again", "namespace", string(h.subjects), "error", err)
		},
	}
	t.Run(ctx)
}

// join returns the feed, and starts it at end if it is not running.
func (h *Hub) join(end streams.Cursor) *feed {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.readers++; h.feed == nil {
		ctx, cancel := context.WithCancel(context.Background())
		f := &feed{limit: h.backlog, at: end, grown: make(chan struct{}), cancel: cancel}
		f.running.Go(func() { h.tail(ctx, end, f.add) })
		h.feed = f
	}
	return h.feed
}

// leave stops the feed after its last reader, and waits for it.
func (h *Hub) leave() {
	h.mu.Lock()
	f := h.feed
	h.readers--
	last := h.readers == 0
	if last {
		h.feed = nil
	}
	h.mu.Unlock()
	if last {
		f.cancel()
		f.running.Wait()
	}
}

// feed keeps the latest frames of a tail. It never waits for a reader.
type feed struct {
	limit   int
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	frames []frame
	bytes  int
	// dropped counts the frames before frames[0], and lost is the cursor of the last.
	dropped uint64
	lost    streams.Cursor
	at      streams.Cursor
	// grown is closed and replaced when a frame is added.
	grown chan struct{}
}

func (f *feed) add(next frame) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.at = next.at; next.text == nil {
		return true
	}
	f.frames, f.bytes = append(f.frames, next), f.bytes+len(next.text)
	for len(f.frames) > f.limit || (f.bytes > maxBacklogBytes && len(f.frames) > 1) {
		f.bytes, f.lost = f.bytes-len(f.frames[0].text), f.frames[0].at
		f.frames[0] = frame{}
		f.frames, f.dropped = f.frames[1:], f.dropped+1
	}
	close(f.grown)
	f.grown = make(chan struct{})
	return true
}

// end returns the number of the next frame, and the cursor before it.
func (f *feed) end() (uint64, streams.Cursor) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.dropped + uint64(len(f.frames)), f.at
}

// take returns the frame numbered *next, and moves that on. If the frame is
// gone, it returns one that says what a reader at the given cursor has missed.
// If it has yet to come, take returns a channel to wait on.
func (f *feed) take(next *uint64, at streams.Cursor) (frame, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if *next < f.dropped {
		*next = f.dropped
		// A reader that resumed ahead of the feed has seen those already.
		if at.Stream != f.lost.Stream || at.Seq < f.lost.Seq {
			return missedFrame(missedSlow, at, f.lost), nil
		}
	}
	if *next == f.dropped+uint64(len(f.frames)) {
		return frame{}, f.grown
	}
	*next++
	return f.frames[*next-1-f.dropped], nil
}

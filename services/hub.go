package services

import (
	"context"
	"sync"
)

// maxBacklogBytes bounds a feed's frames, besides their number.
const maxBacklogBytes = 8 << 20

// hub shares one feed among a namespace's readers. With no reader there is none.
type hub struct {
	ns *namespace

	mu      sync.Mutex
	feed    *feed
	readers int
}

// join returns the feed, and starts it at end if it is not running.
func (h *hub) join(end place) *feed {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.readers++; h.feed == nil {
		ctx, cancel := context.WithCancel(context.Background())
		f := &feed{limit: h.ns.cfg.tuning.backlog, at: end, grown: make(chan struct{}), cancel: cancel}
		f.running.Go(func() { (&tail{ns: h.ns, at: end, emit: f.add}).run(ctx) })
		h.feed = f
	}
	return h.feed
}

// leave stops the feed after its last reader, and waits for it.
func (h *hub) leave() {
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
	// dropped counts the frames before frames[0], and lost is the place of the last.
	dropped uint64
	lost    place
	at      place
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

// end returns the number of the next frame, and the place before it.
func (f *feed) end() (uint64, place) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.dropped + uint64(len(f.frames)), f.at
}

// take returns the frame numbered *next, and moves that on. If the frame is
// gone, it returns one that says what a reader at the given place has missed.
// If it has yet to come, take returns a channel to wait on.
func (f *feed) take(next *uint64, at place) (frame, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if *next < f.dropped {
		*next = f.dropped
		// A reader that resumed ahead of the feed has seen those already.
		if at.stream != f.lost.stream || at.seq < f.lost.seq {
			return missedFrame(missedSlow, at, f.lost), nil
		}
	}
	if *next == f.dropped+uint64(len(f.frames)) {
		return frame{}, f.grown
	}
	*next++
	return f.frames[*next-1-f.dropped], nil
}

package instance

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/l2"
)

// errPaused is a timeout that says nothing of NATS.
var errPaused = errors.New("the process was paused")

// stream keeps the instance caught up with the stream, which is the half of
// the lease that covers requests, and all of it while Redis is out of reach.
type stream struct {
	in    *Instance
	cycle cycle
	// down is why the last check failed.
	down, refusal atomic.Pointer[error]
	// unmarked is set if the last marker failed, so that nobody waits for the next.
	unmarked atomic.Bool

	mu sync.Mutex
	// last is the end of the stream at the last check, which began at checkedAt.
	last      coherence.Progress
	checkedAt coherence.Instant
	// generation counts the streams followed, so that a head read can tell
	// whether the stream changed under it.
	generation int
	heads      []headProgress
}

// headProgress is what a partition's head last said about requests.
type headProgress struct {
	coherence.Progress
	// otherSince is when it was first seen to follow another stream.
	otherSince coherence.Instant
	// rewind is set while its progress is from before the stream was rewound.
	rewind bool
}

// following is the state of the stream when a head read began.
type following struct {
	generation int
	replaced   bool
}

func (s *stream) init(in *Instance) {
	s.in, s.cycle, s.heads = in, newCycle(), make([]headProgress, len(in.parts))
}

// attach is the first check, with time to make a replicated stream.
func (s *stream) attach(ctx context.Context) error {
	_, err := s.check(ctx, 5*s.in.opts.Timeout)
	return err
}

func (s *stream) check(ctx context.Context, timeout time.Duration) (natsio.State, error) {
	asked, known := s.in.Clock.Now(), s.furthest()
	state, err := batch.Do(ctx, timeout, func(ctx context.Context) (natsio.State, error) { return s.in.bus.Check(ctx, known) })
	if err != nil && s.in.Clock.Now().Sub(asked) > timeout+s.in.opts.Interval() {
		err = errors.Join(err, errPaused)
	}
	if err == nil || refuses(err) {
		s.in.refuse(&s.refusal, err)
	}
	if err == nil {
		s.mu.Lock()
		s.last, s.checkedAt = coherence.Progress{Stream: state.ID, Seq: state.Last}, asked
		s.mu.Unlock()
	}
	return state, err
}

func (s *stream) round(ctx context.Context, _ bool) error {
	err := s.prove(ctx)
	if errors.Is(err, errPaused) {
		err = s.prove(ctx)
	}
	if errors.Is(err, natsio.ErrShrunk) && poll.Sleep(ctx, s.in.opts.Interval()/2) {
		err = s.prove(ctx)
	}
	if ctx.Err() != nil {
		return err
	}
	if err != nil {
		s.in.Tracker.StreamFailed()
	}
	if set(&s.down, err) {
		s.in.stateChanged()
		s.in.upkeep.cycle.kick()
	}
	for _, p := range s.in.parts {
		if err == nil && s.unfollowed(p.index) && p.failure() == nil {
			p.cycle.kick()
		}
	}
	return err
}

// prove catches up with the stream and extends the leases that rest on it.
func (s *stream) prove(ctx context.Context) error {
	in := s.in
	asked := in.Clock.Now()
	var late []*partition
	for _, p := range in.parts {
		if !in.opts.Strict && p.late(asked) {
			late = append(late, p)
		}
	}
	state, marked, prompt, err := s.locate(ctx, len(late) > 0)
	if err != nil {
		return err
	}
	unmarked := len(late) > 0 && !marked
	if s.unmarked.Store(unmarked); unmarked {
		in.Tracker.StreamFailed()
		late = nil
	}
	if prompt {
		in.Tracker.StreamCut(false)
	}
	if err := batch.Run(ctx, 15*in.opts.Timeout, func(ctx context.Context) error { return in.bus.CatchUp(ctx, state) }); err != nil {
		return err
	}
	if prompt {
		in.Tracker.StreamChecked(asked)
	}
	for _, p := range late {
		if in.refused() == nil && in.Tracker.RenewByMarker(p.index, asked, in.Clock.Now()) {
			in.dropped(p.index, "Redis is out of reach, and the stream may lack events")
		}
	}
	return nil
}

// locate finds the end of the stream, after publishing a marker if asked. If
// NATS is not prompt, the lease goes on without it.
func (s *stream) locate(ctx context.Context, mark bool) (state natsio.State, marked, prompt bool, err error) {
	in := s.in
	var marker uint64
	done := make(chan struct{})
	go func() {
		defer close(done)
		if mark {
			// If it failed for want of a stream, the check makes one.
			marker, _ = batch.Do(ctx, in.opts.Timeout, in.bus.Mark)
		}
		state, err = s.check(ctx, in.opts.Timeout)
	}()
	patience := in.opts.Interval()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	prompt = true
	for began := time.Now(); ; began = time.Now() {
		select {
		case <-done:
			return state, marker != 0 && marker <= state.Last, prompt, err
		case <-timer.C:
			if time.Since(began) > 2*patience { // The process was paused.
				timer.Reset(patience)
				continue
			}
			prompt = false
			in.Tracker.StreamCut(true)
		}
	}
}

// end returns a sequence that the stream has reached.
func (s *stream) end() coherence.Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return coherence.Progress{Stream: s.last.Stream, Seq: max(s.last.Seq, s.in.Tracker.Heard().Seq)}
}

// furthest returns the furthest that any head has committed requests.
func (s *stream) furthest() coherence.Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	furthest := coherence.Progress{Stream: s.last.Stream}
	for _, h := range s.heads {
		if h.Stream == furthest.Stream && !h.rewind {
			furthest.Seq = max(furthest.Seq, h.Seq)
		}
	}
	return furthest
}

// vouch adds to a head read what the instance knows of requests.
func (s *stream) vouch(partition int, r *l2.Renewal) following {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Out of reach, the stream may have been rewound or replaced.
	if load(&s.down) != nil {
		return following{generation: s.generation}
	}
	r.Vouched = s.in.Tracker.Vouch(partition)
	// Streams have no order either. Only a check made after the head was seen
	// shows that the head's stream is the outdated one.
	if h := s.heads[partition]; h.rewind || (h.otherSince != 0 && h.otherSince < s.checkedAt) {
		r.Replaces = &h.Stream
	}
	return following{s.generation, r.Replaces != nil}
}

// headRead takes the progress in a head that the instance has caught up to.
func (s *stream) headRead(partition int, f following, done coherence.Progress, now coherence.Instant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := &s.heads[partition]
	if f.generation != s.generation || (h.rewind && !f.replaced) {
		return
	}
	if done.Stream == s.last.Stream || s.last.Stream == 0 {
		h.otherSince = 0
	} else if h.otherSince == 0 || done.Stream != h.Stream {
		h.otherSince = now
		s.cycle.kick()
	}
	h.Progress, h.rewind = done, false
	s.in.Tracker.Committed(partition, done)
}

// committed takes the progress that a commit reported, unless it is of no use.
func (s *stream) committed(partition int, done coherence.Progress) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heads[partition].rewind || done.Stream != s.last.Stream {
		return false
	}
	// The events of requests that somebody else committed may not be here yet.
	done.Seq = min(done.Seq, s.in.Tracker.ConsumedThrough())
	s.in.Tracker.Committed(partition, done)
	return true
}

// unfollowed reports whether a partition's head has yet to move to this stream.
func (s *stream) unfollowed(partition int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.heads[partition].rewind || s.heads[partition].otherSince != 0
}

// Follow implements [natsio.Receiver].
func (s *stream) Follow(id coherence.StreamID, rewound bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last.Stream != 0 {
		s.in.log.Warn("the stream was made anew or lost messages; reading it from its start", "rewound", rewound)
	}
	s.generation++
	s.last = coherence.Progress{Stream: id}
	for i := range s.heads {
		s.heads[i].rewind = rewound
	}
	s.in.Tracker.Follow(id, s.in.Clock.Now())
}

// Skippable implements [natsio.Receiver]. Below a head's progress, every request
// is committed and every event was in the log that the instance caught up with.
func (s *stream) Skippable() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	seq := uint64(math.MaxUint64)
	for _, h := range s.heads {
		if h.Stream != s.last.Stream || h.rewind {
			return 0
		}
		seq = min(seq, h.Seq)
	}
	return seq
}

package instance

import (
	"slices"
	"sync"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/l2"
)

const (
	maxOwnEvents = 1024
	maxOwnBytes  = 1 << 20
)

// sent tracks which of a partition's events the stream is known to hold.
type sent struct {
	mu    sync.Mutex
	epoch coherence.Epoch
	onBus coherence.Run
	head  uint64
	// own are this instance's events until they are heard back, so that they
	// can be sent again even if Redis has gone.
	own   []ownEvent
	bytes int
	// forgot is the highest sequence that left own unheard.
	forgot uint64
}

type ownEvent struct {
	coherence.Event
	payload []byte
	at      coherence.Instant
}

func (s *sent) add(e coherence.Event, payload []byte, now coherence.Instant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.own, s.bytes = append(s.own, ownEvent{e, payload, now}), s.bytes+len(payload)
	if len(s.own) <= maxOwnEvents && s.bytes <= maxOwnBytes {
		return
	}
	s.prune()
	for len(s.own) > maxOwnEvents/2 || s.bytes > maxOwnBytes/2 {
		s.forgot, s.bytes = max(s.forgot, s.own[0].Seq), s.bytes-len(s.own[0].payload)
		s.own[0], s.own = ownEvent{}, s.own[1:]
	}
}

func (s *sent) prune() {
	s.remove(func(e ownEvent) bool { return e.Epoch == s.epoch && s.onBus.Has(e.Seq) })
}

func (s *sent) remove(gone func(ownEvent) bool) {
	s.own, s.bytes = slices.DeleteFunc(s.own, gone), 0
	for _, e := range s.own {
		s.bytes += len(e.payload)
	}
}

func (s *sent) heard(pos coherence.Position) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if pos.Epoch == s.epoch {
		s.onBus.Add(pos.Seq)
		return
	}
	s.remove(func(e ownEvent) bool { return e.Position == pos })
}

// headRead reports whether the head has events that were not heard.
func (s *sent) headRead(h l2.Head) (missing bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.prune()
	if h.Epoch != s.epoch {
		s.epoch, s.onBus, s.forgot = h.Epoch, coherence.Run{}, 0
	}
	s.head = h.Seq
	s.onBus.Skip(h.Published())
	return s.onBus.Through() < s.head
}

func (s *sent) published(epoch coherence.Epoch) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if epoch != s.epoch {
		return 0
	}
	return s.onBus.Through()
}

// unheard returns what this instance committed in an epoch and nobody has heard of.
func (s *sent) unheard(epoch coherence.Epoch) []coherence.Change {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.prune()
	var changes []coherence.Change
	if s.forgot > s.onBus.Through() {
		changes = append(changes, coherence.Change{All: true})
	}
	s.remove(func(e ownEvent) bool {
		if e.Epoch == epoch {
			changes = append(changes, e.Change)
		}
		return e.Epoch == epoch
	})
	return coherence.Pack(changes...)
}

// horizon returns the last head that was read.
func (s *sent) horizon(partition int) coherence.Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	return coherence.Position{Partition: partition, Epoch: s.epoch, Seq: s.head}
}

// missing returns the instance's own unheard events from before a time, and the
// first sequence up to horizon that was not heard, or zero.
func (s *sent) missing(horizon coherence.Position, before coherence.Instant) (own []natsio.Placed, first uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.prune()
	for _, e := range s.own {
		if e.at <= before {
			own = append(own, natsio.Placed{Position: e.Position, Payload: e.payload})
		}
	}
	if horizon.Epoch == s.epoch && s.onBus.Through() < horizon.Seq {
		first = s.onBus.Through() + 1
	}
	return own, first
}

// unheardOf returns those log entries that were not heard.
func (s *sent) unheardOf(entries []l2.Logged) (events []natsio.Placed) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range entries {
		if e.Epoch == s.epoch && !s.onBus.Has(e.Seq) {
			events = append(events, natsio.Placed{Position: e.Position, Payload: e.Payload})
		}
	}
	return events
}

// pass stops looking for events up to pos.
func (s *sent) pass(pos coherence.Position) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if pos.Epoch == s.epoch {
		s.onBus.Skip(pos.Seq)
	}
}

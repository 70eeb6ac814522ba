package sim

import (
	"slices"
	"strings"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/integration/internal/redismodel"
)

// startFaults schedules those that change a server or a member. Links look theirs up.
func (s *simulation) startFaults() {
	for i := range s.Faults {
		f := &s.Faults[i]
		s.at(f.From, nil, func() { s.note(nil, "fault: %v", f) })
		switch f.Kind {
		case Pause:
			s.at(f.From, nil, func() { s.instances[f.Member].paused = true })
			s.at(f.To, nil, s.instances[f.Member].resume)
		case Evict:
			s.repeat(f.Span, s.scale(20*ms, 500*ms), func() { s.evict(s.shards[f.Server].primary) })
		case Flush:
			s.at(f.From, nil, func() { s.shards[f.Server].primary.Flush() })
		case Full:
			s.at(f.From, nil, func() {
				server := s.shards[f.Server].primary
				server.SetFull(true)
				s.at(f.To, nil, func() { server.SetFull(false) })
			})
		case Failover:
			s.failOver(f)
		case Purge, Delete, Rewind, Redate:
			if s.at(f.From, nil, func() { s.harmStream(f) }); f.Delay != 0 {
				s.at(f.From-f.Delay, nil, s.requestQuietKeys)
			}
		case Refused, Silent, Slow, Flaky, OldPrimary, Behind:
		}
	}
}

// resume runs what has piled up in no special order, and the reads that were waiting.
func (in *instance) resume() {
	s := in.sim
	if s.faulty(Span{s.now + 1, s.now + 1}, func(f *Fault) bool { return f.Kind == Pause && f.Member == in.index }) {
		return
	}
	held := in.held
	in.paused, in.held = false, nil
	for _, run := range held {
		s.after(s.between(0, 10*leastDelay), &in.process, run)
	}
	for _, k := range s.keys {
		s.after(s.between(0, 20*leastDelay), nil, func() { in.read(k) })
	}
}

// evict removes one key, and half the time one that a whole partition shares.
func (s *simulation) evict(server *redismodel.Server) {
	keys := server.Keys()
	if s.chance(0.5) {
		keys = slices.DeleteFunc(keys, func(key string) bool { return strings.Count(key[strings.IndexByte(key, '}'):], ":") > 1 })
	}
	if len(keys) > 0 {
		key := pick(s.dice, keys...)
		s.note(nil, "Redis evicts %s", key)
		server.Evict(key)
	}
}

func (s *simulation) failOver(f *Fault) {
	sh := s.shards[f.Server]
	s.at(f.From-f.Delay, nil, func() {
		replica := sh.primary.Clone()
		replica.SetFull(false)
		replica.NewReplicationID()
		s.at(f.From, nil, func() { sh.primary, sh.replaced = replica, sh.primary })
	})
	if sh.replaced == nil {
		sh.replaced = sh.primary
	}
}

// requestQuietKeys names keys that no later write will take out of L1.
func (s *simulation) requestQuietKeys() {
	for _, k := range s.keys[:3] {
		s.request(coherence.Change{Keys: []string{k.name}})
	}
}

// harmStream is followed by requests, which may take the sequences that were lost.
func (s *simulation) harmStream(f *Fault) {
	b := &s.broker
	if b.stream == nil {
		return
	}
	lostAbove := b.stream.Info().Last
	switch f.Kind {
	case Purge:
		b.stream.Purge()
		s.noteRemoved()
	case Redate:
		b.stream.ChangeCreated()
	case Rewind:
		b.stream.Rewind(f.Count)
		b.reused, lostAbove = max(b.reused, lostAbove), b.stream.Info().Last
	default:
		b.stream, b.reused, lostAbove = nil, 0, 0
	}
	for _, msg := range b.stored {
		if msg.lost == 0 && msg.Seq > lostAbove {
			msg.lost = s.now
		}
	}
	for range s.IntN(2*f.Count + 2) {
		k := s.keys[3+s.IntN(len(s.keys)-3)]
		s.after(s.scale(ms/10, 100*ms), nil, func() { s.request(coherence.Change{Keys: []string{k.name}}) })
	}
}

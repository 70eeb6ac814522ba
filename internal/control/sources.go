package control

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/follow"
)

// A follower turns a database's commits into invalidations. A proof is a time before
// which it has done so for every commit. This file is the readers' half: they ask
// both servers for proofs, and act on one once they have caught up with that server
// since. proofs.go is the follower's half.
//
// No clocks of different hosts are compared. Through Redis a proof is a time on
// Redis's clock, and through NATS a time from the arrival of the question.

const (
	// MaxSources bounds the sources that an instance knows at once.
	MaxSources = 64
	maxProofs  = 32
	// hurriedPace is the time between reads of a proof that a caller waits for.
	hurriedPace = 20 * time.Millisecond
)

var (
	// ErrSources reports that the instance has no room for another source.
	ErrSources = fmt.Errorf("%w: over %d sources are followed", ErrUnavailable, MaxSources)
	errNoProof = errors.New("no follower has caught up")
)

type source struct {
	*follow.Source
	// maxLag is the least that any reader asked for, and until when one does.
	maxLag time.Duration
	until  coherence.Instant
	// asOf is what readers have been told.
	asOf   coherence.Instant
	behind bool

	redis, nats inquiry
	// stored is the last proof that Redis had, on its clock.
	stored int64
	// foreign is the XOR of all the epochs of the last proof that was not in the instance's own.
	foreign coherence.Epoch
	calls   []sourceCall

	proving
}

// inquiry asks one server for proofs.
type inquiry struct {
	rounds
	busy  bool
	heard proofs
}

type sourceCall struct {
	id CallID
	at coherence.Instant
}

// proof was learned at a time and a serial, and counts once something has happened since.
type proof struct {
	asOf, at coherence.Instant
	serial   uint64
}

// proofs are in the order of all their fields.
type proofs []proof

func (m *Machine) queue(q *proofs, asOf coherence.Instant) {
	n := len(*q)
	if n > 0 && asOf <= (*q)[n-1].asOf {
		return
	}
	*q = append((*q)[:min(n, maxProofs-1)], proof{asOf, m.now, m.next()})
}

// take removes the proofs that are ready, and returns the latest time of any, or zero.
func (q *proofs) take(ready func(proof) bool) (asOf coherence.Instant) {
	n := 0
	for ; n < len(*q) && ready((*q)[n]); n++ {
		asOf = (*q)[n].asOf
	}
	*q = slices.Delete(*q, 0, n)
	return asOf
}

func (m *Machine) findSource(name string) *source {
	if i := slices.IndexFunc(m.sources, func(s *source) bool { return s.Name == name }); i >= 0 {
		return m.sources[i]
	}
	return nil
}

// addSource returns nil if there is no room.
func (m *Machine) addSource(name string) *source {
	if s := m.findSource(name); s != nil {
		return s
	}
	m.sources = slices.DeleteFunc(m.sources, func(s *source) bool {
		return s.until < m.now && len(s.calls) == 0 && s.provedAt == 0 && !s.redis.busy && !s.nats.busy
	})
	if len(m.sources) == MaxSources {
		return nil
	}
	m.sources = append(m.sources, &source{Source: &follow.Source{Name: name}})
	return m.sources[len(m.sources)-1]
}

// Followed returns a source if a [Follow] for these values would change nothing, else nil.
func (m *Machine) Followed(f Follow) *follow.Source {
	if s := m.findSource(f.Source); s != nil && s.maxLag != 0 && s.maxLag <= f.MaxLag && s.until >= f.Until {
		return s.Source
	}
	return nil
}

func (in Follow) step(m *Machine) {
	s := m.addSource(in.Source)
	if s == nil {
		return
	}
	if s.until < m.now || in.MaxLag < s.maxLag {
		s.maxLag = in.MaxLag
		m.want(&s.redis.rounds)
		m.want(&s.nats.rounds)
	}
	s.until = max(s.until, in.Until)
}

func (in SyncSource) step(m *Machine) {
	switch s := m.addSource(in.Source); {
	case m.stage > running:
		m.emit(Done{ID: in.ID, Err: ErrClosed})
	case s == nil:
		m.emit(Done{ID: in.ID, Err: ErrSources})
	default:
		s.calls = append(s.calls, sourceCall{in.ID, m.now})
		s.nats.wanted = m.next()
		m.hurryFollower(s)
	}
}

// endSourceCalls ends the calls for which result gives true.
func (m *Machine) endSourceCalls(s *source, result func(sourceCall) (bool, error)) {
	s.calls = slices.DeleteFunc(s.calls, func(c sourceCall) bool {
		ended, err := result(c)
		if ended {
			m.emit(Done{ID: c.id, Err: err})
		}
		return ended
	})
}

func (m *Machine) advanceSources() {
	// A process without servers has no partitions, and hears its own follower at once.
	alone := len(m.parts) == 0
	if m.stage > running {
		return
	}
	for _, s := range m.sources {
		m.advanceProving(s)
		asOf := max(s.redis.heard.take(m.caughtUpWithRedis), s.nats.heard.take(m.caughtUpWithStream))
		if alone {
			asOf = s.inRedis
		}
		if asOf > s.asOf {
			s.asOf, m.changed = asOf, true
			m.emit(Proved{Source: s.Source, AsOf: asOf})
		}
		m.endSourceCalls(s, func(c sourceCall) (bool, error) {
			switch {
			case s.asOf > c.at:
				return true, nil
			case m.due(c.at.Add(5 * m.cfg.Timeout)):
				return true, fmt.Errorf("%w: source %q: %w", ErrUnavailable, s.Name, errNoProof)
			}
			return false, nil
		})
		if !alone && (s.until >= m.now || len(s.calls) > 0) {
			m.inquire(s)
		}
	}
}

func (m *Machine) inquire(s *source) {
	pace, hurried := s.maxLag/5, len(s.calls) > 0
	if s.until < m.now {
		pace = time.Second
	} else if m.logLag(s); s.behind || s.asOf == 0 {
		pace = min(pace, time.Second) // Its caches load until a proof comes.
	}
	if m.cfg.NATS && !s.nats.busy && m.begin(&s.nats.rounds, pace) {
		s.nats.busy = true
		m.emit(AskProof{Source: s.Name, Hurry: hurried, Timeout: min(m.cfg.Timeout, 2*pace)})
	}
	if hurried {
		pace = hurriedPace
	}
	if p := m.parts[0]; p.down == nil && p.history.epoch != 0 && !s.redis.busy && m.begin(&s.redis.rounds, pace) {
		s.redis.busy = true
		m.emit(ReadProof{Source: s.Name})
	}
	m.hasten(s)
}

// hasten catches up at once for a proof that a caller needs, or that comes too
// late for the usual renewals.
func (m *Machine) hasten(s *source) {
	newest := uint64(0)
	for _, heard := range []proofs{s.redis.heard, s.nats.heard} {
		if len(heard) == 0 {
			continue
		}
		last := heard[len(heard)-1]
		if (len(s.calls) > 0 && last.asOf > s.calls[0].at) || (s.until >= m.now && (s.asOf == 0 || m.due(s.asOf.Add(s.maxLag/2)))) {
			newest = max(newest, last.serial)
		}
	}
	for _, p := range m.parts {
		if p.down == nil && p.renewal.began < newest {
			m.want(&p.renewal.rounds)
		}
	}
	if len(s.nats.heard) > 0 && m.stream.began < newest {
		m.want(&m.stream.rounds)
	}
}

func (m *Machine) logLag(s *source) {
	if s.redis.finished+s.nats.finished == 0 || (s.asOf == 0 && len(s.redis.heard)+len(s.nats.heard) > 0) {
		return
	}
	behind := s.asOf == 0 || m.due(s.asOf.Add(s.maxLag))
	if name := slog.String("source", s.Name); behind && !s.behind {
		m.warn("the source's follower is dead or behind; its caches load", name, slog.Duration("max_lag", s.maxLag))
	} else if !behind && s.behind {
		m.emit(Log{slog.LevelInfo, "the source's follower has caught up", []slog.Attr{name}})
	}
	s.behind = behind
}

// outlived reports whether every lease from before a proof has run out.
func (m *Machine) outlived(p proof) bool { return m.due(p.at.Add(m.cfg.MaxStaleness)) }

func (p *partition) renewedSince(serial uint64) bool {
	return p.down == nil && p.renewal.finished > serial && p.lease.readAt != 0
}

func (m *Machine) caughtUpWithRedis(pr proof) bool {
	return !slices.ContainsFunc(m.parts, func(p *partition) bool { return !p.renewedSince(pr.serial) }) || m.outlived(pr)
}

func (m *Machine) caughtUpWithStream(pr proof) bool {
	behind := func(p *partition) bool {
		byHead := p.renewedSince(pr.serial) && m.stream.caughtUp > pr.serial && p.pending.received.holes == 0
		return !byHead && (m.markers.finished < pr.serial || p.lease.markerAt < pr.at)
	}
	return !slices.ContainsFunc(m.parts, behind) || m.outlived(pr)
}

// otherEpochs is as in [keyspace.Proof].
func (m *Machine) otherEpochs() (all coherence.Epoch) {
	for _, p := range m.parts[1:] {
		all ^= p.history.epoch
	}
	return all
}

func (in ProofRead) step(m *Machine) {
	s, clock := m.findSource(in.Source), &m.parts[0].renewal.clock
	s.redis.busy, s.redis.finished = false, s.redis.began
	switch all := in.Proof.Epoch ^ in.Proof.Others; {
	case in.Err != nil || in.Proof.Epoch == 0:
	case in.Proof.Epoch != clock.epoch || in.Proof.Others != m.otherEpochs():
		// The follower may have been the first to find a new epoch.
		for _, p := range m.parts {
			if all != s.foreign && p.down == nil {
				m.want(&p.renewal.rounds)
			}
		}
		s.foreign = all
	// Each is converted once, so that a clock that goes back cannot keep a dead follower's proof young.
	case in.Proof.Time != s.stored:
		s.stored = in.Proof.Time
		m.hearProof(s, &s.redis, clock.askedAt.Add(time.UnixMicro(in.Proof.Time).Sub(clock.reading)))
	}
}

func (in ProofGiven) step(m *Machine) {
	s := m.findSource(in.Source)
	if s.nats.busy, s.nats.finished = false, s.nats.began; in.Given {
		m.hearProof(s, &s.nats, s.nats.askedAt.Add(in.After))
	}
}

func (m *Machine) hearProof(s *source, from *inquiry, asOf coherence.Instant) {
	if asOf = min(asOf, m.now); asOf > s.asOf {
		m.queue(&from.heard, asOf)
	}
}

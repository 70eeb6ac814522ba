package control

import (
	"slices"
	"strconv"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
)

const (
	maxProofAsks = 4096
	// A follower that has given no proof for this long leaves questions to another.
	followerSilence = 2 * time.Second
)

// proving passes a follower's proofs on. Each server gets one only when it has all
// the invalidations before it, so a reader needs to reach that server alone.
type proving struct {
	provedAt          coherence.Instant
	toRedis, toStream proofs
	// inRedis is the latest that may be written, and inStream the latest that may be told.
	inRedis, inStream coherence.Instant
	written           coherence.Instant
	writing           bool
	// asks wait for a proof from after they came.
	asks []proofAsk
}

type proofAsk struct {
	reply string
	at    coherence.Instant
}

func (in Prove) step(m *Machine) {
	if s := m.addSource(in.Source); s != nil {
		s.provedAt = m.now
		m.queue(&s.toRedis, in.AsOf)
		if m.cfg.NATS {
			m.queue(&s.toStream, in.AsOf)
		}
	}
}

func (m *Machine) follows(s *source) bool {
	return s != nil && s.provedAt != 0 && m.now.Sub(s.provedAt) < followerSilence
}

func (m *Machine) hurryFollower(s *source) {
	if m.follows(s) {
		m.emit(WantProof{Source: s.Name})
	}
}

func (in ProofAsked) step(m *Machine) {
	switch s, ask := m.findSource(in.Source), (proofAsk{in.Reply, m.now}); {
	case !m.follows(s) || in.Reply == "":
	case in.Hurry && len(s.asks) < maxProofAsks:
		s.asks = append(s.asks, ask)
		m.hurryFollower(s)
	case s.inStream != 0:
		m.tellProof(s, ask)
	}
}

func (m *Machine) tellProof(s *source, ask proofAsk) {
	m.emit(Post{Subject: ask.reply, Data: strconv.AppendInt(nil, s.inStream.Sub(ask.at).Microseconds()-1, 10)})
}

func (m *Machine) advanceProving(s *source) {
	s.inRedis = max(s.inRedis, s.toRedis.take(m.redisHasAll))
	s.inStream = max(s.inStream, s.toStream.take(m.streamHasAll))
	for len(s.asks) > 0 && (s.inStream > s.asks[0].at || m.due(s.asks[0].at.Add(m.cfg.Timeout))) {
		if s.inStream != 0 {
			m.tellProof(s, s.asks[0])
		}
		s.asks = s.asks[1:]
	}
	if s.inRedis <= s.written || s.writing || len(m.parts) == 0 {
		return
	}
	if clock := &m.parts[0].renewal.clock; m.parts[0].down == nil && clock.epoch != 0 {
		s.written, s.writing = s.inRedis, true
		at := clock.reading.Add(s.inRedis.Sub(clock.answeredAt))
		m.emit(WriteProof{Source: s.Name, Proof: keyspace.Proof{Epoch: clock.epoch, Time: at.UnixMicro(), Others: m.otherEpochs()}})
	}
}

// A failure costs nothing but this proof.
func (in ProofWritten) step(m *Machine) { m.findSource(in.Source).writing = false }

// What the instance queued in the stream stays pending until it is committed.
func (m *Machine) redisHasAll(pr proof) bool {
	older := func(list *pendingList) bool { return len(list.items) > 0 && list.firstSerial < pr.serial }
	return !slices.ContainsFunc(m.parts, func(p *partition) bool { return older(&p.pending.own) || older(&p.pending.received) })
}

func (m *Machine) streamHasAll(pr proof) bool {
	return m.stream.down == nil && !slices.ContainsFunc(m.parts, func(p *partition) bool {
		o := &p.outbox
		return o.forgot > o.heard.through || (len(o.own) > 0 && o.own[0].at <= pr.at) ||
			slices.ContainsFunc(m.unsent(p), func(item pendingChange) bool { return item.firstSerial < pr.serial })
	})
}

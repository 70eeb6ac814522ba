package control

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
)

const maxMarkerAsks = 4096

// A marker is an empty event. Its acknowledgement comes from a quorum, so an
// instance that has consumed the stream up to a marker published after time t
// has seen all that was stored before t. That gives a lease without Redis.
//
// Every instance receives every marker, so one each would cost the square of
// the fleet. Instead instances ask a gatherer, and one marker answers all who
// asked before it was sent. An instance publishes its own only if there is no
// gatherer: doing so because the gatherer is slow would make it slower.
type markers struct {
	// needed is set while Redis is down or late for some partition.
	needed bool
	phase  markerPhase
	// A marker goes with one check of the stream, and has its serial and its time.
	check, finished uint64
	askedAt         coherence.Instant
	asked           string
	lastTry         bool
	until           coherence.Instant
	seq             uint64
	// failed is set if the last marker did, so that no read waits for the next.
	failed bool

	// runnerUp is the last other sender, who takes the place of a gatherer that has gone.
	gatherer, runnerUp sender

	// As the gatherer: where to answer those who wait for the next marker, and for
	// the one in flight. The empty subject is the instance itself.
	asks, answering []string
	restUntil       coherence.Instant
}

type markerPhase uint8

const (
	noMarker markerPhase = iota
	askingMarker
	// electing is a random pause without a gatherer. The first to wake takes over.
	electing
	consumingMarker
)

// sender is an instance, and when its last marker arrived.
type sender struct {
	name  string
	heard coherence.Instant
}

func (m *Machine) markersHelp() bool { return m.cfg.NATS && !m.cfg.Strict && m.refusal == nil }

// silence is how long a gatherer may be quiet before another replaces it.
func (m *Machine) silence() time.Duration { return 2 * m.cfg.Interval() }

func (m *Machine) active(s sender) bool { return m.now.Sub(s.heard) <= m.silence() }

// late reports whether a partition's lease should be sought from the stream.
func (m *Machine) late(p *partition) bool {
	r := &p.renewal
	return p.down != nil || (r.phase != resting && m.now.Sub(r.askedAt) > m.cfg.Interval()/2+2*m.redisTrip.usual)
}

func (m *Machine) advanceMarkers() {
	k, s := &m.markers, &m.stream
	if k.phase == noMarker && k.check < s.began {
		k.check, k.askedAt, k.lastTry = s.began, s.askedAt, false
		switch k.needed = m.markersHelp() && slices.ContainsFunc(m.parts, m.late); {
		case !k.needed:
			k.finished, k.failed, m.changed = k.check, false, true
		case s.askedAt < m.now: // It began during the last marker, and would give only the rest of a lease.
			m.want(&s.rounds)
		default:
			m.askMarker(k.gatherer.name)
		}
	}
	if k.phase == electing && m.due(k.until) {
		k.lastTry = true
		m.askMarker(cmp.Or(k.gatherer.name, m.cfg.Instance))
	}
	if k.phase == consumingMarker && s.finished >= k.check {
		// A marker that is not here yet is on its way, or the next check reads it.
		if arrived := s.caughtUp >= k.check && s.consumed.Seq >= k.seq; arrived || s.finished > k.check || s.down != nil {
			m.endMarker(arrived)
		} else if m.due(k.until) {
			m.want(&s.rounds)
		}
	}
	if len(k.answering) == 0 && len(k.asks) > 0 && m.due(k.restUntil) {
		k.answering, k.asks, k.restUntil = k.asks, nil, m.now.Add(m.cfg.Grace())
		marker := Outgoing{Subject: m.cfg.Subjects.Events(), Data: (&bus.Event{Marker: m.cfg.Instance}).Payload()}
		m.emit(Publish{Purpose: ForMarker, Messages: []Outgoing{marker}, Timeout: min(m.cfg.Timeout, m.cfg.MaxStaleness/2)})
	}
}

func (m *Machine) askMarker(gatherer string) {
	k := &m.markers
	switch k.phase, k.asked = askingMarker, gatherer; gatherer {
	case "":
		k.phase, k.until = electing, m.now.Add(time.Duration(m.rand.Int64N(int64(m.cfg.Grace()))))
	case m.cfg.Instance:
		k.asks = append(k.asks, "")
	default:
		timeout := m.cfg.Interval() * 3 / 4
		if k.lastTry || m.active(k.gatherer) {
			timeout = m.silence()
		}
		m.emit(AskMarker{Gatherer: gatherer, Timeout: min(timeout, m.cfg.Timeout)})
	}
}

func (in MarkerGiven) step(m *Machine) {
	switch k := &m.markers; {
	case in.Seq != 0:
		k.phase, k.seq, k.until = consumingMarker, in.Seq, m.now.Add(liveWait)
	case k.lastTry || k.asked == m.cfg.Instance || (m.active(k.gatherer) && !in.Gone):
		m.endMarker(false)
	default:
		if k.gatherer.name == k.asked {
			if k.gatherer = (sender{}); k.runnerUp.name != k.asked && m.active(k.runnerUp) {
				k.gatherer = k.runnerUp
			}
			k.runnerUp = sender{}
		}
		m.askMarker("")
	}
}

func (m *Machine) endMarker(arrived bool) {
	k := &m.markers
	k.phase, k.finished, k.failed, m.changed = noMarker, k.check, !arrived, true
	if !arrived {
		m.interrupt()
		return
	}
	for _, p := range m.parts {
		if m.markersHelp() && m.late(p) {
			m.leaseFromMarker(p, k.askedAt)
		}
	}
}

// heardMarker elects a gatherer. Of several that are active the lowest name
// wins, so that all agree however far behind their feeds are.
func (m *Machine) heardMarker(from string) {
	if k := &m.markers; from <= k.gatherer.name || !m.active(k.gatherer) {
		k.gatherer = sender{from, m.now}
	} else {
		k.runnerUp = sender{from, m.now}
	}
}

// An asker that hears nothing goes without a lease this time.
func (in MarkerAsked) step(m *Machine) {
	if k := &m.markers; in.Reply != "" && len(k.asks) < maxMarkerAsks {
		k.asks = append(k.asks, in.Reply)
	}
}

func (m *Machine) markerStored(in Published) {
	var seq uint64
	if in.Err == nil {
		seq = in.Seqs[0]
	}
	for _, reply := range m.markers.answering {
		if reply == "" {
			MarkerGiven{Seq: seq}.step(m)
		} else {
			m.emit(Post{Subject: reply, Data: strconv.AppendUint(nil, seq, 10)})
		}
	}
	m.markers.answering = nil
}

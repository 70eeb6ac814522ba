package control

import (
	"slices"
	"time"

	"github.com/knell/knell/coherence"
)

// rounds paces work that repeats and never overlaps: a partition's renewals, or
// the stream's checks. The first three fields are serials.
type rounds struct {
	wanted, began, finished uint64
	// askedAt is when the last one began. A lease runs from then (guard 7).
	askedAt coherence.Instant
	// jitter keeps a fleet that started together from renewing together.
	jitter float64
	// repeated is set while a round is made again because its first try proved nothing.
	repeated bool
}

// want asks for a round that begins after now.
func (m *Machine) want(r *rounds) {
	if r.wanted <= r.began {
		r.wanted = m.next()
	}
}

// begin starts a round if one is wanted, or pace has passed since the last.
func (m *Machine) begin(r *rounds, pace time.Duration) bool {
	if r.wanted <= r.began && !m.due(r.dueAt(pace)) {
		return false
	}
	m.start(r)
	return true
}

func (m *Machine) start(r *rounds) {
	r.began, r.askedAt, r.jitter = m.next(), m.now, m.rand.Float64()/8
}

func (r *rounds) dueAt(pace time.Duration) coherence.Instant {
	return r.askedAt.Add(pace - time.Duration(r.jitter*float64(pace)))
}

// repeat asks for the round again, unless this was its second try.
func (m *Machine) repeat(r *rounds) bool {
	if r.repeated = !r.repeated; r.repeated {
		m.want(r)
	}
	return r.repeated
}

func (m *Machine) finish(r *rounds) { r.finished, r.repeated, m.changed = r.began, false, true }

// paused reports whether a call's timeout came so late that it says nothing of the server.
func (m *Machine) paused(r *rounds, timeout time.Duration) bool {
	return m.now.Sub(r.askedAt) > timeout+m.cfg.Interval()
}

// roundTrips holds a server's last few round trips.
type roundTrips struct {
	samples [5]time.Duration
	count   int
	// usual is their median, which a pause or one slow reply does not move.
	usual time.Duration
}

func (r *roundTrips) add(d time.Duration) {
	r.samples[r.count%len(r.samples)] = d
	r.count++
	sorted, n := r.samples, min(r.count, len(r.samples))
	slices.Sort(sorted[:n])
	r.usual = sorted[(n-1)/2]
}

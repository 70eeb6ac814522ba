package control

import (
	"slices"

	"github.com/knell/knell/internal/keyspace"
)

// maxConfirms is how many rounds may pass without the script, which also puts back
// what Redis has evicted beside the head.
const maxConfirms = 64

// idleness spares Redis the renewal script while a partition's head stands still and
// the instance has nothing to tell it. The head is then only confirmed.
type idleness struct {
	head keyspace.Head
	// still is set once two rounds in a row have found it so, and left no upkeep.
	still    bool
	confirms int
}

func (i *idleness) note(got keyspace.Renewed) {
	i.still = got.Idle && got.Head.Position == i.head.Position && got.Head.Requests == i.head.Requests
	i.head = got.Head
}

// idle reports whether the script would find nothing to do, if the head is as it was.
func (m *Machine) idle(p *partition) bool {
	r, head := &p.renewal, &p.renewal.idle.head
	// A short lease leaves no time for a second round trip.
	if !r.idle.still || r.wanted > r.began || m.cfg.Strict || m.stream.cut || p.down != nil || len(p.pending.received.items) > 0 {
		return false
	}
	mine, reported := m.stream.consumed, head.Requests
	further := mine.Seq > reported.Seq || (mine.Seq == reported.Seq && mine.Time > reported.Time)
	return !further && !p.progress.wrong && p.progress.otherSince == 0 &&
		m.Known(p.index).Position == head.Position && p.outbox.heard.through <= head.Published()
}

// confirmHeads begins the rounds of the idle partitions. They go together once one is
// due, since a server's time goes on round trips more than on commands.
func (m *Machine) confirmHeads() {
	pace := m.pace(false)
	due := func(p *partition) bool {
		return p.renewal.phase == resting && m.due(p.renewal.dueAt(pace)) && m.idle(p)
	}
	if !slices.ContainsFunc(m.parts, due) {
		return
	}
	for _, p := range m.parts {
		r := &p.renewal
		if r.phase != resting || m.now.Sub(r.askedAt) < pace/2 || !m.idle(p) {
			continue
		}
		if r.idle.confirms++; r.idle.confirms > maxConfirms {
			m.want(&r.rounds)
			continue
		}
		m.start(&r.rounds)
		r.phase = readingHead
		m.emit(ConfirmHead{Head: r.idle.head, Timeout: m.headTimeout(p)})
	}
}

func (in HeadChanged) step(m *Machine) {
	r := &m.parts[in.Partition].renewal
	r.phase, r.idle = resting, idleness{}
	m.want(&r.rounds)
}

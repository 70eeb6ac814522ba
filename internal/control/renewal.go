package control

import (
	"errors"
	"log/slog"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
)

var (
	errRetired = errors.New("the server holds an epoch that a failover has retired")
	errSlow    = errors.New("reading the head took longer than a lease")
)

// renewal reads a partition's head, catches up to it, and starts a lease.
type renewal struct {
	rounds
	phase renewalPhase
	// got is the head to catch up to.
	got keyspace.Renewed
	// replaying is the head that the log is being read up to. Live events can get
	// there first, so the read may outlast its round.
	replaying *coherence.Position
	// lag counts the events that the last round replayed.
	lag uint64
	// toReplace is a retired epoch that the server has kept for too long.
	toReplace coherence.Epoch
	clock     serverClock
	idle      idleness
}

// serverClock is a reading that an epoch's server made between two instants.
type serverClock struct {
	epoch               coherence.Epoch
	reading             time.Time
	askedAt, answeredAt coherence.Instant
}

type renewalPhase uint8

const (
	resting renewalPhase = iota
	readingHead
	catchingUp
)

func (m *Machine) advanceRenewal(p *partition) {
	r := &p.renewal
	if r.phase == catchingUp {
		if next := p.history.applied.through + 1; next > r.got.Head.Seq {
			m.caughtUp(p)
		} else if r.replaying == nil {
			// The log is bounded by bytes, so one read can take all that is missing.
			r.replaying = new(r.got.Head.Position)
			m.emit(ReadLog{Partition: p.index, Purpose: ForRenewal, First: next, Last: r.got.Head.Seq})
		}
	}
	if r.phase != resting || !m.begin(&r.rounds, m.pace(m.stream.cut)) {
		return
	}
	r.phase, r.idle.confirms = readingHead, 0
	ask := keyspace.Renewal{Known: m.Known(p.index), EndEpoch: r.toReplace, Published: p.outbox.heard.through, Overdue: m.maxOpTime()}
	// A replaced primary must not learn of progress past its own retirement, or
	// an instance that starts on it would skip the announcement.
	if p.history.retiredAt(p.history.epoch) == 0 {
		ask.Requests, ask.Replaces = m.progressToReport(p)
	}
	if m.cfg.Strict {
		ask.Instance, ask.Complete, ask.Lapsed = m.cfg.Instance, m.completeRegistry(p), m.takeLapsed(p)
	}
	m.emit(ReadHead{Renewal: ask, Timeout: m.headTimeout(p)})
}

// pace is the time between rounds. A lease from one server alone is short, and
// needs them twice as often.
func (m *Machine) pace(alone bool) time.Duration {
	if alone {
		return m.cfg.Tick / 2
	}
	return m.cfg.Tick
}

func (m *Machine) headTimeout(p *partition) time.Duration {
	if p.history.server == "" {
		return m.cfg.Timeout
	}
	// A later answer could not give a lease, and callers are waiting.
	return min(m.cfg.Timeout, max(m.cfg.MaxStaleness, time.Second))
}

func (in HeadRead) step(m *Machine) {
	p := m.parts[in.Partition]
	r := &p.renewal
	if in.Err == nil || Refuses(in.Err) {
		m.refuse(&p.refusal, in.Err)
	}
	retiredAt := p.history.retiredAt(in.Head.Epoch)
	switch {
	case in.Err != nil:
		m.renewalFailed(p, in.Err, m.paused(&r.rounds, m.headTimeout(p)))
	case m.refusal != nil:
		m.renewalFailed(p, m.refusal, false)
	case retiredAt != 0 && m.now.Sub(retiredAt) > RetiredFor:
		r.toReplace = in.Head.Epoch
		m.renewalFailed(p, errRetired, true)
	case retiredAt != 0:
		m.renewalFailed(p, errRetired, retiredAt >= r.askedAt)
	default:
		m.redisTrip.add(m.now.Sub(r.askedAt))
		r.phase, r.got, r.lag, r.clock = catchingUp, in.Renewed, 0, serverClock{in.Head.Epoch, in.Now, r.askedAt, m.now}
		r.idle.note(in.Renewed)
		m.adopt(p, in.Head)
		m.resume(in.Unfinished)
		if m.cfg.Strict {
			m.sampleRegistry(p, in.Registry)
		}
	}
}

func (in LogRead) step(m *Machine) {
	p := m.parts[in.Partition]
	if in.Purpose == ForRepublishing {
		m.republishLogged(p, in)
		return
	}
	r := &p.renewal
	head := *r.replaying
	r.replaying = nil
	if keyspace.Rejected(in.Err) && head.Epoch == p.history.epoch && p.history.applied.through < head.Seq {
		m.skipEvents(p, head.Seq, "Redis refuses to read the log: "+in.Err.Error())
	}
	if keyspace.Rejected(in.Err) {
		return
	}
	if in.Err != nil && r.phase == catchingUp {
		m.renewalFailed(p, in.Err, m.paused(&r.rounds, m.cfg.Timeout))
	}
	if in.Err != nil || head.Epoch != p.history.epoch {
		return
	}
	for _, entry := range in.Entries {
		if entry.Epoch != head.Epoch || p.history.applied.has(entry.Seq) {
			continue
		}
		e, err := bus.ParsePayload(entry.Payload)
		if err != nil {
			m.warn("unreadable log entry", slog.Int("partition", p.index), slog.Uint64("seq", entry.Seq), slog.Any("error", err))
			continue
		}
		e.Position = entry.Position
		m.receive(p, &e, 0)
		m.counts.Replayed++
		r.lag++
		p.outbox.overdue = p.outbox.overdue || r.got.Now.Sub(entry.At) >= m.maxBusDelay()
	}
	if p.history.applied.through < head.Seq {
		m.skipEvents(p, head.Seq, "the log does not reach back far enough")
	}
}

// caughtUp starts the lease, now that every event up to the head is applied.
func (m *Machine) caughtUp(p *partition) {
	r := &p.renewal
	if p.history.retiredAt(p.history.epoch) != 0 {
		m.renewalFailed(p, errRetired, true)
		return
	}
	m.progressInHead(p, r.got.Head.Requests)
	m.lookForUnpublished(p, r.got.Head)
	m.leaseFromHead(p, r.askedAt) // Guard 7.
	if m.now.Sub(r.askedAt) > m.cfg.MaxStaleness {
		m.renewalFailed(p, errSlow, true)
		return
	}
	r.phase, r.got = resting, keyspace.Renewed{}
	m.finish(&r.rounds)
	m.setDown(p, nil)
}

// renewalFailed ends a round. One that was merely outdated on its way, by news
// or by a pause, gets a second try.
func (m *Machine) renewalFailed(p *partition, err error, outdated bool) {
	r := &p.renewal
	r.phase, r.got, r.idle = resting, keyspace.Renewed{}, idleness{}
	if !outdated || !m.repeat(&r.rounds) {
		m.finish(&r.rounds)
		m.setDown(p, err)
	}
}

// A call other than a renewal has failed, so the next renewal comes at once.
func (in RedisFailed) step(m *Machine) {
	p := m.parts[in.Partition]
	if p.down == nil {
		m.want(&p.renewal.rounds)
	}
	m.setDown(p, in.Err)
}

func (m *Machine) setDown(p *partition, err error) {
	if (p.down == nil) != (err == nil) {
		m.changed = true
		if err != nil {
			m.counts.RedisFailures++
			m.want(&m.stream.rounds) // For a marker.
		}
	}
	p.down = err
}

// refuse records whether one server refuses this client. Any refusal ends every
// lease: with other settings, even a partition that answers is the wrong one.
func (m *Machine) refuse(slot *error, err error) {
	if *slot == nil && err == nil {
		return
	}
	*slot = err
	m.refusal, m.changed = m.stream.refusal, true
	for _, p := range m.parts {
		if p.refusal != nil {
			m.refusal = p.refusal
		}
		if err != nil {
			p.lease.readAt, p.lease.markerAt = 0, 0
		}
	}
}

package control

import (
	"errors"
	"log/slog"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

// State says which servers an instance can use.
type State string

// The states. The knell package documents them.
const (
	Healthy   State = "healthy"
	RedisDown State = "redis-down"
	NATSDown  State = "nats-down"
	Isolated  State = "isolated"
	Refused   State = "refused"
	Closed    State = "closed"
)

// Counts are totals since the machine started. The knell package's Stats documents them.
type Counts struct {
	Invalidations, Queued                  int64
	Events, Replayed, Republished          int64
	Requests, RequestsCommitted, Malformed int64
	Drops, EpochChanges, RedisFailures     int64
	Overruns                               int64
}

// Status describes a machine.
type Status struct {
	State State
	Err   error
	// ReadAt is the start of the oldest partition's last lease from Redis.
	ReadAt coherence.Instant
	Lag    uint64
	// Pending counts the invalidations that Redis may lack, and Backlog the pieces of writes that wait for a commit.
	Pending, Backlog int
	Counts
}

// Status returns the machine's figures.
func (m *Machine) Status() Status {
	s := Status{Counts: m.counts, ReadAt: coherence.Forever}
	s.State, s.Err = m.diagnose()
	for _, p := range m.parts {
		s.ReadAt, s.Lag = min(s.ReadAt, p.lease.readAt), s.Lag+p.renewal.lag
		s.Pending += len(m.unsent(p)) + len(p.pending.received.items)
		s.Backlog += len(p.commits.queue)
	}
	return s
}

// Failure returns why a partition's server is to be left alone, or nil.
func (m *Machine) Failure(partition int) error { return m.parts[partition].down }

func (m *Machine) diagnose() (State, error) {
	var redis error
	for _, p := range m.parts {
		if redis = p.down; redis != nil {
			break
		}
	}
	switch nats := m.stream.down; {
	case m.refusal != nil:
		return Refused, m.refusal
	case redis != nil && (nats != nil || !m.cfg.NATS):
		return Isolated, errors.Join(redis, nats)
	case redis != nil:
		return RedisDown, redis
	case nats != nil:
		return NATSDown, nats
	}
	return Healthy, nil
}

func (m *Machine) logState() {
	state, err := m.diagnose()
	if state == m.state || m.stage != running {
		return
	}
	if m.state = state; state == Healthy {
		m.emit(Log{slog.LevelInfo, "state changed", []slog.Attr{slog.String("state", string(state))}})
	} else {
		m.warn("state changed", slog.String("state", string(state)), slog.Any("error", err))
	}
}

// Limit names one that more than the stated load can exceed, by what follows.
type Limit string

// The limits.
const (
	Memory     Limit = "a slow load may go uncached, since more names were invalidated meanwhile than can be remembered"
	Tombstones Limit = "a load went uncached, since Redis's tombstones do not reach back to it"
	Pending    Limit = "a partition will be cleared, since too many invalidations wait for Redis"
	Backlog    Limit = "an invalidation was queued, since too many wait to be committed"
)

func (in Overran) step(m *Machine) { m.overran(in.Limit) }

func (m *Machine) overran(limit Limit) {
	m.counts.Overruns++
	m.overruns[limit]++
	if n := m.overruns[limit]; limits.WorthLogging(n) {
		m.warn("over capacity: "+string(limit), slog.Int64("count", n))
	}
}

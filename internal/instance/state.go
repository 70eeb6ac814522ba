package instance

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/knell/knell/bus"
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

type counters struct {
	invalidations, queued                  atomic.Int64
	events, replayed, republished          atomic.Int64
	requests, requestsCommitted, malformed atomic.Int64
	drops, epochChanges                    atomic.Int64
	lapses, redisFailures                  atomic.Int64
	// These two restart at each presence report.
	propagations, propagationTime atomic.Int64
}

// Stats describe an instance. The knell package's Stats documents the fields.
type Stats struct {
	State    State
	Err      error
	Leased   bool
	LeaseAge time.Duration
	Lag      uint64
	Pending  int

	Invalidations, Queued                  int64
	Events, Replayed, Republished          int64
	Requests, RequestsCommitted, Malformed int64
	Drops, EpochChanges                    int64
	Lapses, RedisFailures                  int64
}

// Stats returns the instance's figures.
func (in *Instance) Stats() Stats {
	c := &in.counts
	s := Stats{
		Pending:       in.Tracker.Owed(),
		Invalidations: c.invalidations.Load(), Queued: c.queued.Load(),
		Events: c.events.Load(), Replayed: c.replayed.Load(), Republished: c.republished.Load(),
		Requests: c.requests.Load(), RequestsCommitted: c.requestsCommitted.Load(), Malformed: c.malformed.Load(),
		Drops: c.drops.Load(), EpochChanges: c.epochChanges.Load(),
		Lapses: c.lapses.Load(), RedisFailures: c.redisFailures.Load(),
	}
	s.State, s.Err = in.diagnose()
	view, now := in.Tracker.View(), in.Clock.Now()
	s.Leased = !view.Closed()
	for _, p := range in.parts {
		s.Leased = s.Leased && view.Holds(p.index, now)
		s.Lag += p.lag.Load()
		s.LeaseAge = max(s.LeaseAge, now.Sub(max(in.Tracker.ReadAt(p.index), origin)))
	}
	return s
}

// State says which servers the instance can use.
func (in *Instance) State() State {
	state, _ := in.diagnose()
	return state
}

func (in *Instance) diagnose() (State, error) {
	var redis error
	for _, p := range in.parts {
		if redis = p.failure(); redis != nil {
			break
		}
	}
	nats := load(&in.stream.down)
	switch refusal := in.refused(); {
	case in.Closed():
		return Closed, nil
	case refusal != nil:
		return Refused, refusal
	case redis != nil && (nats != nil || in.bus == nil):
		return Isolated, errors.Join(redis, nats)
	case redis != nil:
		return RedisDown, redis
	case nats != nil:
		return NATSDown, nats
	}
	return Healthy, nil
}

// stateChanged tells the log, and callers that wait for a lease.
func (in *Instance) stateChanged() {
	in.Tracker.Wake()
	switch state, err := in.diagnose(); {
	case in.state.Swap(state) == state || state == Closed:
	case state == Healthy:
		in.log.Info("state changed", "state", state)
	default:
		in.log.Warn("state changed", "state", state, "error", err)
	}
}

// refuse records whether one server refuses this client. Any refusal ends every
// lease: with other settings, even a partition that answers is the wrong one.
func (in *Instance) refuse(slot *atomic.Pointer[error], err error) {
	if set(slot, err) {
		if err != nil {
			in.Tracker.Revoke()
		}
		in.stateChanged()
	}
}

func (in *Instance) refused() error {
	for _, p := range in.parts {
		if err := load(&p.refusal); err != nil {
			return err
		}
	}
	return load(&in.stream.refusal)
}

func (in *Instance) dropped(partition int, why string) {
	in.counts.drops.Add(1)
	in.log.Warn("dropped L1: "+why, "partition", partition)
}

func (in *Instance) report(state State) {
	s := in.Stats()
	p := bus.Presence{Name: in.opts.Name, State: string(state), Lag: s.Lag, LeaseAgeMillis: s.LeaseAge.Milliseconds()}
	if n, total := in.counts.propagations.Swap(0), in.counts.propagationTime.Swap(0); n > 0 {
		p.PropagationMicros = time.Duration(total / n).Microseconds()
	}
	if in.opts.Describe != nil {
		in.opts.Describe(&p)
	}
	in.bus.Report(p)
}

// Package control is the control plane of one instance, as a state machine. It
// owns epochs, leases, catching up, requests, pending invalidations, markers and the
// Strict registry. It has no I/O, clock, goroutine or lock, and the same inputs
// always give the same effects, so a simulator can run whole fleets of it.
//
// A driver passes each [Input] to [Machine.Step] and performs the [Effect]s in
// order. A step has two halves: the input's handler records what happened, and
// then advance starts whatever the new state calls for. No part wakes another.
//
// An invalidation is pending while the instance knows of it and Redis may lack it.
// L2 is not trusted for its names until it is committed.
//
// Read it in this order:
//
//	inputs.go, effects.go     what goes in and comes out
//	renewal.go, lease.go      head reads, epochs, and the lease that they give
//	idle.go                   head reads with nothing to report
//	stream.go, messages.go    the stream's half of the lease
//	progress.go               which requests are committed; nothing else decides that
//	pending.go, drain.go      what Redis may lack, and committing it
//	invalidate.go, strict.go  the instance's own invalidations
//	rejected.go               those that Redis will never take
//	handover.go, markers.go   doing without Redis
//	republish.go              making up for NATS
//	sources.go, proofs.go     how far a followed database's commits have come
//	calls.go, close.go        Open, Sync and Close
package control

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
)

// Errors that callers act on. The knell package documents them.
var (
	ErrClosed        = errors.New("knell: client is closed")
	ErrUnavailable   = errors.New("knell: unavailable")
	ErrNotReplicated = errors.New("knell: committed, but not on enough replicas")
)

// Config is what a machine is started with.
type Config struct {
	coherence.Settings
	Subjects bus.Subjects
	// Instance is a name that no other instance has.
	Instance string
	// NATS is set if there is a stream.
	NATS bool
	// WaitReplicas is how many of Redis's replicas a write waits for.
	WaitReplicas int
	// Timeout bounds a call to a server.
	Timeout time.Duration
	// Tick is the time between unprompted renewals, normally the settings' Interval.
	Tick time.Duration
	// Seed decides the jitter and the names of operations.
	Seed uint64
}

// Interval is the time between renewals.
func (c *Config) Interval() time.Duration { return limits.RenewalInterval(c.MaxStaleness) }

// Grace is how long a sender or committer has before others do its work.
func (c *Config) Grace() time.Duration { return c.Interval() / 4 }

// Machine is not safe for concurrent use, but its queries change nothing.
type Machine struct {
	cfg  Config
	rand *rand.Rand

	// These describe the step that is being taken.
	now     coherence.Instant
	effects []Effect
	// wake is the earliest time for which something waits.
	wake coherence.Instant
	// changed is set when a lease, a breaker or a pending list has, so that waiters look again.
	changed bool

	// serial orders what happens here more finely than the clock does.
	serial uint64
	stage  stage
	state  State
	// refusal is set while either server refuses this client's settings or format.
	refusal error
	counts  Counts
	// overruns splits those in counts by limit.
	overruns map[Limit]int64
	// clears counts the invalidations that became clears.
	clears int64

	parts    []*partition
	stream   stream
	markers  markers
	writes   writes
	handOver handOver
	acks     acks
	calls    []*call
	sources  []*source
	closing  closing

	redisTrip, natsTrip roundTrips
}

type stage uint8

const (
	// Before Open, Redis is left alone, so that a client that NATS refuses leaves nothing behind.
	attaching stage = iota
	running
	flushing
	leaving
	closed
)

// partition is what the instance knows of one partition. Each has its own calls
// in flight, so that a dead shard holds up no other.
type partition struct {
	index int
	// down is the breaker: while it is set, callers leave Redis alone. A failed call
	// sets it, unless it was merely rejected, and only a head read clears it.
	down, refusal error

	history  history
	renewal  renewal
	lease    lease
	progress progress
	pending  pendingSet
	drain    drain
	commits  commits
	outbox   outbox
	registry registry
}

// New returns a machine that does nothing until [Attach] or [Open].
func New(cfg Config) *Machine {
	m := &Machine{cfg: cfg, rand: rand.New(rand.NewPCG(cfg.Seed, 0)), wake: coherence.Forever, state: Healthy}
	m.writes.calls, m.acks.byEvent = make(map[CallID]*write), make(map[coherence.Position]*ackWait)
	m.handOver.unheard, m.overruns = make(map[uint64]coherence.Change), make(map[Limit]int64)
	for i := range cfg.Partitions {
		m.parts = append(m.parts, &partition{index: i})
	}
	return m
}

// Step takes an input that arrived at now, which must not be before that of the
// last step. The effects are valid until the next step.
func (m *Machine) Step(now coherence.Instant, in Input) []Effect {
	clear(m.effects)
	m.now, m.effects = now, m.effects[:0]
	in.step(m)
	m.advance()
	return m.effects
}

// Deadline returns when the machine needs a [Tick], if no other input comes first.
func (m *Machine) Deadline() coherence.Instant { return m.wake }

// advance starts all that is due. One thing can make another due, so it goes
// round until nothing changes.
func (m *Machine) advance() {
	changed := false
	for again := m.stage != closed; again; {
		before := m.serial
		m.wake = coherence.Forever
		if m.stage < leaving {
			m.advanceServers()
		}
		m.advanceSources()
		m.advanceAcks()
		m.advanceCalls()
		m.advanceClose()
		changed = changed || m.changed
		again, m.changed = m.stage != closed && (m.changed || m.serial != before), false
	}
	if m.stage == closed {
		m.wake = coherence.Forever
	} else if changed {
		m.publishLeases()
		m.logState()
	}
}

func (m *Machine) advanceServers() {
	if m.cfg.NATS {
		m.advanceStream()
		m.advanceMarkers()
	}
	if m.stage == attaching {
		return
	}
	m.confirmHeads()
	for _, p := range m.parts {
		m.advanceRenewal(p)
		m.advanceCommits(p)
		m.advanceDrain(p)
		m.advanceOutbox(p)
	}
	m.advanceOps()
	m.advanceHandOver()
}

func (m *Machine) emit(e Effect) { m.effects = append(m.effects, e) }

func (m *Machine) warn(message string, attrs ...slog.Attr) {
	m.emit(Log{slog.LevelWarn, message, attrs})
}

// next returns a serial that is above all earlier ones.
func (m *Machine) next() uint64 {
	m.serial++
	return m.serial
}

// due reports whether a time has come, and if not asks to be woken then.
func (m *Machine) due(at coherence.Instant) bool {
	if m.now < at {
		m.wake = min(m.wake, at)
	}
	return m.now >= at
}

// Refuses reports whether a server answered, and will not have this client.
func Refuses(err error) bool {
	return errors.Is(err, coherence.ErrSettings) || errors.Is(err, keyspace.ErrFormat) || errors.Is(err, keyspace.ErrUnfit)
}

// Unavailable wraps a failure of Redis.
func Unavailable(err error) error {
	if err == nil || Refuses(err) || errors.Is(err, ErrUnavailable) || errors.Is(err, ErrClosed) {
		return err
	}
	return fmt.Errorf("%w: Redis: %w", ErrUnavailable, err)
}

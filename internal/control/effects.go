package control

import (
	"log/slog"
	"time"

	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/keyspace"

	"github.com/knell/knell/coherence"
)

// Effect is something for the driver to do. A call to a server must be answered
// by exactly one input, with an error if it overruns its timeout.
type Effect interface{ effect() }

// Purpose says what a call is for. Each purpose has at most one call in flight in
// each partition, so replies need no other name.
type Purpose uint8

// The purposes.
const (
	ForRenewal Purpose = iota
	ForWrites
	ForPending
	ForRepublishing
	ForHandOver
	ForMarker
)

// RedisCall is an effect that calls Redis.
type RedisCall interface {
	Effect
	redisCall()
}

// Calls to Redis.
type (
	// ReadHead runs the renewal script.
	ReadHead struct {
		redis
		keyspace.Renewal
		Timeout time.Duration
	}
	// ConfirmHead is a [ReadHead] with nothing to report, which expects a head and runs no script.
	ConfirmHead struct {
		redis
		keyspace.Head
		Timeout time.Duration
	}
	// ReadLog reads the log from First to Last.
	ReadLog struct {
		redis
		Partition   int
		Purpose     Purpose
		First, Last uint64
	}
	// Commit runs invalidations in one round trip.
	Commit struct {
		redis
		Purpose       Purpose
		Known         keyspace.Known
		Invalidations []keyspace.Invalidation
	}
	// AwaitReplicas waits until enough replicas hold what a partition has committed.
	AwaitReplicas struct {
		redis
		Partition, Want int
		For             time.Duration
	}
	// FinishOps removes the records of operations that every partition has.
	FinishOps struct {
		redis
		Ops []string
	}
	// Deregister takes the instance out of a partition's registry.
	Deregister struct {
		redis
		Partition          int
		Instance, Complete string
	}
	// ReadProof reads a source's proof.
	ReadProof struct {
		redis
		Source string
	}
	// WriteProof writes it.
	WriteProof struct {
		redis
		Source string
		Proof  keyspace.Proof
	}
)

// Calls to NATS.
type (
	// CheckStream asks for the stream's state, and makes the stream if there is none.
	CheckStream struct {
		plain
		Timeout time.Duration
	}
	// ReadMessages reads messages from the stream.
	ReadMessages struct {
		plain
		Seqs []uint64
	}
	// Publish stores messages in the stream, and waits for it to acknowledge them.
	Publish struct {
		plain
		Partition int
		Purpose   Purpose
		Messages  []Outgoing
		Timeout   time.Duration
	}
	// AskMarker asks another instance for a marker.
	AskMarker struct {
		plain
		Gatherer string
		Timeout  time.Duration
	}
	// AskProof asks a source's follower for a proof, and with Hurry for one from after the question.
	AskProof struct {
		plain
		Source  string
		Hurry   bool
		Timeout time.Duration
	}
	// Post publishes a message, or drops it. It has no answer.
	Post struct {
		plain
		Subject string
		Data    []byte
	}
)

// Outgoing is a message for the stream, which keeps one copy of each ID that is not empty.
type Outgoing struct {
	Subject, ID string
	Data        []byte
}

// GuardChange is an effect on what reads see. It must be complete before the next effect begins.
type GuardChange interface {
	Effect
	// On performs it, and reports whether the guard's memory overran.
	On(g *coherence.Guard, now coherence.Instant) (overrun bool)
}

// Changes to the guard. Each calls the method of its name, and InvalidateL1 calls Invalidate.
type (
	// Apply is an event in the current epoch.
	Apply struct {
		plain
		Partition     int
		Seq, Complete uint64
		Change        coherence.Change
	}
	// InvalidateL1 is a change that has no position.
	InvalidateL1 struct {
		plain
		Partition int
		Change    coherence.Change
	}
	// Reset is a new epoch.
	Reset struct {
		plain
		At coherence.Position
	}
	// SetLeases also wakes the reads that wait for the machine.
	SetLeases struct {
		plain
		Leases []coherence.Lease
	}
	// Proved advances a source, which is apart from the guard. A SetLeases follows.
	Proved struct {
		plain
		Source *follow.Source
		AsOf   coherence.Instant
	}
)

// On implements [GuardChange].
func (e Apply) On(g *coherence.Guard, now coherence.Instant) bool {
	return g.Apply(e.Partition, e.Seq, e.Complete, e.Change, now)
}

// On implements [GuardChange].
func (e InvalidateL1) On(g *coherence.Guard, now coherence.Instant) bool {
	return g.Invalidate(e.Partition, e.Change, now)
}

// On implements [GuardChange].
func (e Reset) On(g *coherence.Guard, now coherence.Instant) bool {
	g.Reset(e.At, now)
	return false
}

// On implements [GuardChange].
func (e SetLeases) On(g *coherence.Guard, _ coherence.Instant) bool {
	g.SetLeases(e.Leases)
	return false
}

// On implements [GuardChange].
func (e Proved) On(*coherence.Guard, coherence.Instant) bool {
	e.Source.Advance(e.AsOf)
	return false
}

// For callers and operators.
type (
	// Done ends a call.
	Done struct {
		plain
		ID CallID
		// Queued is set if some of an invalidation is in the stream and not in Redis yet.
		Queued bool
		Err    error
		// StreamErr is why [Attach] or [Open] did not reach the stream.
		StreamErr error
	}
	// Arrived reports another sender's event or request.
	Arrived struct {
		plain
		Origin
		Change  coherence.Change
		Request bool
	}
	// WantProof asks the instance's own follower for a [Prove] at once.
	WantProof struct {
		plain
		Source string
	}
	// Log is a line for the log.
	Log struct {
		Level   slog.Level
		Message string
		Attrs   []slog.Attr
	}
)

func (Log) effect() {}

type (
	plain struct{}
	redis struct{ plain }
)

func (plain) effect()    {}
func (redis) redisCall() {}

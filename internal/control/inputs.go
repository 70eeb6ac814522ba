package control

import (
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/nameforms"
	"github.com/knell/knell/l2"
)

// Input is a caller's wish, a server's reply, a message, or the passing of time.
type Input interface{ step(*Machine) }

// CallID names a call, which gets exactly one [Done]. It is never zero.
type CallID uint64

// Tick says that the machine's deadline has come.
type Tick struct{}

func (Tick) step(*Machine) {}

// From callers.
type (
	// Attach finds or makes the stream, and is done when NATS has answered.
	Attach struct{ ID CallID }
	// Open starts the renewals, and is done when the waiting requests are committed.
	Open struct{ ID CallID }
	// Sync is done when the requests that the stream holds now are committed, and
	// the events that Redis has committed are applied.
	Sync struct{ ID CallID }
	// Assigned says that the stream's consumer picked this instance to commit the
	// request at Seq. It is done when anyone has.
	Assigned struct {
		ID  CallID
		Seq uint64
	}
	// Close gives the instance's own pending invalidations a last chance, and leaves the namespace.
	Close struct{ ID CallID }

	// Invalidate commits a valid change or, failing that, queues it in the stream.
	// Whatever comes of it, the change holds here and is retried.
	Invalidate struct {
		ID     CallID
		Change coherence.Change
		Origin Origin
	}
	// Wrote brings a write that the driver has committed. The rest goes as for an
	// invalidation.
	Wrote struct {
		ID      CallID
		Change  coherence.Change
		Payload []byte
		Commit  keyspace.Commit
	}
	// Abandon ends a call whose caller has left, with an error that wraps Cause.
	Abandon struct {
		ID    CallID
		Cause error
	}

	// Follow keeps a source's proofs coming, often enough for MaxLag, until a time.
	Follow struct {
		Source string
		MaxLag time.Duration
		Until  coherence.Instant
	}
	// SyncSource is done when the invalidations of all that a source has committed by now are applied.
	SyncSource struct {
		ID     CallID
		Source string
	}
	// Prove says that the instance's follower has invalidated all that its source committed before AsOf.
	Prove struct {
		Source string
		AsOf   coherence.Instant
	}

	// NeedLease says that a read has found no lease; see [Machine.LeaseWait].
	NeedLease struct{}
	// Recheck says that a read of L2 met a pending invalidation or, with Head, a head
	// from another history; see [Machine.Rechecked].
	Recheck struct {
		Partition int
		Head      bool
	}
	// RedisFailed reports a call that the driver made by itself.
	RedisFailed struct {
		Partition int
		Err       error
	}
	// Overran reports a limit that the load has exceeded.
	Overran struct{ Limit Limit }
)

// Origin is what an event says of its sender, for metrics and traces alone.
type Origin struct {
	Sent  time.Time
	Trace string
}

// From Redis. Each answers the effect that its comment names.
type (
	// HeadRead answers [ReadHead] or [ConfirmHead].
	HeadRead struct {
		Partition int
		keyspace.Renewed
		Err error
	}
	// HeadChanged answers a [ConfirmHead] that found anything else.
	HeadChanged struct{ Partition int }
	// LogRead answers [ReadLog].
	LogRead struct {
		Partition int
		Purpose   Purpose
		Entries   []l2.Logged
		Err       error
	}
	// Committed answers [Commit], with one result for each invalidation or an error.
	Committed struct {
		Partition int
		Purpose   Purpose
		Commits   []keyspace.Commit
		Err       error
	}
	// Replicated answers [AwaitReplicas].
	Replicated struct {
		Partition int
		Err       error
	}
	// OpsFinished answers [FinishOps]. A failure only makes others repeat the work.
	OpsFinished struct{}
	// Deregistered answers [Deregister]. A failure only makes others wait a lease.
	Deregistered struct{}
	// ProofRead answers [ReadProof].
	ProofRead struct {
		Source string
		Proof  keyspace.Proof
		Err    error
	}
	// ProofWritten answers [WriteProof].
	ProofWritten struct{ Source string }
)

// From NATS.
type (
	// StreamChecked answers [CheckStream].
	StreamChecked struct {
		StreamInfo
		Err error
	}
	// MessagesRead answers [ReadMessages], with one message for each sequence or an error.
	MessagesRead struct {
		Messages []Message
		Err      error
	}
	// Published answers [Publish], with one sequence for each message or an error.
	Published struct {
		Partition int
		Purpose   Purpose
		Seqs      []uint64
		Err       error
	}
	// MarkerGiven answers [AskMarker]. Seq is zero if there is no marker.
	MarkerGiven struct {
		Seq uint64
		// Gone is set if nobody listens under the gatherer's name.
		Gone bool
	}
	// ProofGiven answers [AskProof]. The proof lies that long after the question arrived, mostly less than zero.
	ProofGiven struct {
		Source string
		After  time.Duration
		Given  bool
	}

	// ProofAsked is another instance's [AskProof].
	ProofAsked struct {
		Source, Reply string
		Hurry         bool
	}
	// Delivered is a stream message that came live. Any may be lost, late or repeated.
	Delivered struct {
		Message
		// Link counts the reconnects before it came. Without a message, it only reports one.
		Link uint64
	}
	// MarkerAsked is another instance's [AskMarker].
	MarkerAsked struct{ Reply string }
	// Acked is an acknowledgement in Strict mode.
	Acked struct{ Ack }
)

// StreamInfo is the stream as one check found it.
type StreamInfo struct {
	// ID is its creation time in Unix nanoseconds. A rewind keeps it, and an edit can change it.
	ID          uint64
	First, Last uint64
	// LastTime is when the last message was stored, or zero.
	LastTime int64
	// Link counts the connection's reconnects.
	Link uint64
	// MaxData is the most that one message can carry, or zero for no limit.
	MaxData int
}

// Message is a stream message, read but not yet judged.
type Message struct {
	Seq uint64
	// Time is when it was stored, in Unix microseconds. It is zero if the stream
	// has no such message.
	Time int64
	// Event and Request are empty unless it is one. Err says why it could not be
	// read in full.
	Event   *bus.Event
	Request coherence.Change
	Trace   string
	Err     error
}

// ParseMessage reads a stream message. It is apart from the machine so that a
// driver can do it without holding the machine.
func ParseMessage(ns bus.Subjects, seq uint64, stored time.Time, subject, trace string, data []byte) Message {
	msg := Message{Seq: seq, Time: stored.UnixMicro(), Trace: trace}
	switch subject {
	case ns.Events():
		var e bus.Event
		if e, msg.Err = bus.ParseEvent(data); msg.Err == nil {
			msg.Event = &e
		}
	case ns.Requests():
		msg.Request, msg.Err = bus.ParseRequest(data)
		msg.Request = nameforms.Expand(msg.Request)
	}
	return msg
}

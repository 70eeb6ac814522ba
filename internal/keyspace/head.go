package keyspace

import (
	"strconv"
	"strings"

	"github.com/knell/knell/coherence"
)

// Progress says how far into a stream there is nothing that an epoch lacks:
// every request is committed, and every event from another epoch relayed.
type Progress struct {
	// Stream is the stream's creation time in Unix nanoseconds. Zero means none.
	Stream uint64
	Seq    uint64
	// Time is the latest stored time that the writer had seen in the stream, in
	// Unix microseconds. A message that is stored later under a reused sequence is
	// not covered. It is zero if unknown, as in a plain read of the head.
	Time int64
}

// Head is a partition's head. Its Epoch is zero if it is missing or unreadable.
type Head struct {
	coherence.Position
	// Cleared is the sequence at which the namespace was last cleared.
	Cleared uint64
	// Writes is the last write number given out.
	Writes   uint64
	Requests Progress
	// rest is left unparsed, since reads do not need it.
	rest string
}

// Claim is what a fill must show: the head as it was before the load began.
type Claim struct {
	coherence.Position
	// Began orders loads of one key. It is the head's write number.
	Began uint64
}

// Claim returns the claim of a load that begins after this head was read.
func (h Head) Claim() Claim { return Claim{h.Position, h.Writes} }

// Reach moves the claim up to a position that is known not to have overtaken the
// load, so that the tombstones need reach back no further.
func (c Claim) Reach(pos coherence.Position) Claim {
	if pos.Epoch == c.Epoch {
		c.Seq = max(c.Seq, pos.Seq)
	}
	return c
}

// Fields reads space-separated numbers, and remembers whether all were readable.
type Fields struct {
	Rest string
	Bad  bool
}

func (f *Fields) text() (s string) {
	s, f.Rest, _ = strings.Cut(f.Rest, " ")
	return s
}

// Number reads the next field.
func (f *Fields) Number(base int) uint64 {
	n, err := strconv.ParseUint(f.text(), base, 64)
	f.Bad = f.Bad || err != nil
	return n
}

// ParseHead reads a head as Redis holds it.
func ParseHead(partition int, raw string) Head {
	f := Fields{Rest: raw}
	missing := Head{Position: coherence.Position{Partition: partition}}
	if f.text() != "1" {
		return missing
	}
	h := missing
	h.Epoch, h.Seq = coherence.Epoch(f.Number(16)), f.Number(10)
	h.Cleared, h.Writes = f.Number(10), f.Number(10)
	h.Requests = Progress{Stream: f.Number(16), Seq: f.Number(10)}
	if h.rest = f.Rest; f.Bad {
		return missing
	}
	return h
}

type headDetails struct {
	published        uint64
	replaced         coherence.Epoch
	server, settings string
}

func (h Head) details() headDetails {
	f := Fields{Rest: h.rest}
	f.text() // the tombstones' floor
	published := f.Number(10)
	f.text() // bytes in the log's newer half
	f.text() // where that half starts
	return headDetails{published, coherence.Epoch(f.Number(16)), f.text(), f.text()}
}

// Published is the sequence up to which events are known to be in the stream.
func (h Head) Published() uint64 { return h.details().published }

// Replaced is the epoch that this one replaced, if known.
func (h Head) Replaced() coherence.Epoch { return h.details().replaced }

// Server is the start of the primary's replication id, or "-" if INFO is denied.
func (h Head) Server() string { return h.details().server }

// WriteIn returns the write number that scripts see in an entry of some version, dead or
// alive. To them an entry of another epoch is no entry, and has none.
func WriteIn(epoch coherence.Epoch, v coherence.Version) uint64 {
	if v.Epoch != epoch {
		return 0
	}
	return v.Write
}

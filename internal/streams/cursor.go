package streams

import (
	"fmt"

	"github.com/nats-io/nats.go/jetstream"
)

// Cursor is a point in a stream. It means the same to every reader.
type Cursor struct {
	// Stream is the stream's creation time, since one made again counts from 1 again.
	Stream uint64
	Seq    uint64
}

// End is the cursor of the stream's last message.
func End(info *jetstream.StreamInfo) Cursor {
	return Cursor{uint64(info.Created.UnixMicro()), info.State.LastSeq}
}

// Start is the cursor before the oldest message that the stream still has.
func Start(info *jetstream.StreamInfo) Cursor {
	return Cursor{End(info).Stream, max(info.State.FirstSeq, 1) - 1}
}

// Reaches reports whether reading on from p comes to q, or is there. It is false
// if the stream was made again or rewound in between.
func (p Cursor) Reaches(q Cursor) bool { return p.Stream == q.Stream && p.Seq <= q.Seq }

func (p Cursor) String() string { return fmt.Sprintf("%x-%d", p.Stream, p.Seq) }

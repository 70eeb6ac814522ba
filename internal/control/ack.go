package control

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/knell/knell/coherence"
)

// Everyone is the instance name that all senders listen to for acknowledgements.
const Everyone = "all"

// Ack says that an instance has applied the event at a position, in Strict mode.
// The zero position says that the instance has closed.
type Ack struct {
	Instance string
	coherence.Position
}

// Encode returns the wire form of an acknowledgement.
func (a Ack) Encode() []byte {
	return fmt.Appendf(nil, "%s %d %v %d", a.Instance, a.Partition, a.Epoch, a.Seq)
}

// ParseAck is the inverse of [Ack.Encode].
func ParseAck(data []byte) (a Ack, ok bool) {
	f := strings.Fields(string(data))
	if len(f) != 4 {
		return a, false
	}
	partition, badPartition := strconv.Atoi(f[1])
	epoch, badEpoch := coherence.ParseEpoch(f[2])
	seq, badSeq := strconv.ParseUint(f[3], 10, 64)
	return Ack{f[0], coherence.Position{Partition: partition, Epoch: epoch, Seq: seq}}, badPartition == nil && partition >= 0 && badEpoch == nil && badSeq == nil
}

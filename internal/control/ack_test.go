package control

import (
	"testing"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

func FuzzAck(f *testing.F) {
	for _, text := range []string{"a1 3 00000000000000ab 9", "a1 0 0 0", "a1 3 ab", "a1 3 ab 9 9", " a\t+3 AB 09\n", "a1 -1 ab 9"} {
		f.Add(text, "a1", uint16(3), uint64(0xab), uint64(9))
	}
	f.Fuzz(func(t *testing.T, text, instance string, partition uint16, epoch, seq uint64) {
		sent := Ack{instance, coherence.Position{Partition: int(partition), Epoch: coherence.Epoch(epoch), Seq: seq}}
		if got, ok := ParseAck(sent.Encode()); limits.CheckNamespace(instance) == nil && (!ok || got != sent) {
			t.Errorf("%+v came back as %+v", sent, got)
		}
		if a, ok := ParseAck([]byte(text)); ok {
			if again, ok := ParseAck(a.Encode()); !ok || again != a || a.Partition < 0 {
				t.Errorf("%q was read as %+v, and then as %+v", text, a, again)
			}
		}
	})
}

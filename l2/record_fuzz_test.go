package l2

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
)

func sameInputs(a, b keyspace.Inputs) bool {
	return a.Position == b.Position && slices.Equal(a.Keys, b.Keys) && slices.Equal(a.Tags, b.Tags) && slices.Equal(a.Caches, b.Caches)
}

// A record comes back whole, and one that is cut before its value does not come back.
func FuzzRecordRoundTrip(f *testing.F) {
	f.Add([]byte("value"), "a,b c", "text/plain", uint64(1<<63), uint32(1000), uint8(3), uint16(9))
	f.Add([]byte("value"), "a,b", "", uint64(7), uint32(1000), uint8(8), uint16(20))
	f.Add([]byte{}, "", "", uint64(0), uint32(0), uint8(0), uint16(0))
	f.Fuzz(func(t *testing.T, value []byte, tags, contentType string, fingerprint uint64, ttl uint32, flags uint8, cut uint16) {
		want := Record{
			Value: value, Tags: strings.FieldsFunc(tags, func(r rune) bool { return r == ',' }), ContentType: contentType,
			Fingerprint: fingerprint, TTL: time.Duration(ttl) * time.Millisecond, Absent: flags&1 != 0, Compressed: flags&2 != 0,
		}
		if len(want.Tags) > limits.MaxTags {
			return
		}
		var made keyspace.Derivation
		for i := range int(flags >> 2 & 3) {
			at := coherence.Position{Partition: int(cut) % coherence.MaxPartitions, Epoch: coherence.Epoch(^fingerprint), Seq: uint64(ttl)}
			made.Inputs = append(made.Inputs, keyspace.Inputs{Position: at, Keys: want.Tags, Tags: want.Tags[min(i, len(want.Tags)):], Caches: []string{contentType}})
			made.Fresh = int64(fingerprint >> 1)
		}
		want = private.With(want, made)
		body := string(want.body())
		var got Entry
		if !got.parseBody(body) || !bytes.Equal(got.Value, value) || !slices.Equal(got.Tags, want.Tags) || got.ContentType != contentType ||
			got.Fingerprint != fingerprint || got.TTL != want.TTL || got.Absent != want.Absent || got.Compressed != want.Compressed ||
			private.Of(got).Fresh != made.Fresh || !slices.EqualFunc(private.Of(got).Inputs, made.Inputs, sameInputs) {
			t.Fatalf("%+v came back as %+v", want, got.Record)
		}
		if short := body[:int(cut)%(len(body)-len(value))]; new(Entry).parseBody(short) {
			t.Fatalf("%q is read, though it is cut from %q", short, body)
		}
	})
}

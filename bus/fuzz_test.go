package bus

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/knell/knell/coherence"
)

// A request that is accepted names all that a plain JSON reader finds in it.
func FuzzRequestAgreesWithJSON(f *testing.F) {
	for text := range goodRequests {
		f.Add(text)
	}
	for text := range badRequests {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseRequest([]byte(text))
		if err != nil || !utf8.ValidString(text) || strings.Contains(text, "\x00") {
			return
		}
		var want coherence.Change
		if err := json.Unmarshal([]byte(strings.TrimPrefix(text, "\ufeff")), &want); err != nil {
			t.Fatalf("accepted %q: %v", text, err)
		}
		if !slices.Equal(got.Keys, want.Keys) || !slices.Equal(got.Tags, want.Tags) || !slices.Equal(got.Caches, want.Caches) || got.All != want.All || got.Soft != want.Soft {
			t.Errorf("%q: got %+v, want %+v", text, got, want)
		}
	})
}

// The log stores a payload, and the stream has it with its position.
func FuzzPayload(f *testing.F) {
	f.Add(`{"v":1,"keys":["c:k"],"soft":true,"ack":"a1","sent":5,"trace":"t"}`)
	f.Add(`{"v":1,"all":true,"relayed":true}`)
	f.Add(`{"v":2,"all":true}`)
	f.Fuzz(func(t *testing.T, payload string) {
		e, err := ParsePayload([]byte(payload))
		if err != nil || e.Empty() || e.Marker != "" {
			return
		}
		at := coherence.Position{Partition: 3, Epoch: 0xab, Seq: 9}
		placed, err := ParseEvent(EncodeEvent(at, e.Payload()))
		if err != nil || placed.Position != at || string(placed.Payload()) != string(e.Payload()) {
			t.Errorf("%+v came back as %+v, %v", e, placed, err)
		}
	})
}

func FuzzScanAgreesWithJSON(f *testing.F) {
	whole := Event{
		Change:  coherence.Change{Keys: []string{"a:1", "a:2"}, Tags: []string{"t"}, Caches: []string{"a"}, All: true, Soft: true},
		Relayed: true, Ack: "a1", Sent: time.UnixMicro(7), Trace: "00-ab",
	}
	placed := EncodeEvent(coherence.Position{Partition: 3, Epoch: 0xab, Seq: 10}, whole.Payload())
	for _, data := range [][]byte{whole.Payload(), placed} {
		if _, ok := scan(data); !ok {
			f.Errorf("%s is left to encoding/json", data)
		}
	}
	for i := range placed {
		for _, put := range []string{"", "0", `\`, `"`, ",", "é", " "} {
			f.Add(slices.Concat(placed[:i], []byte(put), placed[i+1:]))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var want wireEvent
		if got, ok := scan(data); ok && (json.Unmarshal(data, &want) != nil || !reflect.DeepEqual(got, want)) {
			t.Errorf("%q: got %+v, want %+v", data, got, want)
		}
	})
}

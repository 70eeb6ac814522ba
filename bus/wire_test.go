package bus

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

var goodRequests = map[string]coherence.Change{
	`{"keys":["product:42"],"tags":["brand:7"]}`:    {Keys: []string{"product:42"}, Tags: []string{"brand:7"}},
	"\ufeff {\"Tags\":[\"a b\"],\"keys\":null}\r\n": {Tags: []string{"a b"}},
	`{"v":1,"caches":["product"],"soft":true}`:      {Caches: []string{"product"}, Soft: true},
	`{"all":true}`:                       {All: true},
	`{"tags":["\ud83d\ude00","\uFFFD"]}`: {Tags: []string{"😀", "\uFFFD"}},
	"\xff\xfe{\x00\"\x00a\x00l\x00l\x00\"\x00:\x00t\x00r\x00u\x00e\x00}\x00": {All: true},
}

// badRequests maps each to what its error says, and to what is made out anyway.
var badRequests = map[string][2]string{
	``:                               {"want a JSON object", "[] []"},
	`["product:42"]`:                 {"want a JSON object", "[] []"},
	`{}`:                             {"names no keys", "[] []"},
	`{"keys":[]}`:                    {"names no keys", "[] []"},
	`{"key":["a"],"tags":["t"]}`:     {`unknown field "key"`, "[] [t]"},
	`{"keys":["a"],"keys":["b"]}`:    {"twice", "[a b] []"},
	`{"keys":[42,"a"]}`:              {"keys[0] is 42", "[a] []"},
	`{"keys":[null]}`:                {"keys[0] is null", "[] []"},
	`{"keys":"a"}`:                   {"want an array", "[a] []"},
	`{"keys":["","a"]}`:              {"empty", "[a] []"},
	`{"tags":["\ud800"]}`:            {"surrogate", "[] []"},
	`{"tags":["\\ufffd\ud800"]}`:     {"surrogate", "[] []"},
	"{\"tags\":[\"caf\xe9\"]}":       {"UTF-8", "[] []"},
	`{"all":"yes"}`:                  {"want true or false", "[] []"},
	`{"all":true,"soft":true}`:       {"soft expiry", "[] []"},
	`{"keys":["a"]`:                  {"not closed", "[a] []"},
	`{"keys":["a"],}`:                {"bad JSON", "[a] []"},
	`{"keys":["a"]}{"keys":["b"]}`:   {"send one object", "[a b] []"},
	"{\"tags\":[\"caf\xe9\",\"t\"]}": {"UTF-8", "[] [t]"},
	`{"v":0,"keys":["a"]}`:           {"format version", "[a] []"},
}

func TestParseRequest(t *testing.T) {
	for text, want := range goodRequests {
		if got, err := ParseRequest([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v; want %+v", text, got, err, want)
		}
	}
	for text, want := range badRequests {
		got, err := ParseRequest([]byte(text))
		if !errors.Is(err, limits.ErrInvalid) || !strings.Contains(err.Error(), want[0]) || fmt.Sprint(got.Keys, got.Tags) != want[1] {
			t.Errorf("%q: got %+v, %v; want %q", text, got, err, want)
		}
	}
	for padding, want := range map[int]coherence.Change{MaxRequestBytes: {Keys: []string{"a"}}, 2 * MaxRequestBytes: {All: true}} {
		got, err := ParseRequest([]byte(`{"keys":["a"]}` + strings.Repeat(" ", padding)))
		if err == nil || !strings.Contains(err.Error(), "limit of 1048576") || !reflect.DeepEqual(got, want) {
			t.Errorf("with %d bytes more: got %+v, %v", padding, got, err)
		}
	}
	if got, _ := ParseRequest([]byte(`{"keys":["a"]} {"keys":["b"],"soft":true}`)); got.Soft {
		t.Errorf("one object made another soft: %+v", got)
	}
}

func FuzzParseRequest(f *testing.F) {
	for text := range goodRequests {
		f.Add([]byte(text))
	}
	for text := range badRequests {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := ParseRequest(data)
		if invalid := r.Validate(); invalid != nil || (err == nil && r.Empty()) {
			t.Fatalf("parsed as %+v, %v: %v", r, err, invalid)
		}
		if again, err := ParseRequest(EncodeRequest(r)); !r.Empty() && (err != nil || fmt.Sprint(again) != fmt.Sprint(r)) {
			t.Fatalf("%+v came back as %+v, %v", r, again, err)
		}
	})
}

func FuzzParseEvent(f *testing.F) {
	full := Event{Ack: "a1", Sent: time.UnixMicro(5), Trace: "00-1-2-01"}
	full.Position, full.Keys, full.Soft, full.Relayed = coherence.Position{Partition: 3, Epoch: 0xab, Seq: 9}, []string{"c:<k>"}, true, true
	f.Add(EncodeEvent(full.Position, full.Payload()))
	f.Add(EncodeEvent(coherence.Position{Epoch: 2}, (&Event{Retired: 1}).Payload()))
	f.Add((&Event{Marker: "a1"}).Payload())
	f.Add([]byte(`{"v":1,"epoch":"1","seq":1,"keys":["k"],"ack":"a.> b"}`))
	f.Add([]byte(`{"v":1,"epoch":"1","seq":18446744073709551615,"all":true}`))
	f.Add([]byte(`{"v":1,"partition":-1,"epoch":"1","seq":1,"all":true}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := ParseEvent(data)
		if err != nil {
			return
		}
		if e.Partition < 0 || e.Seq > coherence.MaxSeq || strings.ContainsAny(e.Ack+e.Marker, ". *>") {
			t.Fatalf("accepted %+v", e)
		}
		if again, err := ParseEvent(EncodeEvent(e.Position, e.Payload())); err != nil || fmt.Sprint(again) != fmt.Sprint(e) {
			t.Fatalf("%+v came back as %+v, %v", e, again, err)
		}
	})
}

package l2

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
)

var testHeader = fmt.Sprintf("1f%016x%012x%012x%012x%012x%012x%016x", 0xab, 3, 4, 2, 1000, 1500, 0xcd)

func TestEntryRoundTrip(t *testing.T) {
	record := Record{
		Value: []byte("value"), Tags: []string{"a", "b c"}, Compressed: true, Fingerprint: 1 << 63,
		ContentType: "text/plain", TTL: time.Second, Grace: 500 * time.Millisecond,
	}
	want := Entry{Record: record, Version: coherence.Version{Epoch: 0xab, Write: 4}, Seq: 3, Fresh: 1000, Dead: 1500}
	var r Reading
	r.parse(keyspace.ParseHead(0, "1 00000000000000ab 5 0 9 0 0"), testHeader+string(record.body()))
	if r.State != Live || fmt.Sprint(r.Entry) != fmt.Sprint(want) {
		t.Fatalf("got %+v, want %+v", r, want)
	}
}

// Whatever Redis holds is either a miss or an entry within the limits.
func FuzzEntry(f *testing.F) {
	f.Add("1 00000000000000ab 5 0 9 0 0 0 0 0 0 0 - 1/1s/bounded", testHeader+string((&Record{Tags: []string{"t"}}).body()))
	f.Add("1 ab", testHeader)
	f.Add("2 ab 5 0 9 0 0", testHeader+"\x00\x00\x00\xff\xff\xff\xff\x0f")
	f.Add("1 ab 5 0 9 0 0", testHeader+"\x04\x00\x00\x00\x00")
	f.Add("", strings.Repeat("1f", 60))
	f.Fuzz(func(t *testing.T, head, entry string) {
		var r Reading
		r.parse(keyspace.ParseHead(0, head), entry)
		private.Of(r).Published()
		e := r.Entry
		if r.State == Live && (head[0] != '1' || e.Version.Epoch != r.Head.Epoch || len(e.Tags) > limits.MaxTags || entry[headerBytes]&0x7f > flagAbsent|flagCompressed|flagDerived) {
			t.Fatalf("accepted %+v", r)
		}
	})
}

package remote

import (
	"strings"
	"testing"
)

// A stream that is cut anywhere gives whole events only, and always an error.
func FuzzReadEvents(f *testing.F) {
	const stream = ": hello\n\nid: 1\nevent: x\ndata: {}\n\nid:2\r\ndata: a\r\ndata: b\r\n\r\n"
	for _, cut := range []uint{0, 14, 30, 34, 52, 999} {
		f.Add(stream, cut)
	}
	read := func(t *testing.T, text string) (events string) {
		err := readEvents(strings.NewReader(text), func(id, data string) error {
			events += id + "\x00" + data + "\x00"
			return nil
		})
		if err == nil {
			t.Errorf("%q ended without an error", text)
		}
		return events
	}
	f.Fuzz(func(t *testing.T, text string, cut uint) {
		start := text[:min(cut, uint(len(text)))]
		whole, part := read(t, text), read(t, start)
		if text == stream && whole != "1\x00{}\n\x002\x00a\nb\n\x00" {
			t.Errorf("got %q", whole)
		}
		// A carriage return may turn out not to end its line.
		if !strings.HasPrefix(whole, part) && !strings.HasSuffix(start, "\r") {
			t.Errorf("cut at %d gives %q, but the whole gives %q", cut, part, whole)
		}
	})
}

package textin

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

// encode is independent of the decoder under test.
func encode(e encoding, s string) []byte {
	var order binary.AppendByteOrder = binary.LittleEndian
	if e.bigEndian {
		order = binary.BigEndian
	}
	var b []byte
	switch e.width {
	case 1:
		b = []byte(s)
	case 2:
		for _, u := range utf16.Encode([]rune(s)) {
			b = order.AppendUint16(b, u)
		}
	default:
		for _, r := range s {
			b = order.AppendUint32(b, uint32(r))
		}
	}
	return b
}

var encodings = append([]encoding{plain}, wide...)

func TestDecodeEveryEncoding(t *testing.T) {
	for _, e := range encodings {
		for _, text := range []string{"", "a", "a\n", "{}", "{\"keys\":[\"café:商品😀\uFFFD\"]}\r\n"} {
			for _, mark := range []string{"", "\uFEFF"} {
				if got, err := Decode(encode(e, mark+text)); err != nil || string(got) != text {
					t.Errorf("%s %q: got %q, %v", e.name, mark+text, got, err)
				}
			}
		}
	}
}

func TestDecodeLeavesUTF8InPlace(t *testing.T) {
	in := []byte(`{"keys":["商品:42"]}`)
	allocs := testing.AllocsPerRun(10, func() {
		if got, err := Decode(in); err != nil || &got[0] != &in[0] || len(got) != len(in) {
			t.Fatalf("got another slice: %q, %v", got, err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

var undecodable = []struct{ name, in, where, why string }{
	{"Latin-1", "a\r\nb\rcaf\xE9s\n", "line 3, byte 9 ", "0xE9"},
	{"BOM counts as bytes", "\xEF\xBB\xBF\xFF", "line 1, byte 4 ", "0xFF"},
	{"cut UTF-8", "a\n\xE5\x95", "line 2, byte 3 ", "cut short"},
	{"surrogate in UTF-8", "\xED\xA0\x80", "line 1, byte 1 ", "0xED"},
	{"odd UTF-16", "\xFF\xFEa\x00\n\x00b", "line 2, byte 7 ", "cut short"},
	{"lone high surrogate", "\xFF\xFE\x3D\xD8a\x00", "line 1, byte 3 ", "lone surrogate"},
	{"lone low surrogate", "\xFE\xFF\xDE\x00", "line 1, byte 3 ", "lone surrogate"},
	{"cut surrogate pair", "\xFF\xFE\x3D\xD8", "line 1, byte 3 ", "cut short"},
	{"surrogate in UTF-32", "\x00\x00\xFE\xFF\x00\x00\xD8\x00", "line 1, byte 5 ", "lone surrogate"},
	{"beyond Unicode", "\xFF\xFE\x00\x00\xFF\xFF\xFF\xFF", "line 1, byte 5 ", "not a character"},
	{"both byte orders", "\xFF\xFEa\x00\n\x00\xFE\xFF\x00b", "line 2, byte 7 ", "another encoding"},
	{"UTF-16 after UTF-8", "key\n\xFF\xFEb\x00", "line 2, byte 5 ", "0xFF"},
	{"NUL-separated list", "a\x00b\x00long-key\x00", "line 1, byte 2 ", "NUL"},
	{"unmarked UTF-16 that is also UTF-8", "\x46\x55\x2D\x4E\n\x00", "line 2, byte 6 ", "byte order mark"},
}

func TestErrorsNameThePlaceAndTheCause(t *testing.T) {
	for _, c := range undecodable {
		_, decodeErr := Decode([]byte(c.in))
		_, linesErr := collect(strings.NewReader(c.in), 100)
		for _, err := range []error{decodeErr, linesErr} {
			if err == nil || !strings.Contains(err.Error(), c.where) || !strings.Contains(err.Error(), c.why) {
				t.Errorf("%s: got %v, want %q and %q", c.name, err, c.where, c.why)
			}
		}
	}
}

func addSeeds(f *testing.F) {
	for _, c := range undecodable {
		f.Add([]byte(c.in))
	}
	for _, e := range encodings {
		f.Add(encode(e, "\uFEFFa 😀\r\n\rb\uFEFFc\n"))
		f.Add(encode(e, "product:1\nproduct:é"))
	}
}

func FuzzDecode(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, in []byte) {
		out, err := Decode(in)
		if err != nil {
			if utf8.Valid(in) && !bytes.Contains(in, []byte{0}) {
				t.Fatalf("refused good UTF-8: %v", err)
			}
			return
		}
		e, skip := detect(in)
		if !utf8.Valid(out) || !bytes.Equal(encode(e, string(out)), in[skip:]) {
			t.Fatalf("%q as %s became %q, which does not encode back", in, e.name, out)
		}
	})
}

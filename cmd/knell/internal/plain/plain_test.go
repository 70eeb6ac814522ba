package plain

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestName(t *testing.T) {
	for name, want := range map[string]string{
		"product:42":      "product:42",
		`p:café {*} "x"\`: `p:café {*} "x"\`,
		"p:1 ":            `"p:1 "`,
		`"p`:              `"\"p"`,
		"p:\x1b[2J\n":     `"p:\u001b[2J\n"`,
		"p:\u009b\x7f":    `"p:\u009b\u007f"`,
		"p:\u202egpj":     `"p:\u202egpj"`,
	} {
		if got := Name(name); got != want {
			t.Errorf("Name(%q) = %s, want %s", name, got, want)
		}
	}
}

func TestText(t *testing.T) {
	if got, want := Text("a\tb\r\n\x1b]0;é\a\xff"), "a\tb\\r\n\\x1b]0;é\\a\\xff"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzOutputIsVisibleAndLossless(f *testing.F) {
	for _, s := range []string{"", "p:1", "\x1b[31m", "\u0085\u2028", "\xff\x9b", `"\`, "\ufffd\n", "\U000e0041", "\\ufffd"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		var encoded strings.Builder
		if err := WriteJSON(&encoded, s); err != nil {
			t.Fatal(err)
		}
		for _, out := range []string{Name(s), Line(s), strings.TrimSuffix(encoded.String(), "\n")} {
			if !utf8.ValidString(out) || strings.ContainsFunc(out, func(r rune) bool { return !unicode.IsPrint(r) }) {
				t.Errorf("%q gives %q", s, out)
			}
		}
		if !utf8.ValidString(s) {
			return
		}
		if back, err := ParseName(Name(s)); err != nil || back != s {
			t.Errorf("the name %q came back as %q, %v", s, back, err)
		}
		var back string
		if err := json.Unmarshal([]byte(encoded.String()), &back); err != nil || back != s {
			t.Errorf("the JSON of %q came back as %q, %v", s, back, err)
		}
	})
}

// Package plain keeps keys, tags, values and messages from acting on a terminal.
package plain

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Name returns a key or tag as one line of visible text: as it is if that is
// unambiguous, and otherwise as a JSON string. [ParseName] is its inverse.
func Name(name string) string {
	if name != "" && name[0] != '"' && name == strings.TrimRight(strings.TrimSpace(name), ",;") && name == Line(name) {
		return name
	}
	return Quote(name)
}

// Quote returns s as a JSON string with only visible characters.
func Quote(s string) string {
	return `"` + escapeJSON(quoted.Replace(s)) + `"`
}

var quoted = strings.NewReplacer(`"`, `\"`, `\`, `\\`, "\n", `\n`, "\r", `\r`, "\t", `\t`)

// ParseName reads text that starts with a double quote as a JSON string, and
// returns any other text as it is.
func ParseName(text string) (string, error) {
	if !strings.HasPrefix(text, `"`) {
		return text, nil
	}
	var name string
	// Decoding turns half a surrogate pair or a stray byte into U+FFFD.
	meant := strings.Count(text, "\uFFFD") + strings.Count(strings.ToLower(text), `\ufffd`)
	if json.Unmarshal([]byte(text), &name) != nil || strings.Count(name, "\uFFFD") > meant {
		return "", fmt.Errorf("%.60s starts with a double quote, but is not one valid JSON string", Line(text))
	}
	return name, nil
}

// WriteJSON writes v as one line of JSON with only visible characters.
func WriteJSON[T any](w io.Writer, v T) error {
	var text strings.Builder
	enc := json.NewEncoder(&text)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(v); err != nil {
		return err
	}
	_, err := io.WriteString(w, escapeJSON(strings.TrimSuffix(text.String(), "\n"))+"\n")
	return err
}

// escapeJSON rewrites the invisible characters in compact JSON text as \u
// escapes, which leaves its meaning as it was. encoding/json lets some through,
// such as DEL and the C1 controls.
func escapeJSON(text string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

// Line escapes every character of s that is not visible, and every byte that
// is not UTF-8.
func Line(s string) string { return escape(s, "") }

// Text is [Line] for text that keeps its line feeds and tabs.
func Text(s string) string { return escape(s, "\n\t") }

func escape(s, keep string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, s[0])
		case unicode.IsPrint(r) || strings.ContainsRune(keep, r):
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(fmt.Sprintf("%+q", r), "'"))
		}
		s = s[size:]
	}
	return out.String()
}

package bus

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/textin"
)

// MaxRequestBytes is the limit on a request on the wire.
const MaxRequestBytes = 1 << 20

// format is the version of the messages that this package writes and reads.
const format = 1

// ErrFormat reports a message in a newer format than this version reads.
var ErrFormat = errors.New("newer message format")

// EncodeRequest returns the wire form of a request.
func EncodeRequest(r coherence.Change) []byte {
	return marshal(struct {
		V int `json:"v"`
		coherence.Change
	}{format, r})
}

func marshal[T any](v T) []byte {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err) // Messages hold only strings, numbers and booleans.
	}
	return data
}

// ParseRequest reads a request in UTF-8 or UTF-16. It fails for whatever might
// otherwise invalidate less than its sender meant: an unknown or repeated
// field, a name that is not a valid string, or a request that names nothing.
//
// With an error it also returns what it could make out, for callers that have
// nobody to report to and would rather invalidate too much than too little.
// That is everything for a request in a newer format, or of twice the limit.
func ParseRequest(data []byte) (coherence.Change, error) {
	p := requestParser{seen: make(map[string]bool)}
	if len(data) > MaxRequestBytes {
		if p.fail("%d bytes, over the limit of %d", len(data), MaxRequestBytes); len(data) > 2*MaxRequestBytes {
			return coherence.Change{All: true}, p.err
		}
	}
	text, err := textin.Decode(data)
	if err != nil {
		p.fail("%v", err)
		text = bytes.ToValidUTF8(data, []byte(notText))
	}
	p.objects(text)
	if p.version > format {
		return coherence.Change{All: true}, fmt.Errorf("%w request: %w %d; this version reads %d", limits.ErrInvalid, ErrFormat, p.version, format)
	}
	if p.err == nil {
		p.err = p.request.Validate()
	}
	if p.err == nil && p.request.Empty() {
		p.fail("it names no keys, tags or caches, and does not set all")
	}
	if p.err != nil {
		p.request.Soft = p.request.Soft && !p.several // It may be meant for some of the names only.
		return p.request.ValidPart(), p.err
	}
	return p.request, nil
}

// notText stands for bytes that are not UTF-8. A name that holds it is left out.
const notText = `\ud800`

// requestParser goes on after a fault, and keeps the first.
type requestParser struct {
	request coherence.Change
	version int
	seen    map[string]bool
	// several is set by a second object.
	several bool
	err     error
}

func (p *requestParser) fail(format string, args ...any) {
	if p.err == nil {
		p.err = limits.Invalidf("request: "+format, args...)
	}
}

func (p *requestParser) objects(text []byte) {
	dec := json.NewDecoder(bytes.NewReader(text))
	if open, err := dec.Token(); err != nil || open != json.Delim('{') {
		p.fail(`want a JSON object such as {"keys":["product:42"]}, got %.40q`, text)
		return
	}
	for p.object(dec) {
		next, err := dec.Token()
		if !errors.Is(err, io.EOF) {
			p.fail("text follows the JSON object; send one object")
		}
		if next != json.Delim('{') {
			return
		}
		p.several = true
	}
}

// object reads what follows an opening brace, and reports whether it was closed.
func (p *requestParser) object(dec *json.Decoder) bool {
	for dec.More() {
		var value json.RawMessage
		name, err := dec.Token()
		if err == nil {
			err = dec.Decode(&value)
		}
		if err != nil {
			p.fail("bad JSON near byte %d: %v", dec.InputOffset(), err)
			return false
		}
		field, _ := name.(string)
		p.field(field, value)
	}
	if _, err := dec.Token(); err != nil {
		p.fail("bad JSON: the object is not closed")
		return false
	}
	return true
}

func (p *requestParser) field(field string, value json.RawMessage) {
	// Go, C# and PowerShell publishers often capitalise field names.
	name := strings.ToLower(field)
	if p.seen[name] {
		p.fail("field %.40q appears twice", field)
	}
	switch name {
	case "keys":
		p.names(name, value, &p.request.Keys)
	case "tags":
		p.names(name, value, &p.request.Tags)
	case "caches":
		p.names(name, value, &p.request.Caches)
	case "all":
		before := p.request.All
		p.flag(name, value, &p.request.All)
		p.request.All = p.request.All || before
	case "soft":
		p.flag(name, value, &p.request.Soft)
	case "v":
		if json.Unmarshal(value, &p.version) != nil || p.version < 1 {
			p.fail("v is %.40s, want a format version such as 1", value)
		}
	default:
		p.fail("unknown field %.40q; the fields are keys, tags, caches, all, soft and v", field)
		return
	}
	p.seen[name] = true
}

func (p *requestParser) flag(field string, value json.RawMessage, into *bool) {
	if json.Unmarshal(value, into) != nil {
		p.fail("%s is %.40s, want true or false", field, value)
	}
}

func (p *requestParser) names(field string, value json.RawMessage, into *[]string) {
	var items []json.RawMessage
	if json.Unmarshal(value, &items) != nil {
		p.fail("%s is %.40s, want an array of strings", field, value)
		items = []json.RawMessage{value}
	}
	for i, item := range items {
		var name string
		switch {
		case item[0] != '"' || json.Unmarshal(item, &name) != nil:
			p.fail(`%s[%d] is %.40s, want a string such as "product:42"`, field, i, item)
		case loneSurrogate(item, name):
			p.fail("%s[%d] is %.40s, which holds half of a UTF-16 surrogate pair", field, i, item)
		default:
			*into = append(*into, name)
		}
	}
}

// loneSurrogate reports whether decoding made up a replacement character.
func loneSurrogate(raw []byte, decoded string) bool {
	n := strings.Count(decoded, "\uFFFD")
	if n == 0 {
		return false
	}
	text := strings.ToLower(strings.ReplaceAll(string(raw), `\\`, "_"))
	return n > strings.Count(text, "\uFFFD")+strings.Count(text, `\ufffd`)
}

package codec

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"

	"github.com/knell/knell/internal/roundtrip"
)

// JSON returns the codec that uses [encoding/json], and shares its limits:
// a number in an any comes back as a float64, NaN and cycles are errors, and
// invalid UTF-8 in a string comes back as U+FFFD, so keep binary data in a []byte.
func JSON[V any]() Codec[V] { return newReflective[V](&jsonFormat) }

func encodeJSON(ptr any, _ bool) ([]byte, error) {
	data, err := json.Marshal(ptr)
	if err != nil {
		return nil, fmt.Errorf("encode JSON: %w", err)
	}
	return data, nil
}

func decodeJSON(data []byte, ptr any, _ bool) error {
	if err := json.Unmarshal(data, ptr); err != nil {
		return fmt.Errorf("decode JSON: %w", err)
	}
	return nil
}

// replacement is what stands in for invalid UTF-8. Whether it is escaped depends
// on how Go was built.
var replacement = func() []byte {
	quoted, _ := json.Marshal("\xff")
	return bytes.Trim(quoted, `"`)
}()

func hasReplacement(data []byte) bool { return bytes.Contains(data, replacement) }

var (
	textMarshaler   = reflect.TypeFor[encoding.TextMarshaler]()
	textUnmarshaler = reflect.TypeFor[encoding.TextUnmarshaler]()
)

var jsonFormat = format{
	Format: &roundtrip.Format{
		Tag:          "json",
		Marshal:      json.Marshal,
		Marshalers:   []reflect.Type{reflect.TypeFor[json.Marshaler](), textMarshaler},
		Unmarshalers: []reflect.Type{reflect.TypeFor[json.Unmarshaler](), textUnmarshaler},
	},
	encode:      encodeJSON,
	decode:      decodeJSON,
	refuse:      refuseJSON,
	changedText: hasReplacement,
}

func refuseJSON(t reflect.Type) string {
	if t.Kind() == reflect.Map && !isJSONKey(t.Key()) {
		return "has keys that are not strings, integers or text marshalers"
	}
	return ""
}

func isJSONKey(t reflect.Type) bool {
	zero := reflect.Zero(t)
	return t.Kind() == reflect.String || zero.CanInt() || zero.CanUint() ||
		t.Implements(textMarshaler) && reflect.PointerTo(t).Implements(textUnmarshaler)
}

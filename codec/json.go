package codec

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
)

// JSON returns the codec that uses [encoding/json], and shares its limits:
// a number in an any comes back as a float64, NaN and cycles are errors, and
// invalid UTF-8 in a string comes back as U+FFFD, so keep binary data in a []byte.
func JSON[V any]() Codec[V] { return jsonCodec[V]{} }

type jsonCodec[V any] struct{}

func (jsonCodec[V]) Name() string { return "json" }

func (jsonCodec[V]) Encode(v V) ([]byte, error) {
	// Without the pointer, marshalers with pointer receivers would be skipped
	// here and their unmarshalers still used by Decode.
	data, err := json.Marshal(&v)
	if err != nil {
		return nil, fmt.Errorf("encode JSON: %w", err)
	}
	return data, nil
}

func (jsonCodec[V]) Decode(data []byte) (V, error) {
	var v, zero V
	if err := json.Unmarshal(data, &v); err != nil {
		return zero, fmt.Errorf("decode JSON: %w", err)
	}
	return v, nil
}

func (jsonCodec[V]) Check() error { return jsonFormat.check(reflect.TypeFor[V]()) }

var (
	textMarshaler   = reflect.TypeFor[encoding.TextMarshaler]()
	textUnmarshaler = reflect.TypeFor[encoding.TextUnmarshaler]()
)

var jsonFormat = format{
	tag:          "json",
	marshal:      json.Marshal,
	marshalers:   []reflect.Type{reflect.TypeFor[json.Marshaler](), textMarshaler},
	unmarshalers: []reflect.Type{reflect.TypeFor[json.Unmarshaler](), textUnmarshaler},
	refuse:       refuseJSON,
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

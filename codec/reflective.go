package codec

import (
	"fmt"
	"reflect"

	"github.com/knell/knell/internal/roundtrip"
)

// format is a reflection-based encoding, described well enough to tell which
// types and values it cannot carry.
type format struct {
	*roundtrip.Format
	// encode and decode take a pointer to the value, or else marshalers with pointer
	// receivers would be skipped and their unmarshalers still used. exact is what
	// [roundtrip.Format.Exact] says of its type.
	encode func(ptr any, exact bool) ([]byte, error)
	decode func(data []byte, ptr any, exact bool) error
	// refuse gives the format's own objection to a type, if any.
	refuse func(reflect.Type) string
	// changedText, if set, reports whether a string may have changed on its way into data.
	changedText func(data []byte) bool
}

// certain reports whether data needs no decoding to show that it is faithful.
func (f *format) certain(data []byte, exact bool) bool {
	return exact && (f.changedText == nil || !f.changedText(data))
}

// checkValue decodes data, and compares the result with what ptr points to.
func (f *format) checkValue(ptr any, data []byte, exact bool) error {
	decoded := reflect.New(reflect.TypeOf(ptr).Elem()).Interface()
	if err := f.decode(data, decoded, exact); err != nil {
		return fmt.Errorf("codec %s: its own encoding cannot be read: %w", f.Tag, err)
	}
	if err := f.Compare(ptr, decoded); err != nil {
		return fmt.Errorf("codec %s: %w", f.Tag, err)
	}
	return nil
}

// reflective is the codec of a format.
type reflective[V any] struct {
	format *format
	exact  bool
}

func newReflective[V any](f *format) reflective[V] {
	return reflective[V]{format: f, exact: f.Exact(reflect.TypeFor[V]())}
}

func (c reflective[V]) Name() string { return c.format.Tag }

func (c reflective[V]) Encode(v V) ([]byte, error) { return c.format.encode(&v, c.exact) }

func (c reflective[V]) Decode(data []byte) (V, error) {
	var v, zero V
	if err := c.format.decode(data, &v, c.exact); err != nil {
		return zero, err
	}
	return v, nil
}

func (c reflective[V]) Check() error { return c.format.check(reflect.TypeFor[V]()) }

func (c reflective[V]) CheckValue(v V, data []byte) error {
	if c.format.certain(data, c.exact) {
		return nil
	}
	// Taking v's own address would put it on the heap for plain types too.
	return c.format.checkValue(new(v), data, c.exact)
}

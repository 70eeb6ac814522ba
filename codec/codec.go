// Package codec turns a cache's values into the bytes that L2 stores.
//
// [JSON], [MessagePack] and [Raw] are built in, and the package protobuf below
// this one has another; implement [Codec] for any other encoding. JSON and
// MessagePack carry only exported fields: the others come back zero on an
// instance that reads the value from L2.
package codec

// Codec encodes and decodes values of type V. It must be safe for concurrent use.
//
// A Codec may also have a method
//
//	Check() error
//
// which is called when a cache is made, to refuse a V that cannot survive the
// round trip. [JSON] and [MessagePack] have one. It names the first field that
// is a channel, a function, a complex number, an interface with methods, a
// struct that keeps all its data unexported, or otherwise certain to be lost.
// It judges the type alone. What depends on the value is left to a method
//
//	CheckValue(v V, data []byte) error
//
// which is called with each value and its encoding. An error keeps the value out
// of L2, so that no other instance reads it changed. [JSON] and [MessagePack]
// decode the data and compare, unless V is so plain that they need not.
type Codec[V any] interface {
	// Name identifies the encoding. Entries written under another name are
	// misses, so change it whenever the encoding changes. The names "json",
	// "msgpack" and "raw" belong to the built-in encodings.
	Name() string

	// Encode returns v's encoding, which must not share memory that the caller
	// can later change through v.
	Encode(v V) ([]byte, error)

	// Decode returns the value that data encodes. It may retain data.
	Decode(data []byte) (V, error)
}

// Raw returns the codec that stores bytes or a string as they are. It does not
// tell a nil slice from an empty one.
func Raw[V ~[]byte | ~string]() Codec[V] { return rawCodec[V]{} }

type rawCodec[V ~[]byte | ~string] struct{}

func (rawCodec[V]) Name() string                  { return "raw" }
func (rawCodec[V]) Encode(v V) ([]byte, error)    { return append([]byte{}, v...), nil }
func (rawCodec[V]) Decode(data []byte) (V, error) { return V(data), nil }

// Package protobuf is the codec for Protocol Buffers messages, such as gRPC
// replies. It is apart from package codec so that other programs link no protobuf.
package protobuf

import (
	"errors"
	"fmt"
	"reflect"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/knell/knell/codec"
	"github.com/knell/knell/internal/fingerprint"
)

// Codec returns the codec that stores messages in the binary wire format. M is a
// pointer to a generated message. A message comes back equal under [proto.Equal],
// unknown fields included. A nil one would come back empty, and is kept out of L2.
//
// Entries written under another schema of M are misses. The versions of the
// generator and of the protobuf module make no difference.
func Codec[M proto.Message]() codec.Codec[M] {
	t, err := typeOf[M]()
	if err != nil {
		return messageCodec[M]{name: "protobuf", err: err}
	}
	return messageCodec[M]{name: fingerprint.Described + "protobuf/" + schemaHash(t.Descriptor()), typ: t}
}

func typeOf[M proto.Message]() (t protoreflect.MessageType, err error) {
	refusal := fmt.Errorf("codec protobuf: %s is not a pointer to a generated message", reflect.TypeFor[M]())
	// The zero value of an interface, a wrapper or a dynamic message has no schema.
	defer func() {
		if recover() != nil {
			t, err = nil, refusal
		}
	}()
	var zero M
	t = zero.ProtoReflect().Type()
	if _, ok := t.New().Interface().(M); !ok {
		return nil, refusal
	}
	return t, nil
}

type messageCodec[M proto.Message] struct {
	name string
	typ  protoreflect.MessageType
	err  error // why M is of no use
}

func (c messageCodec[M]) Name() string { return c.name }

func (c messageCodec[M]) Check() error { return c.err }

// Encode accepts a message that lacks required fields, as the loader's callers get it too.
func (c messageCodec[M]) Encode(m M) ([]byte, error) {
	if c.err != nil {
		return nil, c.err
	}
	data, err := proto.MarshalOptions{AllowPartial: true}.Marshal(m)
	if err != nil {
		return nil, fmt.Errorf("encode protobuf: %w", err)
	}
	return data, nil
}

func (c messageCodec[M]) Decode(data []byte) (M, error) {
	var zero M
	if c.err != nil {
		return zero, c.err
	}
	m := c.typ.New().Interface()
	if err := (proto.UnmarshalOptions{AllowPartial: true}).Unmarshal(data, m); err != nil {
		return zero, fmt.Errorf("decode protobuf: %w", err)
	}
	return m.(M), nil
}

func (c messageCodec[M]) CheckValue(m M, _ []byte) error {
	if c.err == nil && !m.ProtoReflect().IsValid() {
		return errors.New("codec protobuf: a nil message would come back as an empty one")
	}
	return c.err
}

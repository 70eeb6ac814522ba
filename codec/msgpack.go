package codec

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/knell/knell/internal/roundtrip"
)

// MessagePack returns the codec that uses github.com/vmihailenco/msgpack/v5.
// It reads msgpack struct tags and ignores json ones, `json:"-"` included.
// A time.Time in UTC comes back in UTC and any other in the local zone, a number
// in an any may come back as another numeric type, and a cycle is an error.
func MessagePack[V any]() Codec[V] { return newReflective[V](&msgpackFormat) }

func encodeMessagePack(ptr any, exact bool) (data []byte, err error) {
	defer recoverInto(&err, "encode MessagePack")
	var w depthGuard
	enc := msgpack.GetEncoder()
	enc.Reset(&w)
	err = enc.Encode(ptr)
	enc.Reset(nil)
	msgpack.PutEncoder(enc)
	switch {
	case err != nil:
		return nil, fmt.Errorf("encode MessagePack: %w", err)
	case exact:
		return w.buf, nil
	}
	return markUTC(w.buf, ptr), nil
}

func decodeMessagePack(data []byte, ptr any, exact bool) (err error) {
	defer recoverInto(&err, "decode MessagePack")
	r := bytes.NewReader(data)
	dec := msgpack.GetDecoder()
	dec.Reset(r)
	err = dec.Decode(ptr)
	msgpack.PutDecoder(dec)
	if err != nil {
		return fmt.Errorf("decode MessagePack: %w", err)
	}
	if r.Len() > 0 {
		return fmt.Errorf("decode MessagePack: %d bytes follow the value", r.Len())
	}
	if !exact {
		restoreUTC(data, ptr)
	}
	return nil
}

// recoverInto exists because the library panics on some input, such as an
// array where a map key belongs.
func recoverInto(err *error, op string) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("%s: %v", op, p)
	}
}

const (
	maxFrames       = 20_000   // several thousand levels of nesting
	depthCheckBytes = 16 << 10 // output between looks at the stack
)

var errTooDeep = errors.New("the value has a cycle, or is nested thousands of levels deep")

// depthGuard collects the encoder's output, and fails once the stack is
// implausibly deep. The library does not detect cycles, and the stack overflow
// that one causes would end the process.
type depthGuard struct {
	buf     []byte
	checked int // len(buf) at the last look
}

func (w *depthGuard) Write(p []byte) (int, error) {
	w.buf = append(w.buf, p...)
	return len(p), w.check()
}

func (w *depthGuard) WriteByte(b byte) error {
	w.buf = append(w.buf, b)
	return w.check()
}

func (w *depthGuard) check() error {
	if len(w.buf)-w.checked < depthCheckBytes {
		return nil
	}
	w.checked = len(w.buf)
	var pc [1]uintptr
	if runtime.Callers(maxFrames, pc[:]) > 0 {
		return errTooDeep
	}
	return nil
}

var msgpackFormat = format{
	Format: &msgpackRules,
	encode: encodeMessagePack,
	decode: decodeMessagePack,
	refuse: refuseMessagePack,
}

var msgpackRules = roundtrip.Format{
	Tag:     "msgpack",
	Marshal: marshalAsEmbedded,
	Marshalers: []reflect.Type{
		reflect.TypeFor[msgpack.CustomEncoder](), reflect.TypeFor[msgpack.Marshaler](),
		reflect.TypeFor[encoding.BinaryMarshaler](), textMarshaler,
	},
	Unmarshalers: []reflect.Type{
		reflect.TypeFor[msgpack.CustomDecoder](), reflect.TypeFor[msgpack.Unmarshaler](),
		reflect.TypeFor[encoding.BinaryUnmarshaler](), textUnmarshaler,
	},
}

// marshalAsEmbedded encodes v as a struct that inherits its marshaler would.
// Only time.Time differs: the library's extension for it is not inherited.
func marshalAsEmbedded(v any) ([]byte, error) {
	if t, ok := v.(*time.Time); ok {
		v = struct{ time.Time }{*t}
	}
	return msgpack.Marshal(v)
}

func refuseMessagePack(t reflect.Type) string {
	if t.Kind() == reflect.Uintptr {
		return "cannot be encoded"
	}
	return ""
}

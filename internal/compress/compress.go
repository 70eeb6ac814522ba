// Package compress shrinks large values with zstd. It is safe for concurrent
// use, allocates its buffers on first use, and starts no goroutine.
//
// The library queues callers of EncodeAll and DecodeAll on a channel, and a
// channel made inside a testing/synctest bubble crashes the process when it is
// used outside. So the decoder's small shell is made at start-up, and the
// encoders, which are large, are pooled and used as streams.
package compress

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// ErrTooLarge means that data would decompress to more than the limit.
var ErrTooLarge = errors.New("decompressed value is too large")

const (
	window = 1 << 20
	// maxRatio is the format's best case: 4 bytes stand for a block of 128 KiB.
	maxRatio = 32 << 10
	// slack is the spare capacity that lets the decoder copy in wide words.
	slack = 16
)

var encoders = sync.Pool{New: func() any {
	enc, err := zstd.NewWriter(nil,
		zstd.WithEncoderConcurrency(1),
		zstd.WithWindowSize(window),
		zstd.WithSingleSegment(true), // makes even the smallest frame declare its size
	)
	if err != nil {
		panic(fmt.Errorf("compress: constant encoder options refused: %w", err))
	}
	return enc
}}

var decoder = func() *zstd.Decoder {
	const onePerCPU = 0
	dec, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(onePerCPU), zstd.WithDecodeAllCapLimit(true))
	if err != nil {
		panic(fmt.Errorf("compress: constant decoder options refused: %w", err))
	}
	return dec
}()

// Encode returns src as one zstd frame that declares its size and carries a
// checksum. An empty src gives an empty result.
func Encode(src []byte) []byte {
	if len(src) == 0 {
		return nil
	}
	var out bytes.Buffer
	enc := encoders.Get().(*zstd.Encoder)
	enc.ResetContentSize(&out, int64(len(src)))
	_, err := enc.Write(src)
	if err = errors.Join(err, enc.Close()); err != nil {
		panic(fmt.Errorf("compress: writing to memory failed: %w", err))
	}
	enc.Reset(nil) // the pool must not keep the result alive
	encoders.Put(enc)
	return out.Bytes()
}

// Decode reverses [Encode]. It returns an error wrapping [ErrTooLarge], before
// allocating, if src declares more than limit bytes. Data that declares no size,
// or outgrows the size it declares, is corrupt, and is refused within one block.
func Decode(src []byte, limit int) ([]byte, error) {
	if limit < 0 {
		return nil, fmt.Errorf("decompress: limit is %d; it must be at least 0", limit)
	}
	if len(src) == 0 {
		return nil, nil
	}
	size, err := declaredSize(src, min(limit, math.MaxInt-slack))
	if err != nil {
		return nil, err
	}
	out, err := decoder.DecodeAll(src, make([]byte, 0, size+slack))
	if err != nil {
		return nil, fmt.Errorf("decompress: %w", err)
	}
	if len(out) != size {
		return nil, fmt.Errorf("decompress: got %d bytes where %d were declared", len(out), size)
	}
	return out, nil
}

func declaredSize(src []byte, limit int) (int, error) {
	var h zstd.Header
	if err := h.Decode(src); err != nil {
		return 0, fmt.Errorf("decompress: %w", err)
	}
	switch size := h.FrameContentSize; {
	case !h.HasFCS:
		return 0, errors.New("decompress: the frame does not declare its size")
	case size > uint64(limit):
		return 0, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, size, limit)
	case size/maxRatio > uint64(len(src)):
		return 0, fmt.Errorf("decompress: %d bytes cannot hold the %d that they declare", len(src), size)
	default:
		return int(size), nil
	}
}

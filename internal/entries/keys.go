package entries

import (
	"encoding/binary"
	"strconv"
	"strings"
	"unsafe"
)

// Keys says how a store is indexed: by text, or by the bits of an integer.
type Keys struct {
	// Bits is the width of an integer key, or zero for text.
	Bits   int
	Signed bool
}

// Text returns the text of an integer key, given its bits without sign extension.
func (k Keys) Text(bits uint64) string {
	if k.Signed {
		return strconv.FormatInt(int64(bits<<(64-k.Bits))>>(64-k.Bits), 10)
	}
	return strconv.FormatUint(bits, 10)
}

func (k Keys) bits(text string) (uint64, bool) {
	if k.Signed {
		n, err := strconv.ParseInt(text, 10, k.Bits)
		return uint64(n) << (64 - k.Bits) >> (64 - k.Bits), err == nil
	}
	n, err := strconv.ParseUint(text, 10, k.Bits)
	return n, err == nil
}

// Packed is room for an integer as a key of L1, so that making one does not allocate.
type Packed [8]byte

// Key returns the key of an integer. It lasts until the next call.
func (p *Packed) Key(bits uint64) string {
	binary.LittleEndian.PutUint64(p[:], bits)
	return unsafe.String(&p[0], len(p))
}

// key returns what L1 holds an id under. It fails for an id that no key has.
func (k Keys) key(id string, room *Packed) (string, bool) {
	if k.Bits == 0 {
		return id, true
	}
	bits, ok := k.bits(id)
	return room.Key(bits), ok
}

// id is the inverse of key. Its result does not keep the entry alive.
func (k Keys) id(key string) string {
	if k.Bits == 0 {
		return strings.Clone(key)
	}
	return k.Text(binary.LittleEndian.Uint64([]byte(key)))
}

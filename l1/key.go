package l1

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"math/rand/v2"
	"strings"
	"unsafe"
)

// Keys of these lengths are hashed and compared as two words. That takes no call, and
// no branch that depends on the length.
const minShortKey, maxShortKey = 4, 16

func isShort(key string) bool { return uint(len(key)-minShortKey) <= maxShortKey-minShortKey }

// head and tail have all the bytes of a short key between them, some of them twice.
func head(key *byte, length int) uint64 { return at(key, 0)<<32 | at(key, length>>3<<2) }
func tail(key *byte, length int) uint64 {
	return at(key, length-4)<<32 | at(key, length-4-length>>3<<2)
}

func at(key *byte, i int) uint64 {
	return uint64(binary.LittleEndian.Uint32((*[4]byte)(unsafe.Add(unsafe.Pointer(key), i))[:]))
}

// hasher has random seeds, so that nobody can choose keys that collide.
type hasher struct {
	long  maphash.Seed
	short [3]uint64
}

func newHasher() hasher {
	return hasher{maphash.MakeSeed(), [...]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64()}}
}

// ofWords mixes as wyhash does.
func (h *hasher) ofWords(head, tail uint64, length int) uint32 {
	hi, lo := bits.Mul64(head^h.short[0], tail^h.short[1])
	hi, lo = bits.Mul64(lo^uint64(length), hi^h.short[2])
	return uint32(hi ^ lo)
}

func (n *node) key() string {
	if n.keyLen > maxShortKey {
		return unsafe.String(n.longKey, n.keyLen)
	}
	return unsafe.String(&n.shortKey[0], n.keyLen)
}

func (n *node) setKey(key string) {
	if n.keyLen = uint32(len(key)); len(key) > maxShortKey {
		n.longKey = unsafe.StringData(strings.Clone(key))
	} else {
		copy(n.shortKey[:], key)
	}
}

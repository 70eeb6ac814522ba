package l1

import (
	"hash/maphash"
	"iter"
	"math/bits"
	"sync/atomic"
	"unsafe"
)

const (
	bucketSlots = 7
	// A table doubles above maxLoad nodes for each bucket, and halves below minLoad.
	maxLoad, minLoad = 5, 2

	lowBits, highBits = 0x01_0101_0101_0101, 0x80_8080_8080_8080
	// onePassed is one in the top byte of a bucket's marks.
	onePassed = 1 << 56
	maxPassed = 0xff
)

// bucket is one cache line.
type bucket struct {
	// marks has a byte of the hash for each slot in use. The top byte counts the nodes that
	// found the bucket full and went on, so that a search knows where to stop.
	marks atomic.Uint64
	slots [bucketSlots]atomic.Pointer[node]
}

func markOf(hash uint32) uint64 { return uint64(hash>>24) | 0x80 }

// matches returns the high bit of each slot that has a mark, and rarely of another.
func matches(marks, mark uint64) uint64 {
	diff := marks ^ mark*lowBits
	return (diff - lowBits) &^ diff & highBits
}

func firstSlot(set uint64) int { return bits.TrailingZeros64(set) >> 3 }

// table is a hash table for one writer and any number of readers, who take no lock.
//
// A node never moves within an array, so a reader cannot miss a key that stays. An
// array that was replaced never changes again, so a reader who still has it sees the
// table as it was at a moment during the call.
type table struct {
	array  atomic.Pointer[buckets]
	hasher hasher
}

// buckets has a length that is a power of two.
type buckets []bucket

func (t *table) init() {
	t.hasher = newHasher()
	t.array.Store(&buckets{{}})
}

// find returns the key's node or nil, and its hash.
func (t *table) find(key string) (_ *node, hash uint32) {
	var keyHead, keyTail uint64
	length, short := len(key), isShort(key)
	if short {
		keyHead, keyTail = head(unsafe.StringData(key), length), tail(unsafe.StringData(key), length)
		hash = t.hasher.ofWords(keyHead, keyTail, length)
	} else {
		hash = uint32(maphash.String(t.hasher.long, key))
	}
	all, mark := *t.array.Load(), markOf(hash)
	for step := range len(all) {
		b := all.at(hash, step)
		marks := b.marks.Load()
		for set := matches(marks, mark); set != 0; set &= set - 1 {
			switch n := b.slots[firstSlot(set)].Load(); {
			case n == nil || int(n.keyLen) != length:
			case short && head(&n.shortKey[0], length) == keyHead && tail(&n.shortKey[0], length) == keyTail, !short && n.key() == key:
				return n, hash
			}
		}
		if marks < onePassed {
			break
		}
	}
	return nil, hash
}

func (all buckets) at(hash uint32, step int) *bucket { return &all[(int(hash)+step)&(len(all)-1)] }

// add is for a key that is not there.
func (t *table) add(n *node) { t.array.Load().add(n) }

func (all buckets) add(n *node) {
	for step := 0; ; step++ {
		b := all.at(n.hash, step)
		marks := b.marks.Load()
		if free := ^marks & highBits; free != 0 {
			slot := firstSlot(free)
			b.slots[slot].Store(n)
			b.marks.Store(marks | markOf(n.hash)<<(8*slot))
			return
		}
		if marks/onePassed < maxPassed {
			b.marks.Store(marks + onePassed)
		}
	}
}

// locate returns where a node of the table is.
func (all buckets) locate(n *node) (steps, slot int) {
	for ; ; steps++ {
		b := all.at(n.hash, steps)
		for slot := range b.slots {
			if b.slots[slot].Load() == n {
				return steps, slot
			}
		}
	}
}

func (t *table) replace(old, n *node) {
	all := *t.array.Load()
	steps, slot := all.locate(old)
	all.at(old.hash, steps).slots[slot].Store(n)
}

func (t *table) remove(n *node) {
	all := *t.array.Load()
	steps, slot := all.locate(n)
	b := all.at(n.hash, steps)
	b.slots[slot].Store(nil)
	b.marks.Store(b.marks.Load() &^ (0xff << (8 * slot)))
	for step := range steps {
		// A count that has reached its limit is no longer exact, so it stays there.
		if passed := &all.at(n.hash, step).marks; passed.Load()/onePassed < maxPassed {
			passed.Store(passed.Load() - onePassed)
		}
	}
}

// fit doubles or halves the table if it should, for that many nodes.
func (t *table) fit(nodes int) {
	size := len(*t.array.Load())
	switch {
	case nodes > size*maxLoad:
		size *= 2
	case nodes < size*minLoad && size > 1:
		size /= 2
	default:
		return
	}
	next := make(buckets, size)
	for n := range t.all() {
		next.add(n)
	}
	t.array.Store(&next)
}

func (t *table) all() iter.Seq[*node] {
	return func(yield func(*node) bool) {
		all := *t.array.Load()
		for i := range all {
			for slot := range bucketSlots {
				if n := all[i].slots[slot].Load(); n != nil && !yield(n) {
					return
				}
			}
		}
	}
}

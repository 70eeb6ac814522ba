package engine

import (
	"math/bits"
	"runtime"
	"sync/atomic"
	"unsafe"
)

// stripedCounter counts hits without making cores fight over one cache line.
type stripedCounter struct {
	stripes []stripe
	shift   uint8
}

type stripe struct {
	n atomic.Int64
	_ [56]byte
}

func newStripedCounter() stripedCounter {
	width := min(bits.Len(uint(runtime.GOMAXPROCS(0)))+3, 8)
	return stripedCounter{make([]stripe, 1<<width), uint8(64 - width)}
}

// add picks the stripe by the address of the stack, which is the cheapest thing
// that differs between goroutines and stays put within one.
func (c *stripedCounter) add() {
	var here byte
	c.stripes[uint64(uintptr(unsafe.Pointer(&here))>>11)*0x9E3779B97F4A7C15>>c.shift].n.Add(1)
}

func (c *stripedCounter) total() (n int64) {
	for i := range c.stripes {
		n += c.stripes[i].n.Load()
	}
	return n
}

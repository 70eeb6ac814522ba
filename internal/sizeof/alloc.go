package sizeof

import (
	"math/bits"
	"reflect"
	"slices"
)

// The allocator and the maps of Go 1.26 on a 64-bit machine. The tests hold
// these figures against the running runtime.
const (
	wordSize     = 8
	tinyBlock    = 16  // small pointer-free objects share a block, and any one keeps it alive
	headerAbove  = 512 // larger objects with pointers carry a one-word header
	maxSmallSize = 32 << 10
	pageSize     = 8 << 10

	chanHeader  = 112
	closureSize = 32 // a guess: what a function captured cannot be seen

	mapHeader     = 48
	tableHeader   = 32
	groupSlots    = 8
	maxTableSlots = 1024
	maxInlineSlot = 128 // larger keys and elements get allocations of their own
)

var sizeClasses = []int64{
	8, 16, 24, 32, 48, 64, 80, 96, 112, 128, 144, 160, 176, 192, 208, 224, 240, 256,
	288, 320, 352, 384, 416, 448, 480, 512, 576, 640, 704, 768, 896, 1024, 1152, 1280,
	1408, 1536, 1792, 2048, 2304, 2688, 3072, 3200, 3456, 4096, 4864, 5376, 6144, 6528,
	6784, 6912, 8192, 9472, 9728, 10240, 10880, 12288, 13568, 14336, 16384, 18432,
	19072, 20480, 21760, 24576, 27264, 28672, 32768,
}

// alloc returns the heap taken by one allocation of n bytes.
func alloc(n int64, pointers bool) int64 {
	switch {
	case n <= 0:
		return 0
	case n > maxSmallSize-wordSize:
		return (n + pageSize - 1) / pageSize * pageSize
	case !pointers && n < tinyBlock:
		return tinyBlock
	case pointers && n > headerAbove:
		n += wordSize
	}
	i, _ := slices.BinarySearch(sizeClasses, n)
	return sizeClasses[i]
}

// mapLayout is how a swiss map stores one type of key and element.
type mapLayout struct {
	group    int64 // a control word and eight slots
	perEntry int64 // keys and elements too large for a slot
}

func layoutOf(t reflect.Type) mapLayout {
	var l mapLayout
	slot := []reflect.StructField{{Name: "Key", Type: t.Key()}, {Name: "Elem", Type: t.Elem()}}
	for i, f := range slot {
		if f.Type.Size() > maxInlineSlot {
			l.perEntry += alloc(int64(f.Type.Size()), true)
			slot[i].Type = reflect.TypeFor[*byte]()
		}
	}
	l.group = wordSize + groupSlots*int64(reflect.StructOf(slot).Size())
	return l
}

// size returns the heap taken by a map that has grown to n entries.
func (l mapLayout) size(n int64) int64 {
	total := mapHeader + n*l.perEntry
	if n <= groupSlots {
		return total + alloc(l.group, true)
	}
	tables, slots := int64(1), ceilPow2((n*8+6)/7) // a table grows at 7/8 full
	if slots > maxTableSlots {
		// Keys spread unevenly, so some tables split when the mean is near 3/4.
		const safeFill = maxTableSlots * 3 / 4
		tables, slots = ceilPow2((n+safeFill-1)/safeFill), maxTableSlots
	}
	total += alloc(tables*wordSize, true) + tables*(tableHeader+alloc(slots/groupSlots*l.group, true))
	return total + total/32 // for the odd table that splits earlier still
}

func ceilPow2(n int64) int64 { return 1 << bits.Len64(uint64(n-1)) }

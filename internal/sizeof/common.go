package sizeof

import (
	"maps"
	"reflect"
	"sync"
	"sync/atomic"
	"unsafe"
)

const (
	// samples is how many values in a row must reach an object for it to count as common.
	samples = 4
	// maxCandidates bounds the objects remembered from the first value. Those
	// nearest to it come first, and one that is common hides all behind it.
	maxCandidates = 1024
)

// address names an object without keeping it alive.
type address struct {
	at   uintptr
	plan *plan
}

// common finds the objects that the first values all point to, such as a table
// of the program's. It never looks again: what later values share may be held by
// them alone, and leaving each such thing out would add up without bound.
type common struct {
	// found is set after the last sample, and does not change.
	found atomic.Pointer[map[address]bool]

	mu         sync.Mutex
	sampled    int
	candidates map[address]bool
	first      uintptr
}

// sample takes the objects that one value reached, and its [identity].
func (c *common) sample(reached map[address]bool, id uintptr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.sampled++; {
	case c.sampled > samples:
		return
	case c.sampled == 1:
		c.candidates, c.first = reached, id
	case id != 0 && id == c.first:
		clear(c.candidates) // A value has everything in common with itself.
	default:
		maps.DeleteFunc(c.candidates, func(a address, _ bool) bool { return !reached[a] })
	}
	if c.sampled == samples {
		found := maps.Collect(maps.All(c.candidates)) // A map does not shrink.
		c.found.Store(&found)
		c.candidates = nil
	}
}

// identity returns the address that a value stands for, or 0 if it is no reference.
func identity[V any](v *V) uintptr {
	switch reflect.TypeFor[V]().Kind() {
	case reflect.Pointer, reflect.Map:
		return *(*uintptr)(unsafe.Pointer(v))
	case reflect.Interface:
		return (*[2]uintptr)(unsafe.Pointer(v))[1]
	default:
		return 0
	}
}

// isCommon reports whether the target of a pointer or map is to be left out.
func (w *walker) isCommon(a address) bool {
	if w.reached != nil && len(w.reached) < maxCandidates && a.at != 0 {
		w.reached[a] = true
	}
	return len(w.common) > 0 && w.common[a]
}

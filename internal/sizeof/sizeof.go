// Package sizeof estimates the heap that a value keeps alive, erring high.
//
// Some memory cannot be seen from a value, and is missed: the rest of a buffer
// that a string, slice or pointer was cut from, the room in a map that was
// oversized or has shrunk, what a function captured, what a channel's queued
// elements refer to, and anything behind an unsafe.Pointer (as in a sync.Map).
package sizeof

import (
	"reflect"
	"sync/atomic"
	"unsafe"
)

// For returns an estimator for values of type V, safe for concurrent use. The
// estimate includes the value's own size, as if it were allocated alone.
//
// The estimator reads everything that the value reaches, unexported fields
// included, so nothing may change that memory meanwhile. It stops at well-known
// shared objects such as a *time.Location, a context or a *sql.DB, and at
// those that the first few values given to it all point to.
func For[V any]() func(V) int64 {
	p := planFor(reflect.TypeFor[V]())
	own := p.heap(1)
	if len(p.refs) == 0 {
		return func(V) int64 { return own }
	}
	var c common
	return func(v V) int64 {
		w := walker{total: own}
		if found := c.found.Load(); found != nil {
			w.common = *found
		} else {
			w.reached = map[address]bool{}
		}
		w.scan(unsafe.Pointer(&v), p)
		w.drain()
		if w.reached != nil {
			c.sample(w.reached, identity(&v))
		}
		return w.total
	}
}

// String returns the heap taken by n bytes of string data, without the header.
func String(n int) int64 { return alloc(int64(n), false) }

// trackFrom is the size from which an object that leads nowhere is worth
// remembering. A smaller one is counted once for each reference to it.
const trackFrom = 256

// object is n values in a row, or the map that at identifies.
type object struct {
	at   unsafe.Pointer
	plan *plan
	n    int
	m    *ref
}

// walker keeps its own stack, because a linked list can be deeper than a goroutine's.
type walker struct {
	total   int64
	pending []object
	// Many values reach one large object, and then need no map.
	first object
	seen  map[object]struct{}
	// common objects are left out. Until they are known, reached collects candidates.
	common, reached map[address]bool
}

func (w *walker) firstVisit(o object) bool {
	switch {
	case w.first == object{}:
		w.first = o
		return true
	case w.first == o:
		return false
	case w.seen == nil:
		w.seen = map[object]struct{}{}
	}
	before := len(w.seen)
	w.seen[o] = struct{}{}
	return len(w.seen) > before
}

func (w *walker) drain() {
	for len(w.pending) > 0 {
		last := len(w.pending) - 1
		o := w.pending[last]
		w.pending = w.pending[:last]
		if o.m != nil {
			w.scanMap(o.at, o.m)
		} else {
			w.scanEach(o.at, o.plan, o.n)
		}
	}
}

var bytePlan = &plan{size: 1}

// scan counts what the value at base refers to directly, and queues what leads
// further. It keeps no pointer into the value, so the caller may reuse it.
func (w *walker) scan(base unsafe.Pointer, p *plan) {
	for i := range p.refs {
		r := &p.refs[i]
		at := unsafe.Add(base, r.offset)
		switch r.kind {
		case reflect.String:
			s := *(*string)(at)
			w.reach(unsafe.Pointer(unsafe.StringData(s)), bytePlan, len(s))
		case reflect.Slice:
			// Elements past the length stay alive too. All slice headers are alike.
			s := *(*[]byte)(at)
			w.reach(unsafe.Pointer(unsafe.SliceData(s)), r.elem, cap(s))
		case reflect.Pointer:
			if to := atomic.LoadPointer((*unsafe.Pointer)(at)); !w.isCommon(address{uintptr(to), r.elem}) {
				w.reach(to, r.elem, 1)
			}
		case reflect.Array:
			w.scanEach(at, r.elem, r.t.Len())
		case reflect.Interface:
			w.reachBoxed(at, r)
		case reflect.Map:
			o := object{at: *(*unsafe.Pointer)(at), plan: r.elem}
			if o.at != nil && !w.isCommon(address{uintptr(o.at), r.elem}) && w.firstVisit(o) {
				o.m = r
				w.pending = append(w.pending, o)
			}
		case reflect.Chan:
			if ch := reflect.NewAt(r.t, at).Elem(); !ch.IsNil() {
				// The runtime allocates the header and the buffer together or apart.
				w.total += chanHeader + alloc(chanHeader+r.elem.size*int64(ch.Cap()), r.elem.pointers)
			}
		case reflect.Func:
			if *(*unsafe.Pointer)(at) != nil {
				w.total += closureSize
			}
		}
	}
}

func (w *walker) scanEach(base unsafe.Pointer, p *plan, n int) {
	for i := range int64(n) {
		w.scan(unsafe.Add(base, i*p.size), p)
	}
}

// reach counts an allocation of n values.
func (w *walker) reach(at unsafe.Pointer, p *plan, n int) {
	if at == nil || n == 0 {
		return
	}
	o, cost, leaf := object{at: at, plan: p, n: n}, p.heap(n), len(p.refs) == 0
	if (!leaf || cost >= trackFrom) && !w.firstVisit(o) {
		return
	}
	w.total += cost
	if !leaf {
		w.pending = append(w.pending, o)
	}
}

// reachBoxed counts what the interface at the given address holds.
func (w *walker) reachBoxed(at unsafe.Pointer, r *ref) {
	v := reflect.NewAt(r.t, at).Elem().Elem()
	if !v.IsValid() {
		return
	}
	p := planFor(v.Type())
	// An interface's second word is the value if that is a lone pointer, and
	// otherwise points to it.
	data := unsafe.Add(at, unsafe.Sizeof(at))
	if p.pointers && p.size == int64(unsafe.Sizeof(at)) {
		w.scan(data, p)
	} else {
		w.reach(*(*unsafe.Pointer)(data), p, 1)
	}
}

func (w *walker) scanMap(at unsafe.Pointer, r *ref) {
	m := reflect.NewAt(r.t, unsafe.Pointer(&at)).Elem()
	w.total += r.layout.size(int64(m.Len()))
	if len(r.key.refs) == 0 && len(r.elem.refs) == 0 {
		return
	}
	key, elem := reflect.New(r.t.Key()), reflect.New(r.t.Elem())
	for it := m.MapRange(); it.Next(); {
		key.Elem().SetIterKey(it)
		elem.Elem().SetIterValue(it)
		w.scan(key.UnsafePointer(), r.key)
		w.scan(elem.UnsafePointer(), r.elem)
	}
}

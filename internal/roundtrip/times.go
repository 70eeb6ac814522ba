package roundtrip

import (
	"reflect"
	"time"
)

// Times calls visit with each time that the format itself encodes in what ptr
// points to, map keys aside. If visit changes the time it must say so, and
// otherwise nothing is written to the value.
func (f *Format) Times(ptr any, visit func(*time.Time) (changed bool)) {
	w := timeWalk{Format: f, visit: visit}
	w.walk(reflect.ValueOf(ptr).Elem(), 0)
}

type timeWalk struct {
	*Format
	visit func(*time.Time) bool
	// tooDeep ends a walk that met a cycle, in a field that the encoder passed over.
	tooDeep bool
}

func (w *timeWalk) walk(v reflect.Value, depth int) (changed bool) {
	if v.Type() == timeType {
		return w.visit((*time.Time)(v.Addr().UnsafePointer()))
	}
	tr := w.traitsOf(v.Type())
	if w.tooDeep = w.tooDeep || depth > maxDepth; w.tooDeep || tr.exact || tr.marshals {
		return false
	}
	switch v.Kind() {
	case reflect.Pointer:
		return !v.IsNil() && w.walk(v.Elem(), depth+1)
	case reflect.Interface:
		if v.IsNil() {
			return false
		}
		elem := addressable(v.Elem())
		if changed = w.walk(elem, depth+1); changed {
			v.Set(elem)
		}
	case reflect.Map:
		for key, elem := range v.Seq2() {
			if elem = addressable(elem); w.walk(elem, depth+1) {
				v.SetMapIndex(key, elem)
			}
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			changed = w.walk(v.Index(i), depth+1) || changed
		}
	case reflect.Struct:
		for i, field := range tr.fields {
			if field.visible && !field.omitted && !field.exact {
				changed = w.walk(fieldOf(v, i), depth+1) || changed
			}
		}
	}
	return changed
}

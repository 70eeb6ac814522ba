package roundtrip

import (
	"reflect"
	"time"
)

// Times calls visit with each time that the format itself encodes in what ptr
// points to, map keys aside. If visit changes the time it must say so, and
// otherwise nothing is written to the value.
func (f *Format) Times(ptr any, visit func(*time.Time) (changed bool)) {
	f.times(reflect.ValueOf(ptr).Elem(), visit, 0)
}

func (f *Format) times(v reflect.Value, visit func(*time.Time) bool, depth int) (changed bool) {
	if v.Type() == timeType {
		return visit(v.Addr().Interface().(*time.Time))
	}
	tr := f.traitsOf(v.Type())
	if depth++; tr.exact || tr.marshals || depth > maxDepth {
		return false
	}
	switch v.Kind() {
	case reflect.Pointer:
		return !v.IsNil() && f.times(v.Elem(), visit, depth)
	case reflect.Interface:
		if v.IsNil() {
			return false
		}
		elem := addressable(v.Elem())
		if changed = f.times(elem, visit, depth); changed {
			v.Set(elem)
		}
	case reflect.Map:
		for key, elem := range v.Seq2() {
			if elem = addressable(elem); f.times(elem, visit, depth) {
				v.SetMapIndex(key, elem)
			}
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			changed = f.times(v.Index(i), visit, depth) || changed
		}
	case reflect.Struct:
		for i, field := range tr.fields {
			if field.visible && !field.omitted {
				changed = f.times(fieldOf(v, i), visit, depth) || changed
			}
		}
	}
	return changed
}

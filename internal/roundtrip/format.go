// Package roundtrip tells whether a value survives a reflection-based encoding:
// from its type alone where it can, and otherwise by comparing it with what was
// decoded. docs/values.md lists the losses that it accepts.
package roundtrip

import (
	"reflect"
	"slices"
	"sync"
	"time"
)

// maxDepth is past what the decoders accept, and far short of a stack overflow.
const maxDepth = 50_000

var timeType = reflect.TypeFor[time.Time]()

// Format describes an encoding. It is safe for concurrent use.
type Format struct {
	// Tag is the key of its struct tags.
	Tag string
	// Marshal encodes what its argument points to.
	Marshal func(any) ([]byte, error)
	// Marshalers and Unmarshalers are the interfaces through which a type takes
	// over its own encoding and decoding.
	Marshalers, Unmarshalers []reflect.Type

	// types maps a reflect.Type to its *traits, and is bounded by the program's types.
	types sync.Map
}

// traits are what a walk needs to know of a type, and reflection is slow to tell.
type traits struct {
	exact    bool
	marshals bool
	isTime   bool
	// equal is the type's own comparison, if that can be trusted. It takes pointers.
	equal func(a, b reflect.Value) bool

	fields      []field
	hasExported bool
	hasLock     bool
}

type field struct {
	name string
	// visible is set if the format itself can reach the field, and omitted if
	// a tag tells it not to.
	visible, omitted bool
	exact            bool
}

func (f *Format) traitsOf(t reflect.Type) *traits {
	if known, ok := f.types.Load(t); ok {
		return known.(*traits)
	}
	tr := &traits{exact: f.exact(t, map[reflect.Type]bool{}), marshals: implements(t, f.Marshalers)}
	if t.Kind() == reflect.Struct {
		tr.isTime = t.ConvertibleTo(timeType)
		for sf := range t.Fields() {
			tr.fields = append(tr.fields, field{
				name: sf.Name, visible: visible(sf), omitted: f.omits(sf), exact: f.exact(sf.Type, map[reflect.Type]bool{}),
			})
			isLock := indirect(sf.Type).PkgPath() == "sync"
			tr.hasExported = tr.hasExported || sf.IsExported() && !isLock
			tr.hasLock = tr.hasLock || isLock
		}
	}
	// The Equal of a record often compares no more than its id.
	if tr.marshals && implements(t, f.Unmarshalers) && !tr.hasExported {
		tr.equal = ownEqual(t)
	}
	f.types.Store(t, tr)
	return tr
}

func (f *Format) omits(sf reflect.StructField) bool { return sf.Tag.Get(f.Tag) == "-" }

func visible(sf reflect.StructField) bool {
	return sf.IsExported() || sf.Anonymous && indirect(sf.Type).Kind() == reflect.Struct
}

// ownEqual finds a method Equal(T) bool or Cmp(T) int, where T is t or *t.
func ownEqual(t reflect.Type) func(a, b reflect.Value) bool {
	// Only constant names let the linker drop the methods that nothing calls.
	m, ok := reflect.PointerTo(t).MethodByName("Equal")
	same := any(true)
	if !ok {
		m, ok = reflect.PointerTo(t).MethodByName("Cmp")
		same = 0
	}
	if !ok || m.Type.NumIn() != 2 || m.Type.NumOut() != 1 || m.Type.Out(0) != reflect.TypeOf(same) || indirect(m.Type.In(1)) != t {
		return nil
	}
	return func(a, b reflect.Value) bool {
		if m.Type.In(1) == t {
			b = b.Elem()
		}
		return m.Func.Call([]reflect.Value{a, b})[0].Interface() == same
	}
}

func implements(t reflect.Type, interfaces []reflect.Type) bool {
	return slices.ContainsFunc(interfaces, reflect.PointerTo(t).Implements)
}

func indirect(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

// fieldOf returns a field of an addressable struct, usable even if it is unexported.
func fieldOf(v reflect.Value, i int) reflect.Value {
	f := v.Field(i)
	if f.CanSet() {
		return f
	}
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Elem()
}

// addressable copies what a map or an interface holds to where it has an address.
func addressable(v reflect.Value) reflect.Value {
	c := reflect.New(v.Type()).Elem()
	c.Set(v)
	return c
}

package codec

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
)

// site is a type in a position. Map keys and values are not addressable, which
// hides their pointer methods from the encoder.
type site struct {
	t           reflect.Type
	addressable bool
	embedded    bool
}

type checker struct {
	*format
	seen map[site]bool
}

func (f *format) check(t reflect.Type) error {
	root := t
	if root.Kind() == reflect.Pointer {
		root = root.Elem()
	}
	path := root.Name()
	if path == "" {
		path = "value"
	}
	c := checker{format: f, seen: map[site]bool{}}
	return c.visit(site{t: t, addressable: true}, path)
}

func (c *checker) errorf(path string, t reflect.Type, problem string) error {
	return fmt.Errorf("codec %s: %s (%s) %s; change its type, leave the field out with `%s:\"-\"`, or use another codec",
		c.Tag, path, t, problem, c.Tag)
}

func (c *checker) visit(s site, path string) error {
	if c.seen[s] {
		return nil
	}
	c.seen[s] = true

	t := s.t
	if ptr := reflect.PointerTo(t); implementsAny(ptr, c.Unmarshalers) {
		if !s.addressable && implementsAny(ptr, c.Marshalers) && !implementsAny(t, c.Marshalers) {
			return c.errorf(path, t, "has a marshaler that needs a pointer, and is held in a map by value")
		}
		if implementsAny(ptr, c.Marshalers) {
			return c.checkPromotion(t, path)
		}
	}
	if problem := c.refuse(t); problem != "" {
		return c.errorf(path, t, problem)
	}

	switch t.Kind() {
	case reflect.Chan, reflect.Func, reflect.UnsafePointer, reflect.Complex64, reflect.Complex128:
		return c.errorf(path, t, "cannot be encoded")
	case reflect.Interface:
		if t.NumMethod() > 0 {
			return c.errorf(path, t, "is an interface, so its concrete type would be lost")
		}
	case reflect.Pointer:
		return c.visit(site{t: t.Elem(), addressable: true, embedded: s.embedded}, path)
	case reflect.Slice, reflect.Array:
		return c.visit(site{t: t.Elem(), addressable: s.addressable || t.Kind() == reflect.Slice}, path+"[]")
	case reflect.Map:
		if err := c.visit(site{t: t.Key()}, path+"[key]"); err != nil {
			return err
		}
		return c.visit(site{t: t.Elem()}, path+"[]")
	case reflect.Struct:
		return c.visitStruct(s, path)
	}
	return nil
}

func (c *checker) visitStruct(s site, path string) error {
	// An embedded struct, such as a mutex, is judged as part of its parent.
	if !s.embedded && c.allHidden(s.t) {
		return c.errorf(path, s.t, "has no exported field and no pair of marshal and unmarshal methods, so it would come back empty")
	}
	for f := range s.t.Fields() {
		if !c.encodes(f) {
			continue
		}
		fieldPath := path + "." + f.Name
		if !f.IsExported() && f.Type.Kind() == reflect.Pointer && !c.allHidden(f.Type.Elem()) {
			return c.errorf(fieldPath, f.Type, "is an embedded pointer to an unexported type, which a decoder cannot allocate")
		}
		if err := c.visit(site{t: f.Type, addressable: s.addressable, embedded: f.Anonymous}, fieldPath); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) omitted(f reflect.StructField) bool { return f.Tag.Get(c.Tag) == "-" }

func (c *checker) encodes(f reflect.StructField) bool {
	return !c.omitted(f) && (f.IsExported() || f.Anonymous && indirect(f.Type).Kind() == reflect.Struct)
}

// allHidden reports whether struct t holds data and the encoder sees none of it.
func (c *checker) allHidden(t reflect.Type) bool {
	hidden := false
	for _, f := range reflect.VisibleFields(t) {
		switch {
		case c.omitted(f), f.Name == "_", f.Type.Size() == 0:
		case f.Anonymous && indirect(f.Type).Kind() == reflect.Struct: // its fields follow
		case f.IsExported():
			return false
		default:
			hidden = true
		}
	}
	return hidden
}

// checkPromotion catches a struct such as struct{ time.Time; Name string },
// which inherits the embedded type's marshaler and so encodes nothing else.
func (c *checker) checkPromotion(t reflect.Type, path string) error {
	if t.Kind() != reflect.Struct {
		return nil
	}
	for e := range t.Fields() {
		if !e.Anonymous || !implementsAny(reflect.PointerTo(indirect(e.Type)), c.Marshalers) {
			continue
		}
		for f := range t.Fields() {
			if f.Name != e.Name && f.IsExported() && !c.omitted(f) && c.ignores(t, e, f) {
				return c.errorf(path+"."+f.Name, f.Type,
					"would be lost, because the marshaler of embedded "+e.Type.String()+" encodes the whole struct")
			}
		}
	}
	return nil
}

// ignores reports whether t encodes exactly as its embedded field e does, with
// field f both zero and set. Reflection cannot tell an inherited method from a
// declared one, so this tries it.
func (c *checker) ignores(t reflect.Type, e, f reflect.StructField) (ignored bool) {
	defer func() {
		if recover() != nil { // a marshaler may reject the made-up value
			ignored = false
		}
	}()
	whole, part := reflect.New(t), reflect.New(indirect(e.Type))
	if e.Type.Kind() == reflect.Pointer {
		whole.Elem().FieldByIndex(e.Index).Set(part)
	}
	same := func() bool {
		a, errA := c.Marshal(whole.Interface())
		b, errB := c.Marshal(part.Interface())
		return errA == nil && errB == nil && bytes.Equal(a, b)
	}
	return same() && setNonZero(whole.Elem().FieldByIndex(f.Index)) && same()
}

// setNonZero changes a zero v, and reports whether it knew how.
func setNonZero(v reflect.Value) bool {
	switch {
	case v.CanInt(), v.CanUint(), v.CanFloat():
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString("x")
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
	default:
		return false
	}
	return true
}

func implementsAny(t reflect.Type, interfaces []reflect.Type) bool {
	return slices.ContainsFunc(interfaces, t.Implements)
}

func indirect(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

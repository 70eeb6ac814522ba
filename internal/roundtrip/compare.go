package roundtrip

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"slices"
	"strings"
	"time"
	"unsafe"
)

// Compare takes pointers to a value and to what its encoding decoded to. Its
// error names the first part that differs, and never quotes the data.
func (f *Format) Compare(original, decoded any) error {
	a, b := reflect.ValueOf(original).Elem(), reflect.ValueOf(decoded).Elem()
	c := comparison{Format: f}
	d := c.compare(a, b)
	if d == nil {
		return nil
	}
	const maxSteps = 16
	slices.Reverse(d.path)
	path := strings.Join(d.path[:min(len(d.path), maxSteps)], "")
	return fmt.Errorf("%s%s (%s) %s", cmp.Or(indirect(a.Type()).Name(), "value"), path, d.t, d.problem)
}

type difference struct {
	path    []string // innermost step first
	t       reflect.Type
	problem string
}

func differs(v reflect.Value, problem string) *difference {
	return &difference{t: v.Type(), problem: problem}
}

func unless(same bool, v reflect.Value) *difference {
	if same {
		return nil
	}
	return differs(v, "comes back changed")
}

func (d *difference) under(step string) *difference {
	d.path = append(d.path, step)
	return d
}

// comparison walks two addressable values of one type: a, the original, and b.
type comparison struct {
	*Format
	depth int
	// custom is set within a type that has a marshaler, which may encode
	// unexported fields too.
	custom bool
	// skipped is set once such a field has been passed over.
	skipped bool
	// seen breaks the cycles that only a marshaler can encode.
	seen map[visit]bool
}

type visit struct {
	a, b unsafe.Pointer
	t    reflect.Type
}

func (c *comparison) compare(a, b reflect.Value) *difference {
	if c.depth++; c.depth > maxDepth {
		return differs(a, "is nested too deep")
	}
	defer func() { c.depth-- }()

	switch tr := c.traitsOf(a.Type()); {
	case tr.isTime:
		return compareTimes(a, b)
	case !tr.marshals:
		return c.compareParts(a, b, tr)
	case tr.equal != nil:
		return unless(tr.equal(a.Addr(), b.Addr()), a)
	case tr.hasLock, a.Type() == reflect.TypeFor[json.RawMessage]():
		// Only its marshaler knows how to read the one, and what is layout in the other.
		return c.compareEncodings(a, b)
	default:
		custom, skipped := c.custom, c.skipped
		c.custom, c.skipped = true, false
		d := c.compareParts(a, b, tr)
		if d == nil && c.skipped {
			d = c.compareEncodings(a, b) // Shows whether the marshaler passes them over too.
		}
		c.custom, c.skipped = custom, skipped
		return d
	}
}

func (c *comparison) compareEncodings(a, b reflect.Value) *difference {
	first, errA := c.Marshal(a.Addr().Interface())
	second, errB := c.Marshal(b.Addr().Interface())
	return unless(errA == nil && errB == nil && bytes.Equal(first, second), a)
}

func compareTimes(a, b reflect.Value) *difference {
	first, second := (*time.Time)(a.Addr().UnsafePointer()), (*time.Time)(b.Addr().UnsafePointer())
	_, offset := first.Zone()
	if _, decoded := second.Zone(); first.Equal(*second) && offset != decoded {
		return differs(a, "comes back in another time zone")
	}
	return unless(first.Equal(*second), a)
}

func (c *comparison) compareParts(a, b reflect.Value, tr *traits) *difference {
	switch a.Kind() {
	case reflect.Struct:
		return c.compareFields(a, b, tr)
	case reflect.Slice, reflect.Array:
		return c.compareElements(a, b)
	case reflect.Map:
		return c.compareMaps(a, b)
	case reflect.Interface:
		return c.compareBoxed(a, b)
	case reflect.Pointer:
		if a.IsNil() || b.IsNil() {
			return unless(a.IsNil() == b.IsNil(), a)
		}
		if c.known(a, b) {
			return nil
		}
		return c.compare(a.Elem(), b.Elem())
	case reflect.Float32, reflect.Float64:
		return unless(cmp.Compare(a.Float(), b.Float()) == 0, a)
	case reflect.Func:
		return unless(a.Pointer() == b.Pointer(), a)
	case reflect.String:
		return unless(a.String() == b.String(), a)
	default:
		return unless(a.Equal(b), a)
	}
}

// known reports whether two references are the same, or are being compared already.
func (c *comparison) known(a, b reflect.Value) bool {
	v := visit{a.UnsafePointer(), b.UnsafePointer(), a.Type()}
	if v.a == v.b || c.seen[v] {
		return true
	}
	if c.custom {
		if c.seen == nil {
			c.seen = map[visit]bool{}
		}
		c.seen[v] = true
	}
	return false
}

func (c *comparison) compareFields(a, b reflect.Value, tr *traits) *difference {
	for i, f := range tr.fields {
		if f.omitted || !f.visible {
			if !c.custom {
				continue
			}
			// A struct that is all unexported has nothing else to be known by.
			if b.Field(i).IsZero() && (f.omitted || tr.hasExported) {
				c.skipped = true
				continue
			}
		}
		if d := c.compare(fieldOf(a, i), fieldOf(b, i)); d != nil {
			return d.under("." + f.name)
		}
	}
	return nil
}

func (c *comparison) compareElements(a, b reflect.Value) *difference {
	switch {
	case a.Len() != b.Len():
		return differs(a, "comes back with another length")
	case a.Type().Elem() == reflect.TypeFor[byte]():
		return unless(bytes.Equal(a.Bytes(), b.Bytes()), a)
	}
	for i := range a.Len() {
		if d := c.compare(a.Index(i), b.Index(i)); d != nil {
			return d.under("[]")
		}
	}
	return nil
}

func (c *comparison) compareMaps(a, b reflect.Value) *difference {
	if a.Len() != b.Len() {
		return differs(a, "comes back with other keys")
	}
	if a.Len() == 0 || c.known(a, b) {
		return nil
	}
	for key, elem := range a.Seq2() {
		decoded := b.MapIndex(key)
		if !decoded.IsValid() {
			return differs(a, "comes back with other keys")
		}
		if d := c.compare(addressable(elem), addressable(decoded)); d != nil {
			return d.under("[]")
		}
	}
	return nil
}

func (c *comparison) compareBoxed(a, b reflect.Value) *difference {
	if a.IsNil() || b.IsNil() {
		return unless(a.IsNil() == b.IsNil(), a)
	}
	a, b = a.Elem(), b.Elem()
	if a.Type() == b.Type() {
		return c.compare(addressable(a), addressable(b))
	}
	var first, second big.Float
	if setNumber(&first, a) && setNumber(&second, b) {
		return unless(first.Cmp(&second) == 0, a)
	}
	return differs(a, "is in an interface, and comes back as "+b.Type().String())
}

// setNumber sets n to v exactly, if v is a number of a predeclared type.
func setNumber(n *big.Float, v reflect.Value) bool {
	switch {
	case v.Type().PkgPath() != "":
		return false
	case v.CanInt():
		n.SetInt64(v.Int())
	case v.CanUint():
		n.SetUint64(v.Uint())
	case v.CanFloat() && !math.IsNaN(v.Float()):
		n.SetFloat64(v.Float())
	default:
		return false
	}
	return true
}

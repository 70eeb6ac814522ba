package codec

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"time"

	"pgregory.net/rapid"
)

// Reflection cannot make named types or methods, so these stand for their kinds.
type (
	octet uint8
	label string
	// masked has a marshaler and no inverse.
	masked string
	// folded has an unmarshaler that changes what it reads.
	folded string
	// rounded has a pair that loses data.
	rounded int
	// faithful has a pair that carries an unexported field.
	faithful struct{ s string }
	// unset calls itself zero when it is not.
	unset struct{ N int }
	// partial has a field that no format sees.
	partial struct {
		N      int
		hidden int
	}
	node struct {
		N    int
		Next []node
	}
	promoted struct {
		base
		Name string
	}
)

func (masked) MarshalText() ([]byte, error) { return []byte("***"), nil }
func (f *folded) UnmarshalText(text []byte) error {
	*f = folded(strings.ToLower(string(text)))
	return nil
}
func (r rounded) MarshalText() ([]byte, error)  { return fmt.Append(nil, int(r)/10*10), nil }
func (f faithful) MarshalText() ([]byte, error) { return []byte("=" + f.s), nil }
func (r *rounded) UnmarshalText(text []byte) error {
	_, err := fmt.Sscan(string(text), (*int)(r))
	return err
}
func (f *faithful) UnmarshalText(text []byte) error {
	f.s = strings.TrimPrefix(string(text), "=")
	return nil
}
func (u unset) IsZero() bool { return u.N <= 0 }

func typesOf(values ...any) (types []reflect.Type) {
	for _, v := range values {
		types = append(types, reflect.TypeOf(v))
	}
	return types
}

var (
	plainTypes = typesOf(false, 0, int8(0), int64(0), uint8(0), uint32(0), uint64(0), float32(0), 0.0, "",
		label(""), octet(0), time.Duration(0), unset{}, partial{}, node{}, promoted{})
	customTypes = typesOf(masked(""), folded(""), rounded(0), faithful{}, time.Time{}, big.Int{}, netip.Addr{},
		json.Number(""), json.RawMessage{})
	keyTypes = typesOf("", "", 0, uint8(0), label(""), masked(""), rounded(0), netip.Addr{}, time.Time{}, 0.0, partial{})

	zones = []*time.Location{time.UTC, time.Local, time.FixedZone("", 0), time.FixedZone("IST", 19800), time.FixedZone("LMT", 3208)}
)

func oneOf[T any](t *rapid.T, what string, choices ...T) T {
	return rapid.SampledFrom(choices).Draw(t, what)
}

func drawType(t *rapid.T, depth int) reflect.Type {
	kinds := []string{"struct", "struct", "struct", "pointer", "slice", "array", "map", "plain", "plain", "plain", "custom", "any"}
	if depth == 0 {
		kinds = kinds[7:]
	}
	switch oneOf(t, "kind", kinds...) {
	case "plain":
		return oneOf(t, "type", plainTypes...)
	case "custom":
		return oneOf(t, "type", customTypes...)
	case "any":
		return reflect.TypeFor[any]()
	case "pointer":
		return reflect.PointerTo(drawType(t, depth-1))
	case "slice":
		return reflect.SliceOf(drawType(t, depth-1))
	case "array":
		return reflect.ArrayOf(oneOf(t, "length", 1, 2, 0), drawType(t, depth-1))
	case "map":
		return reflect.MapOf(oneOf(t, "key", keyTypes...), drawType(t, depth-1))
	default:
		return drawStruct(t, depth)
	}
}

// drawStruct draws from few names, so that keys clash.
func drawStruct(t *rapid.T, depth int) reflect.Type {
	var fields []reflect.StructField
	for _, name := range rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"A", "B", "ID", "Id", "c"}), 1, 3, rapid.ID).Draw(t, "names") {
		f := reflect.StructField{Name: name}
		tag := oneOf(t, "key", "", "", "", "A", "id", "-") + oneOf(t, "option", "", "", ",omitempty", ",omitzero", ",string", ",noinline")
		f.Tag = reflect.StructTag(fmt.Sprintf("json:%q msgpack:%[1]q", tag))
		switch embed := oneOf(t, "embed", "", "", "", "struct", "pointer"); {
		case name == "c":
			f.Type, f.PkgPath = drawType(t, depth-1), "codec"
		case embed == "" || depth == 1:
			f.Type = drawType(t, depth-1)
		case embed == "struct":
			f.Type, f.Anonymous = drawStruct(t, depth-1), true
		default:
			f.Type, f.Anonymous = reflect.PointerTo(drawStruct(t, depth-1)), true
		}
		fields = append(fields, f)
	}
	return reflect.StructOf(fields)
}

func drawText(t *rapid.T) string {
	return rapid.OneOf(rapid.SampledFrom([]string{"", "a", "B<", "***", "\xff", "\ufffd", `\ufffd`}), rapid.String()).Draw(t, "text")
}

// drawValue returns an addressable value.
func drawValue(t *rapid.T, typ reflect.Type, depth int) reflect.Value {
	v := reflect.New(typ).Elem()
	if rapid.IntRange(0, 7).Draw(t, "zero") == 7 || depth < 0 {
		return v
	}
	switch p := v.Addr().Interface().(type) {
	case *time.Time:
		*p = time.Unix(oneOf[int64](t, "seconds", 1e9, 0, -3e9, 1<<35), oneOf[int64](t, "nanos", 0, 1, 1e9-1)).In(oneOf(t, "zone", zones...))
	case *big.Int:
		p.Lsh(big.NewInt(rapid.Int64().Draw(t, "big")), 70)
	case *netip.Addr:
		*p = netip.MustParseAddr(oneOf(t, "address", "192.0.2.1", "fe80::1%eth0"))
	case *json.Number:
		*p = oneOf[json.Number](t, "number", "1", "1.50", "9007199254740993")
	case *json.RawMessage:
		*p = []byte(oneOf(t, "raw", `1`, `{"a": "<b>"}`))
	case *faithful:
		p.s = drawText(t)
	case *any:
		*p = drawValue(t, drawType(t, min(depth, 1)), depth-1).Interface()
	default:
		drawParts(t, v, depth)
	}
	return v
}

func drawParts(t *rapid.T, v reflect.Value, depth int) {
	switch typ := v.Type(); {
	case v.CanInt():
		v.SetInt(rapid.OneOf(rapid.Int64(), rapid.Just[int64](1<<53+1)).Draw(t, "int"))
	case v.CanUint():
		v.SetUint(rapid.Uint64().Draw(t, "uint"))
	case v.CanFloat():
		v.SetFloat(rapid.OneOf(rapid.Float64(), rapid.SampledFrom([]float64{0.1, math.NaN(), math.Copysign(0, -1)})).Draw(t, "float"))
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString(drawText(t))
	case v.Kind() == reflect.Pointer:
		v.Set(drawValue(t, typ.Elem(), depth).Addr())
	case v.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(typ))
		for range oneOf(t, "length", 1, 2, 0) {
			v.SetMapIndex(drawValue(t, typ.Key(), depth), drawValue(t, typ.Elem(), depth-1))
		}
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			exposed(v, i).Set(drawValue(t, typ.Field(i).Type, depth))
		}
	default:
		if v.Kind() == reflect.Slice {
			n := oneOf(t, "length", 1, 2, 0)
			v.Set(reflect.MakeSlice(typ, n, n))
		}
		for i := range v.Len() {
			v.Index(i).Set(drawValue(t, typ.Elem(), depth-1))
		}
	}
}

func exposed(v reflect.Value, i int) reflect.Value {
	return reflect.NewAt(v.Field(i).Type(), v.Field(i).Addr().UnsafePointer()).Elem()
}

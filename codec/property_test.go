package codec

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// essence prints a value without the losses that docs/values.md names. It is
// the property's own judge, and shares no code with the comparison under test.
func essence(value reflect.Value) string {
	v := reflect.New(value.Type()).Elem()
	v.Set(value)
	switch p := v.Addr().Interface().(type) {
	case *time.Time:
		return p.Format("2006-01-02 15:04:05.999999999 -07:00:00")
	case *big.Int, *netip.Addr:
		return fmt.Sprint(p)
	case *faithful:
		return fmt.Sprintf("%q", p.s)
	case *json.RawMessage:
		if len(*p) == 0 {
			return "null"
		}
		compact, _ := json.Marshal(p)
		return string(compact)
	case *any:
		return boxedEssence(*p)
	}
	var parts []string
	switch v.Kind() {
	case reflect.Pointer:
		if v.IsNil() {
			return "nil"
		}
		return "&" + essence(v.Elem())
	case reflect.Slice, reflect.Array:
		for _, elem := range v.Seq2() {
			parts = append(parts, essence(elem))
		}
	case reflect.Map:
		for key, elem := range v.Seq2() {
			parts = append(parts, essence(key)+":"+essence(elem))
		}
		slices.Sort(parts)
	case reflect.Struct:
		for f := range v.Type().Fields() {
			if (f.IsExported() || f.Anonymous) && f.Tag.Get("json") != "-" {
				parts = append(parts, f.Name+":"+essence(exposed(v, f.Index[0])))
			}
		}
	case reflect.Float32, reflect.Float64:
		return fmt.Sprint(v.Float() + 0) // The sum of two zeros is positive.
	default:
		return fmt.Sprintf("%#v", v)
	}
	return fmt.Sprint(parts)
}

func boxedEssence(boxed any) string {
	switch v := reflect.ValueOf(boxed); {
	case boxed == nil:
		return "nil"
	case v.Type().PkgPath() == "" && (v.CanInt() || v.CanUint()):
		return fmt.Sprint(boxed)
	case v.Type().PkgPath() == "" && v.CanFloat() && !math.IsNaN(v.Float()) && !math.IsInf(v.Float(), 0):
		return new(big.Rat).SetFloat64(v.Float()).RatString()
	default:
		return fmt.Sprintf("%T(%s)", boxed, essence(v))
	}
}

// keyedByIdentity reports whether v has a map whose keys can look alike and differ.
func keyedByIdentity(v reflect.Value) bool {
	var parts []reflect.Value
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		parts = append(parts, v.Elem())
	case reflect.Struct:
		for _, field := range v.Fields() {
			parts = append(parts, field)
		}
	case reflect.Map, reflect.Slice, reflect.Array:
		for key, elem := range v.Seq2() {
			if key.Kind() == reflect.Struct && key.Type() != reflect.TypeFor[netip.Addr]() || key.CanFloat() && math.IsNaN(key.Float()) {
				return true
			}
			parts = append(parts, elem)
		}
	}
	return slices.ContainsFunc(parts, keyedByIdentity)
}

// A value is let into L2 exactly when it comes back with no more than the named losses.
func TestValueSurvivesOrIsRefused(t *testing.T) {
	defer log.SetOutput(log.Writer())
	log.SetOutput(io.Discard) // MessagePack reports each clash of keys there.

	for _, f := range []*format{&jsonFormat, &msgpackFormat} {
		t.Run(f.Tag, func(t *testing.T) {
			outcomes := map[string]int{}
			rapid.Check(t, func(t *rapid.T) {
				for range 10 {
					typ := drawType(t, 3)
					for range 4 {
						outcomes[judgeValue(t, f, drawValue(t, typ, 4))]++
					}
				}
			})
			t.Log(outcomes)
			for _, outcome := range []string{"certain", "compared", "refused"} {
				if outcomes[outcome] < 20 {
					t.Errorf("only %d values were %s", outcomes[outcome], outcome)
				}
			}
		})
	}
}

func judgeValue(t *rapid.T, f *format, v reflect.Value) (outcome string) {
	want, exact := essence(v), f.Exact(v.Type())
	data, err := f.encode(v.Addr().Interface(), exact)
	if err != nil {
		return "not encoded"
	}
	outcome = "certain"
	var refusal error
	if !f.certain(data, exact) {
		outcome, refusal = "compared", f.checkValue(v.Addr().Interface(), data, exact)
	}
	if after := essence(v); after != want {
		t.Fatalf("%s: encoding changed the value from %s to %s", v.Type(), want, after)
	}

	decoded := reflect.New(v.Type())
	err = f.decode(data, decoded.Interface(), exact)
	got := essence(decoded.Elem())
	switch same := err == nil && got == want; {
	case refusal == nil && !same:
		t.Fatalf("%s, %s: %s comes back as %s, %v", v.Type(), outcome, want, got, err)
	case refusal != nil && same && !keyedByIdentity(v):
		t.Fatalf("%s: %s survives, and is refused: %v", v.Type(), want, refusal)
	case refusal != nil:
		return "refused"
	}
	return outcome
}

// These look plain, and the generator is slow to find them.
func TestRareLosses(t *testing.T) {
	type omitted struct {
		U unset `json:",omitzero" msgpack:",omitempty"`
	}
	for _, err := range []error{
		checkValue(t, JSON[omitted](), omitted{unset{-1}}),
		checkValue(t, MessagePack[omitted](), omitted{unset{-1}}),
		checkValue(t, MessagePack[map[partial]int](), map[partial]int{{1, 1}: 1, {1, 2}: 2}),
	} {
		if err == nil || !strings.Contains(err.Error(), "comes back") {
			t.Errorf("got %v, want a refusal", err)
		}
	}
}

func checkValue[V any](t *testing.T, c Codec[V], v V) error {
	t.Helper()
	data, err := c.Encode(v)
	if err != nil {
		t.Fatal(err)
	}
	return c.(reflective[V]).CheckValue(v, data)
}

package fingerprint

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/vmihailenco/msgpack/v5"
)

// view is what one codec can see of a type.
type view struct {
	tag   string         // its struct tag key; empty for a codec whose rules are unknown
	hooks []reflect.Type // interfaces through which a type takes over its own encoding
}

type (
	gobEncoder interface{ GobEncode() ([]byte, error) }
	gobDecoder interface{ GobDecode([]byte) error }
)

// The order within these lists is part of every fingerprint that uses them.
var (
	textHooks = []reflect.Type{reflect.TypeFor[encoding.TextMarshaler](), reflect.TypeFor[encoding.TextUnmarshaler]()}
	jsonHooks = []reflect.Type{reflect.TypeFor[json.Marshaler](), reflect.TypeFor[json.Unmarshaler]()}
	gobHooks  = []reflect.Type{reflect.TypeFor[gobEncoder](), reflect.TypeFor[gobDecoder]()}

	msgpackHooks = []reflect.Type{
		reflect.TypeFor[encoding.BinaryMarshaler](), reflect.TypeFor[encoding.BinaryUnmarshaler](),
		reflect.TypeFor[msgpack.Marshaler](), reflect.TypeFor[msgpack.Unmarshaler](),
		reflect.TypeFor[msgpack.CustomEncoder](), reflect.TypeFor[msgpack.CustomDecoder](),
	}
)

// sealed lists the standard packages whose structs go by name, because their
// encodings are stable across Go releases and their fields are not.
var sealed = []string{
	"bytes", "container/list", "crypto/x509", "log/slog", "math/big", "net/netip",
	"net/url", "reflect", "regexp", "strings", "sync", "time",
}

func viewOf(codecName string) view {
	switch codecName {
	case "json":
		return view{tag: "json", hooks: slices.Concat(textHooks, jsonHooks)}
	case "msgpack":
		return view{tag: "msgpack", hooks: slices.Concat(textHooks, msgpackHooks)}
	default:
		return view{hooks: slices.Concat(textHooks, jsonHooks, msgpackHooks, gobHooks)}
	}
}

// describe returns what distinguishes the type itself, and the types it is made of.
func (v view) describe(s site) (label string, parts []site) {
	t := s.t
	if t == nil {
		return "nil", nil
	}
	if t.Kind() == reflect.Struct && slices.Contains(sealed, t.PkgPath()) {
		return t.PkgPath() + "." + t.Name(), nil
	}
	hooks := v.hooksOf(t)
	private := s.private || hooks != ""
	label = t.Kind().String() + hooks

	switch t.Kind() {
	case reflect.Array:
		return fmt.Sprintf("%s[%d]", label, t.Len()), []site{{t.Elem(), private}}
	case reflect.Pointer, reflect.Slice, reflect.Chan:
		return label, []site{{t.Elem(), private}}
	case reflect.Map:
		return label, []site{{t.Key(), private}, {t.Elem(), private}}
	case reflect.Struct:
		for f := range t.Fields() {
			if private || v.sees(f) {
				label += v.describeField(t, f)
				parts = append(parts, site{f.Type, private})
			}
		}
	}
	return label, parts
}

func (v view) hooksOf(t reflect.Type) string {
	var found []byte
	for i, hook := range v.hooks {
		if reflect.PointerTo(t).Implements(hook) {
			found = fmt.Appendf(found, "+%d", i)
		}
	}
	return string(found)
}

func (v view) sees(f reflect.StructField) bool {
	if v.tag == "msgpack" {
		// The tag of a field named _msgpack holds the struct's options.
		return f.IsExported() || f.Anonymous || f.Name == "_msgpack"
	}
	return f.IsExported() || embedsStruct(f)
}

func (v view) describeField(parent reflect.Type, f reflect.StructField) string {
	if v.tag == "" {
		return fmt.Sprintf(" %q %t %q", f.Name, f.Anonymous, f.Tag)
	}
	name := f.Name
	if v.flattens(parent, f) {
		name = ""
	}
	return fmt.Sprintf(" %q %q %q", name, f.Tag.Get("json"), f.Tag.Get("msgpack"))
}

// flattens reports whether f is an embedded struct whose name is certain to
// stay out of the encoding.
func (v view) flattens(parent reflect.Type, f reflect.StructField) bool {
	if !embedsStruct(f) {
		return false
	}
	if v.tag == "json" {
		return true
	}
	if strings.Contains(f.Tag.Get("msgpack"), "noinline") || v.hooksOf(indirect(f.Type)) != "" {
		return false
	}
	// MessagePack also nests an embedded struct whose keys clash with others.
	keys := msgpackKeys(parent, nil)
	slices.Sort(keys)
	return len(keys) == len(slices.Compact(keys))
}

// msgpackKeys lists the keys of struct t as if all embedded structs were flattened.
func msgpackKeys(t reflect.Type, outer []reflect.Type) []string {
	if slices.Contains(outer, t) {
		return nil
	}
	var keys []string
	for f := range t.Fields() {
		name, _, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
		if name == "" {
			name = f.Name
		}
		if name == "-" || !f.IsExported() && !f.Anonymous {
			continue
		}
		keys = append(keys, name)
		if embedsStruct(f) {
			keys = append(keys, msgpackKeys(indirect(f.Type), append(outer, t))...)
		}
	}
	return keys
}

func embedsStruct(f reflect.StructField) bool {
	return f.Anonymous && indirect(f.Type).Kind() == reflect.Struct
}

func indirect(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

package roundtrip

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
)

// Exact reports whether every value of type t that encodes also survives, given
// that its strings do. It knows only plain types, and says no when in doubt.
func (f *Format) Exact(t reflect.Type) bool { return f.traitsOf(t).exact }

func (f *Format) exact(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] {
		return true
	}
	seen[t] = true
	if f.custom(t) {
		return false
	}
	switch t.Kind() {
	case reflect.Pointer:
		// A pointer to nil is encoded as a nil pointer is.
		k := t.Elem().Kind()
		return k != reflect.Pointer && k != reflect.Slice && k != reflect.Map && f.exact(t.Elem(), seen)
	case reflect.Slice, reflect.Array:
		// MessagePack takes other kinds of byte for bytes, and then cannot copy them.
		if t.Elem().Kind() == reflect.Uint8 {
			return t.Elem() == reflect.TypeFor[byte]()
		}
		return f.exact(t.Elem(), seen)
	case reflect.Map:
		return isStringOrInteger(t.Key()) && f.exact(t.Key(), seen) && f.exact(t.Elem(), seen)
	case reflect.Struct:
		return f.exactFields(t, map[string]bool{}, seen)
	case reflect.Bool, reflect.Float32, reflect.Float64:
		return true
	default:
		return isStringOrInteger(t)
	}
}

func (f *Format) custom(t reflect.Type) bool {
	return implements(t, f.Marshalers) || implements(t, f.Unmarshalers) || t == reflect.TypeFor[json.Number]()
}

// plainTag matches the tags that do no more than name a field and omit it when empty.
var plainTag = regexp.MustCompile(`^(\w[\w.-]*)?(,omitempty|,omitzero)*$`)

// exactFields adds the keys of struct t, and of those that it embeds, to keys.
// Of two fields with one key, at least one is lost.
func (f *Format) exactFields(t reflect.Type, keys map[string]bool, seen map[reflect.Type]bool) bool {
	for sf := range t.Fields() {
		if f.omits(sf) || !sf.IsExported() && !sf.Anonymous && sf.Name != "_msgpack" {
			continue
		}
		tag := sf.Tag.Get(f.Tag)
		key, options, _ := strings.Cut(tag, ",")
		if key == "" {
			key = sf.Name
		}
		if keys[key] || !plainTag.MatchString(tag) {
			return false
		}
		keys[key] = true

		var ok bool
		switch {
		case sf.Anonymous:
			ok = tag == "" && sf.Type.Kind() == reflect.Struct && !f.custom(sf.Type) && f.exactFields(sf.Type, keys, seen)
		case options != "" && reflect.PointerTo(indirect(sf.Type)).Implements(zeroer):
			// It may call itself zero, and be omitted, when it is not.
		default:
			ok = sf.IsExported() && f.exact(sf.Type, seen)
		}
		if !ok {
			return false
		}
	}
	return true
}

var zeroer = reflect.TypeFor[interface{ IsZero() bool }]()

func isStringOrInteger(t reflect.Type) bool {
	zero := reflect.Zero(t)
	return t.Kind() == reflect.String || zero.CanInt() || zero.CanUint()
}

package knell

import (
	"reflect"
	"strconv"
	"strings"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/l1"
)

// plainKeys returns the text form of string and integer keys, and false for others.
func plainKeys[K comparable]() (l1.Keys[K], bool) {
	var zero K
	switch v := reflect.ValueOf(&zero).Elem(); {
	case v.Kind() == reflect.String:
		return l1.Keys[K]{
			Format: func(key K) string { return reflect.ValueOf(&key).Elem().String() },
			Parse: func(text string) (key K, ok bool) {
				reflect.ValueOf(&key).Elem().SetString(text)
				return key, true
			},
		}, true
	case v.CanInt():
		bits := v.Type().Bits()
		return l1.Keys[K]{
			Format: func(key K) string { return strconv.FormatInt(reflect.ValueOf(&key).Elem().Int(), 10) },
			Parse: func(text string) (key K, ok bool) {
				n, err := strconv.ParseInt(text, 10, bits)
				reflect.ValueOf(&key).Elem().SetInt(n)
				return key, err == nil
			},
		}, true
	case v.CanUint():
		bits := v.Type().Bits()
		return l1.Keys[K]{
			Format: func(key K) string { return strconv.FormatUint(reflect.ValueOf(&key).Elem().Uint(), 10) },
			Parse: func(text string) (key K, ok bool) {
				n, err := strconv.ParseUint(text, 10, bits)
				reflect.ValueOf(&key).Elem().SetUint(n)
				return key, err == nil
			},
		}, true
	}
	return l1.Keys[K]{}, false
}

// ref is a key in all its forms.
type ref[K comparable] struct {
	key K
	// name is the full key, "<cache>:<id>".
	name, id  string
	partition int
}

func (c *Cache[K, V]) refer(key K) (ref[K], error) {
	name := c.prefix + c.format(key)
	if len(name) == len(c.prefix) {
		return ref[K]{}, coherence.Invalidf("key of cache %q: it is empty", strings.TrimSuffix(c.prefix, ":"))
	}
	return ref[K]{key, name, name[len(c.prefix):], c.in.PartitionOf(name)}, coherence.CheckKey(name)
}

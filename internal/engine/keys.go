package engine

import (
	"reflect"
	"unsafe"

	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

// keyKind says how a key finds its entry in L1. Strings and integers need no
// conversion, so that a hit does not allocate.
type keyKind uint8

const (
	stringKey keyKind = iota
	integerKey
	formattedKey
)

// describeKeys returns the kind of K, how L1 is indexed, and what gives a key's text.
func describeKeys[K comparable](format func(K) string) (keyKind, entries.Keys, func(K) string, error) {
	t := reflect.TypeFor[K]()
	switch zero := reflect.Zero(t); {
	case format != nil:
		return formattedKey, entries.Keys{}, format, nil
	case t.Kind() == reflect.String:
		return stringKey, entries.Keys{}, stringOf[K], nil
	case zero.CanInt() || zero.CanUint():
		keys := entries.Keys{Bits: t.Bits(), Signed: zero.CanInt()}
		return integerKey, keys, func(key K) string { return keys.Text(bitsOf(key)) }, nil
	}
	return 0, entries.Keys{}, nil, limits.Invalidf("Key: keys of type %v need a function that gives their text", t)
}

// stringOf is for keys of a string type.
func stringOf[K comparable](key K) string { return *(*string)(unsafe.Pointer(&key)) }

// bitsOf is for keys of an integer type.
func bitsOf[K comparable](key K) uint64 {
	switch p := unsafe.Pointer(&key); unsafe.Sizeof(key) {
	case 1:
		return uint64(*(*uint8)(p))
	case 2:
		return uint64(*(*uint16)(p))
	case 4:
		return uint64(*(*uint32)(p))
	default:
		return *(*uint64)(p)
	}
}

// ref is a key in all its forms.
type ref[K comparable] struct {
	key K
	// name is the full key, "<cache>:<id>".
	name, id  string
	partition int
}

func (c *Cache[K, V]) refOf(key K) (ref[K], error) {
	name := c.prefix + c.format(key)
	if len(name) == len(c.prefix) {
		return ref[K]{}, limits.Invalidf("key of cache %q: it is empty", c.name)
	}
	return ref[K]{key, name, name[len(c.prefix):], c.in.PartitionOf(name)}, limits.CheckKey(name)
}

func (c *Cache[K, V]) refForRead(key K) (ref[K], error) {
	if c.in.Closed() {
		return ref[K]{}, instance.ErrClosed
	}
	r, err := c.refOf(key)
	return r, Wrap("get", err)
}

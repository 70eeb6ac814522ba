package sizeof

import (
	"reflect"
	"strings"
	"sync"
)

// plan says where a type's values refer to other memory. It does not change
// once planFor has returned it.
type plan struct {
	size     int64
	pointers bool // the collector scans the type, even if refs is empty
	refs     []ref
}

// heap returns the cost of an allocation holding n values of the type.
func (p *plan) heap(n int) int64 { return alloc(p.size*int64(n), p.pointers) }

// ref is a place within a value that may keep other memory alive.
type ref struct {
	offset uintptr
	kind   reflect.Kind
	t      reflect.Type
	key    *plan     // of a map
	elem   *plan     // of an array, channel, map, pointer or slice
	layout mapLayout // of a map
}

// shared names the types that values refer to without owning. Most are also
// changed by other goroutines, and so are unsafe to walk. They go by name to
// keep their packages out of the binary.
var shared = map[string]bool{
	"context.Context":    true,
	"database/sql.DB":    true,
	"database/sql.Tx":    true,
	"internal/abi.Type":  true,
	"log.Logger":         true,
	"log/slog.Logger":    true,
	"net.Conn":           true,
	"net/http.Client":    true,
	"net/http.Transport": true,
	"os.File":            true,
	"reflect.rtype":      true,
	"time.Location":      true,
	"time.Timer":         true,

	"google.golang.org/protobuf/internal/impl.ExtensionInfo": true,
	"google.golang.org/protobuf/internal/impl.MessageInfo":   true,
}

// protobufDescriptors is a package whose types are all shared.
const protobufDescriptors = "google.golang.org/protobuf/internal/filedesc"

func isShared(t reflect.Type) bool {
	return shared[qualifiedName(t)] || t.PkgPath() == protobufDescriptors
}

func qualifiedName(t reflect.Type) string {
	name, _, _ := strings.Cut(t.Name(), "[")
	return t.PkgPath() + "." + name
}

// plans maps a reflect.Type to its *plan, and is bounded by the program's types.
var plans sync.Map

func planFor(t reflect.Type) *plan {
	if p, ok := plans.Load(t); ok {
		return p.(*plan)
	}
	p := planner{}.plan(t)
	plans.Store(t, p)
	return p
}

// planner holds the plans being built, so that a recursive type finds its own.
type planner map[reflect.Type]*plan

func (b planner) plan(t reflect.Type) *plan {
	if p, ok := b[t]; ok {
		return p
	}
	p := &plan{size: int64(t.Size()), pointers: hasPointers(t)}
	b[t] = p
	b.addRefs(p, t, 0)
	return p
}

func (b planner) addRefs(p *plan, t reflect.Type, offset uintptr) {
	if !hasPointers(t) || isShared(t) {
		return
	}
	r := ref{offset: offset, kind: t.Kind(), t: t}
	switch r.kind {
	case reflect.UnsafePointer:
		return
	case reflect.Struct:
		b.addFields(p, t, offset)
		return
	case reflect.Pointer:
		if isShared(t.Elem()) {
			return
		}
		r.elem = b.plan(t.Elem())
	case reflect.Array, reflect.Slice, reflect.Chan:
		r.elem = b.plan(t.Elem())
	case reflect.Map:
		r.key, r.elem, r.layout = b.plan(t.Key()), b.plan(t.Elem()), layoutOf(t)
	}
	p.refs = append(p.refs, r)
}

func (b planner) addFields(p *plan, t reflect.Type, offset uintptr) {
	for f := range t.Fields() {
		if f.Type.Kind() == reflect.UnsafePointer && qualifiedName(t) == "sync/atomic.Pointer" {
			// The field is untyped; an empty array of *T before it has the type.
			if first := t.Field(0).Type; first.Kind() == reflect.Array {
				f.Type = first.Elem()
			}
		}
		b.addRefs(p, f.Type, offset+f.Offset)
	}
}

func hasPointers(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Array:
		return t.Len() > 0 && hasPointers(t.Elem())
	case reflect.Struct:
		for f := range t.Fields() {
			if hasPointers(f.Type) {
				return true
			}
		}
		return false
	case reflect.Chan, reflect.Func, reflect.Interface, reflect.Map, reflect.Pointer,
		reflect.Slice, reflect.String, reflect.UnsafePointer:
		return true
	default:
		return false
	}
}

package protobuf

import (
	"crypto/sha256"
	"fmt"
	"io"
	"slices"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// schemaHash identifies the fields of a message at every depth. The Go type would
// not do: it hides the members of a oneof, and shows the library's own state.
func schemaHash(root protoreflect.MessageDescriptor) string {
	h := sha256.New()
	s := schema{out: h, seen: map[protoreflect.FullName]bool{}}
	s.message(root)
	return fmt.Sprintf("%x", h.Sum(nil)[:8])
}

type schema struct {
	out  io.Writer
	seen map[protoreflect.FullName]bool
}

func (s schema) message(m protoreflect.MessageDescriptor) {
	fmt.Fprintf(s.out, "message %s {", m.FullName())
	if !s.seen[m.FullName()] {
		s.seen[m.FullName()] = true
		fields := all(m.Fields())
		slices.SortFunc(fields, func(a, b protoreflect.FieldDescriptor) int { return int(a.Number() - b.Number()) })
		for _, f := range fields {
			s.field(f)
		}
	}
	fmt.Fprint(s.out, "}")
}

func (s schema) field(f protoreflect.FieldDescriptor) {
	fmt.Fprintf(s.out, "%d %s %d %d %t ", f.Number(), f.Name(), f.Kind(), f.Cardinality(), f.HasPresence())
	if oneof := f.ContainingOneof(); oneof != nil && !oneof.IsSynthetic() {
		fmt.Fprintf(s.out, "oneof %s ", oneof.Name())
	}
	if f.HasDefault() {
		fmt.Fprintf(s.out, "default %q ", fmt.Sprint(f.Default().Interface()))
	}
	if enum := f.Enum(); enum != nil {
		for _, v := range all(enum.Values()) {
			fmt.Fprintf(s.out, "%s=%d ", v.Name(), v.Number())
		}
	}
	if m := f.Message(); m != nil {
		s.message(m)
	}
	fmt.Fprint(s.out, ";")
}

func all[T any](list interface {
	Len() int
	Get(int) T
}) []T {
	items := make([]T, list.Len())
	for i := range items {
		items[i] = list.Get(i)
	}
	return items
}

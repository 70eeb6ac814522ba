// Package private lets a public struct have a field that the rest of this module can
// reach and other programs cannot, so that it stays out of the frozen API. The struct
// embeds a [Field] under an unexported name.
package private

// Field holds the value.
type Field[T any] struct{ value T }

func (f Field[T]) get() T   { return f.value }
func (f *Field[T]) ref() *T { return &f.value }

// Of returns the value in a struct's field.
func Of[T any, S interface{ get() T }](s S) T { return s.get() }

// In returns the field itself, for a value whose type the caller cannot name.
func In[T any](s interface{ ref() *T }) *T { return s.ref() }

// With returns a copy of a struct with that value in its field.
func With[S, T any, P interface {
	*S
	ref() *T
}](s S, value T) S {
	*P(&s).ref() = value
	return s
}

package knell

import (
	"fmt"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/engine"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

// Test for these with [errors.Is].
var (
	// ErrNotFound is what a loader returns, wrapped or not, for a key that the
	// source does not have. The absence is cached.
	ErrNotFound = engine.ErrNotFound
	// ErrMiss is returned by Peek, and by Get without a loader, for a key that is not cached.
	ErrMiss = engine.ErrMiss
	// ErrConflict is returned by a compare-and-set or -delete that changed nothing.
	ErrConflict = instance.ErrConflict
	// ErrClosed is returned by reads and writes after [Client.Close].
	ErrClosed = instance.ErrClosed
	// ErrUnavailable is returned by a call that needs Redis and cannot use it.
	// Get never returns it: it loads instead.
	ErrUnavailable = instance.ErrUnavailable
	// ErrNotReplicated is returned by an invalidation that is committed, but that
	// fewer than [Config.WaitReplicas] replicas have confirmed.
	ErrNotReplicated = instance.ErrNotReplicated
	// ErrIncomplete ends the listing of a tag whose index Redis has evicted, or that
	// a client with [Config.NoTagIndex] has used. The entries that it misses are still
	// served, and invalidating the tag reaches them.
	ErrIncomplete = engine.ErrIncomplete
	// ErrInvalid is wrapped by errors about an option, key, tag or value. Their
	// text names the field and the limit.
	ErrInvalid = limits.ErrInvalid
	// ErrSettings is returned when Partitions, MaxStaleness or Strict differ
	// from those recorded for the namespace.
	ErrSettings = coherence.ErrSettings
	// ErrRecursiveLoad is returned to a loader that asks for the key it is loading,
	// or for one whose loader needs that key.
	ErrRecursiveLoad = engine.ErrRecursiveLoad
)

// PanicError is what the callers of a load get if the loader panics or calls
// [runtime.Goexit].
type PanicError struct {
	// Value is what was passed to panic, or nil for Goexit.
	Value any
	Stack []byte
}

func newPanicError(value any, stack []byte) error { return &PanicError{value, stack} }

func (e *PanicError) Error() string {
	if e.Value == nil {
		return fmt.Sprintf("knell: the loader called runtime.Goexit\n%s", e.Stack)
	}
	return fmt.Sprintf("knell: panic: %v\n%s", e.Value, e.Stack)
}

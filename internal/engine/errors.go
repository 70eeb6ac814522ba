package engine

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/knell/knell/internal/instance"
)

// The errors that package knell documents, and that arise here.
var (
	ErrNotFound      = errors.New("knell: not found")
	ErrMiss          = errors.New("knell: not cached")
	ErrIncomplete    = errors.New("keys may be missing, since Redis has evicted the tag's index, or a client keeps none")
	ErrRecursiveLoad = errors.New("knell: a loader asked for the key that it is loading")
)

// Wrap names the call that failed, unless the error says it all.
func Wrap(op string, err error) error {
	if err == nil || errors.Is(err, instance.ErrClosed) || errors.Is(err, instance.ErrConflict) {
		return err
	}
	return fmt.Errorf("knell: %s: %w", op, err)
}

// joinInvalid adds the error about a call's invalid names to that of its valid ones.
func joinInvalid(err, invalid error) error {
	if err != nil && invalid != nil {
		return errors.Join(err, invalid)
	}
	return cmp.Or(err, invalid)
}

package negcache

import (
	"errors"
	"fmt"
	"time"
)

// Class says what kind of failure started a cooldown. The zero Class means
// that an error is unclassified.
type Class uint8

const (
	// Auth means that the source refused the caller's credentials.
	Auth Class = iota + 1
	// NotFound means that the source does not have the key, or hides it from this caller.
	NotFound
	// RateLimited means that the source asked the caller to slow down.
	RateLimited
	// Transient is any other failure that may pass, such as a timeout.
	Transient
)

// String returns "auth", "not-found", "rate-limited" or "transient".
func (c Class) String() string {
	switch c {
	case Auth:
		return "auth"
	case NotFound:
		return "not-found"
	case RateLimited:
		return "rate-limited"
	case Transient:
		return "transient"
	default:
		return fmt.Sprintf("Class(%d)", uint8(c))
	}
}

// orTransient keeps the set of classes closed, so that they are safe as metric labels.
func (c Class) orTransient() Class {
	if c < Auth || c > Transient {
		return Transient
	}
	return c
}

type classified interface {
	error
	failureClass() Class
}

type classError struct {
	class Class
	err   error
}

func (e *classError) Error() string       { return e.err.Error() }
func (e *classError) Unwrap() error       { return e.err }
func (e *classError) failureClass() Class { return e.class }

// Classify wraps err so that [ClassOf] reports class for it. The message is
// unchanged, and a nil err stays nil. An unknown class counts as [Transient].
func Classify(class Class, err error) error {
	if err == nil {
		return nil
	}
	return &classError{class: class, err: err}
}

// ClassOf returns the class of the outermost error in err's tree that came
// from [Classify] or is a [*CooldownError], and whether there is one.
func ClassOf(err error) (Class, bool) {
	c, ok := errors.AsType[classified](err)
	if !ok {
		return 0, false
	}
	return c.failureClass().orTransient(), true
}

// CooldownError reports that the source was not asked, because it failed recently.
type CooldownError struct {
	Class   Class     // class of the last failure
	Count   int       // consecutive failures
	RetryAt time.Time // end of the cooldown
	Err     error     // last failure
}

// Error gives the retry time, the class, the count and the last failure.
func (e *CooldownError) Error() string {
	msg := fmt.Sprintf("cooling down until %s after failure %d (%s)",
		e.RetryAt.UTC().Format(time.RFC3339), e.Count, e.Class)
	if e.Err == nil {
		return msg
	}
	return msg + ": " + e.Err.Error()
}

// Unwrap returns the last failure.
func (e *CooldownError) Unwrap() error { return e.Err }

func (e *CooldownError) failureClass() Class { return e.Class }

package loads

import (
	"context"
	"time"
)

// Goroutines is the [Runtime] of a real process. It starts a goroutine, or reports that it cannot.
type Goroutines func(func()) bool

var processStart = time.Now()

// Now implements [Runtime].
func (Goroutines) Now() time.Duration { return time.Since(processStart) }

// Go implements [Runtime].
func (g Goroutines) Go(work func()) bool {
	return g(func() {
		growStack(0)
		work()
	})
}

// growStack gives a new goroutine the stack that a load needs, while there is nothing
// on it to move. Growing by steps took a tenth of a miss's time.
//
//go:noinline
func growStack(i int) byte {
	var frame [10 << 10]byte
	return frame[i]
}

// NewSignal implements [Runtime].
func (Goroutines) NewSignal() Signal { return make(channel) }

type channel chan struct{}

func (c channel) Fire() { close(c) }

func (c channel) Wait(ctx context.Context, timeout time.Duration) bool {
	var late <-chan time.Time
	if timeout != Forever {
		late = time.After(timeout)
	}
	select {
	case <-c:
		return true
	case <-late:
	case <-ctx.Done():
	}
	return false
}

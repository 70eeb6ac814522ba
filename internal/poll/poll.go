// Package poll waits for a condition that nothing announces.
package poll

import (
	"context"
	"fmt"
	"time"
)

const (
	firstPause = time.Millisecond
	maxPause   = 25 * time.Millisecond
)

// Until calls check until it returns nil. If ctx ends first, the error names
// what was awaited and wraps the last error of check.
func Until(ctx context.Context, what string, check func() error) error {
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		err := check()
		if err == nil {
			return nil
		}
		if !Sleep(ctx, pause) {
			return fmt.Errorf("waiting for %s: %w: %w", what, ctx.Err(), err)
		}
	}
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return ctx.Err() == nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

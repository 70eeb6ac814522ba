package instance

import (
	"context"
	"sync/atomic"
)

// maxIdleWorkers is enough for a commit, a renewal and a check of the stream at once.
const maxIdleWorkers = 3

// workers runs each job at once, on a goroutine that is used again if one is free.
// A new one spends as long on growing its stack as on a call to Redis.
type workers struct {
	jobs chan func()
	idle atomic.Int32
}

// Go does not block. Idle goroutines end with ctx, which must always be the same.
func (w *workers) Go(ctx context.Context, job func()) {
	select {
	case w.jobs <- job:
	default:
		go func() {
			for ; job != nil; job = w.next(ctx) {
				job()
			}
		}()
	}
}

func (w *workers) next(ctx context.Context) (job func()) {
	defer w.idle.Add(-1)
	if w.idle.Add(1) <= maxIdleWorkers {
		select {
		case job = <-w.jobs:
		case <-ctx.Done():
		}
	}
	return job
}

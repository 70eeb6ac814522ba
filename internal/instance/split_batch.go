package instance

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/knell/knell/internal/keyspace"
)

// outcome is one call's share of a batch.
type outcome[T any] struct {
	value T
	err   error
}

func flatten[T any](o outcome[T], err error) (T, error) { return o.value, cmp.Or(err, o.err) }

// splitRejected keeps one bad call from failing its batch. A batch that Redis rejects, for
// a name or for its size, is sent again in halves. After a hang-up each call goes
// alone, since the client pauses and retries before it reports one.
func splitRejected[In, Out any](exec func(context.Context, ...In) ([]Out, error)) func(context.Context, []In) ([]outcome[Out], error) {
	var run func(context.Context, []In, []outcome[Out])
	run = func(ctx context.Context, ins []In, outs []outcome[Out]) {
		values, err := exec(ctx, ins...)
		if len(ins) > 1 && keyspace.Rejected(err) {
			size := (len(ins) + 1) / 2
			if errors.Is(err, keyspace.ErrHungUp) {
				size = 1
			}
			var parts sync.WaitGroup
			for from := 0; from < len(ins); from += size {
				to := min(from+size, len(ins))
				parts.Go(func() { run(ctx, ins[from:to], outs[from:to]) })
			}
			parts.Wait()
			return
		}
		for i := range outs {
			if outs[i].err = err; err == nil {
				outs[i].value = values[i]
			}
		}
	}
	return func(ctx context.Context, ins []In) ([]outcome[Out], error) {
		outs := make([]outcome[Out], len(ins))
		run(ctx, ins, outs)
		return outs, nil
	}
}

package batch

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallsThatArriveMeanwhileShareABatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer time.Sleep(2 * linger)
		var batches [][]int
		q := New(Options{Workers: 1, Size: 3, Timeout: time.Hour}, func(_ context.Context, ins []int) ([]int, error) {
			batches = append(batches, ins)
			time.Sleep(time.Second)
			return ins, nil
		})
		calls := []*Call[int, int]{q.Submit(0)}
		synctest.Wait()
		calls = append(append(calls, q.SubmitAll([]int{1, 2, 3, 4})...), q.SubmitWeighing(5, 100))
		for want, c := range calls {
			if got, err := c.Wait(t.Context()); got != want || err != nil {
				t.Fatalf("call %d: got %d, %v", want, got, err)
			}
		}
		if got := fmt.Sprint(batches); got != "[[0] [1 2 3] [4] [5]]" {
			t.Fatalf("batches: %s", got)
		}
	})
}

func TestStuckBatchIsAbandoned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		defer time.Sleep(2 * linger)
		defer close(stuck)
		q := New(Options{Workers: 1, Size: 1, Timeout: time.Second}, func(_ context.Context, ins []int) ([]int, error) {
			if ins[0] == 0 {
				<-stuck
			}
			return ins, nil
		})
		began := time.Now()
		calls := []*Call[int, int]{q.Submit(0)}
		synctest.Wait()
		calls = append(calls, q.SubmitAll(make([]int, maxQueued))...)
		if _, err := q.Submit(1).Wait(t.Context()); !errors.Is(err, ErrFull) {
			t.Fatalf("over the bound: got %v", err)
		}
		for _, c := range calls {
			if _, err := c.Wait(t.Context()); !errors.Is(err, ErrTimeout) || time.Since(began) != time.Second {
				t.Fatalf("got %v after %v", err, time.Since(began))
			}
		}
		if got, err := q.Submit(1).Wait(t.Context()); got != 1 || err != nil {
			t.Fatalf("after the stuck batch: got %d, %v", got, err)
		}
	})
}

func TestDoTellsItsTimeoutFromTheCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		defer close(stuck)
		deaf := func(context.Context) error { <-stuck; return nil }
		if err := Run(t.Context(), time.Second, deaf); !errors.Is(err, ErrTimeout) {
			t.Fatalf("got %v, want ErrTimeout", err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := Run(ctx, time.Hour, deaf); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, ErrTimeout) {
			t.Fatalf("got %v, want the context's error", err)
		}
	})
}

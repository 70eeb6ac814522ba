//go:build unix

package integration

import (
	"context"
	"errors"
	"runtime"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

// None is the argument or the result of a call that has none.
type None bool

// Call addresses a key on one of a worker's instances.
type Call struct {
	Instance, Key int
	Op            verify.Op
}

// Status describes an instance. Errors travel as text.
type Status struct {
	knell.Stats
	Member       int
	Why, ReadErr string
}

func patience() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), testenv.Patience)
}

func (w *Worker) Status(_ None, out *[]Status) error {
	text := func(err error) string {
		if err == nil {
			return ""
		}
		return err.Error()
	}
	for _, in := range w.instances {
		s := Status{Stats: in.client.Stats(), Member: in.member.ID(), ReadErr: text(in.member.Err())}
		s.Why, s.Err = text(s.Err), nil
		*out = append(*out, s)
	}
	return nil
}

func (w *Worker) Read(c Call, out *verify.Answer) (err error) {
	ctx, cancel := patience()
	defer cancel()
	*out, err = w.instances[c.Instance].member.Read(ctx, c.Key)
	return err
}

// ReadAll reads a key on every instance at once.
func (w *Worker) ReadAll(key int, out *[]verify.Answer) error {
	*out = make([]verify.Answer, len(w.instances))
	var reads errgroup.Group
	for i := range w.instances {
		reads.Go(func() error { return w.Read(Call{Instance: i, Key: key}, &(*out)[i]) })
	}
	return reads.Wait()
}

func (w *Worker) Sweep(c Call, misses *int) (err error) {
	ctx, cancel := patience()
	defer cancel()
	*misses, err = w.instances[c.Instance].member.Sweep(ctx)
	return err
}

func (w *Worker) Write(c Call, _ *None) error {
	ctx, cancel := patience()
	defer cancel()
	return w.instances[c.Instance].member.Write(ctx, c.Op, c.Key)
}

func (w *Worker) ConfirmCommitted(c Call, _ *None) error {
	ctx, cancel := patience()
	defer cancel()
	return w.instances[c.Instance].member.ConfirmCommitted(ctx)
}

func (w *Worker) Stall(c Call, _ *None) error {
	w.instances[c.Instance].member.Stall(c.Key)
	return nil
}

// Load is the traffic of each instance of a worker.
type Load struct {
	verify.Workload
	// Churn is the rate of steps that use names never used before.
	Churn float64
}

// Work replaces the load. It returns once every call of the old one has.
func (w *Worker) Work(load Load, _ *None) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stop()
	w.working.Wait()
	if load.Reads > 0 {
		w.watching.Do(func() {
			for _, witness := range w.witnesses {
				go witness.Run(context.Background()) // It ends with the process.
			}
		})
	}
	var ctx context.Context
	ctx, w.stop = context.WithCancel(context.Background())
	for i := range w.instances {
		in := &w.instances[i]
		w.working.Go(func() { in.member.Work(ctx, load.Workload) })
		if load.Churn > 0 {
			if err := in.makeChurnCache(); err != nil {
				return err
			}
			w.working.Go(func() { in.churnAt(ctx, load.Churn) })
		}
	}
	return nil
}

// Close leaves the namespaces cleanly.
func (w *Worker) Close(None, *None) error {
	err := w.Work(Load{}, nil)
	for _, in := range w.instances {
		err = errors.Join(err, in.client.Close())
	}
	return err
}

// Pin makes new connections to the primary go to addr, whatever the sentinels
// say. The empty address undoes it.
func (w *Worker) Pin(addr string, _ *None) error {
	if addr == "" {
		w.pinned.Store(nil)
	} else {
		w.pinned.Store(&addr)
	}
	return nil
}

// Jam switches the [jammingHandler].
func (w *Worker) Jam(on bool, _ *None) error {
	w.jam.jammed.Store(on)
	return nil
}

// Dropped counts the messages lost by the last subscription that overflowed.
func (w *Worker) Dropped(_ None, n *int) (err error) {
	if sub := w.overflowed.Load(); sub != nil {
		*n, err = sub.Dropped()
	}
	return err
}

// Listen subscribes to one flood of ballast.
func (w *Worker) Listen(messages int, _ *None) error {
	sub, err := w.conns[0].Subscribe(ballastSubject, func(*nats.Msg) {})
	if err != nil {
		return err
	}
	return errors.Join(sub.AutoUnsubscribe(messages), w.conns[0].FlushTimeout(testenv.Patience))
}

// RoundTrip times a ping of one server, answered or not.
func (w *Worker) RoundTrip(to Server, d *time.Duration) error {
	ctx, cancel := patience()
	defer cancel()
	began := time.Now()
	if to == redisServer {
		_ = w.redis.Ping(ctx).Err()
	} else {
		_ = w.conns[0].FlushWithContext(ctx)
	}
	*d = time.Since(began)
	return nil
}

// Footprint is what a process keeps alive.
type Footprint struct{ HeapBytes, Goroutines int64 }

func footprint() Footprint {
	runtime.GC()
	runtime.GC() // The second empties the pools.
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return Footprint{int64(m.HeapAlloc), int64(runtime.NumGoroutine())}
}

func (w *Worker) Footprint(_ None, out *Footprint) error {
	*out = footprint()
	return nil
}

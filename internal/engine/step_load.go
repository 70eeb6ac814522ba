package engine

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/loads"
)

// source is the loader of a call.
type source[K comparable, V any] struct {
	one  func(context.Context, K) (V, error)
	many func(context.Context, []K) (map[K]V, error)
	// batched prefers many even for one key.
	batched bool
}

func (s source[K, V]) none() bool { return s.one == nil && s.many == nil }

func (c *Cache[K, V]) source() source[K, V] {
	return source[K, V]{one: c.opts.Load, many: c.opts.LoadMany}
}

// loaded is what either kind of loader returned.
type loaded[K comparable, V any] struct {
	single bool
	one    V
	many   map[K]V
	err    error
}

func (s source[K, V]) call(ctx context.Context, keys []K) (out loaded[K, V]) {
	if out.single = s.one != nil && len(keys) == 1 && !s.batched; out.single {
		out.one, out.err = s.one(ctx, keys[0])
	} else {
		out.many, out.err = s.many(ctx, keys)
	}
	return out
}

func (s *steps[K, V]) Load(ctx context.Context, job *loads.Job, fetches []*fetch[K, V], timeout time.Duration) {
	state := &loaderState{cache: s.Cache, client: s.client, job: job, parent: loaderStateOf(ctx), keys: make(map[string]*tagSet, len(fetches))}
	keys := make([]K, len(fetches))
	for i, f := range fetches {
		keys[i], state.keys[f.Data.id] = f.Data.key, &tagSet{}
	}
	for _, f := range fetches {
		f.Data.loader.Store(state)
	}
	s.counts.loads.Add(1)
	ctx, ended := s.client.telemetry.startLoad(ctx, s.name, len(keys))
	ctx, cancel := context.WithTimeout(withLoaderState(ctx, state), timeout)
	runningLoaders.Add(1)
	began := s.clock.Now()
	out := s.supervise(ctx, job, fetches, keys)
	s.counts.loadNanos.Add(int64(s.clock.Now().Sub(began)))
	s.counts.loadsEnded.Add(1)
	state.end()
	runningLoaders.Add(-1)
	cancel()
	failed := out.err != nil && (len(keys) > 1 || !errors.Is(out.err, ErrNotFound))
	if ended(failed); failed {
		s.counts.loadErrors.Add(1)
	}
	for _, f := range fetches {
		f.Data.result = s.resultOf(f.Data, &out, len(keys))
	}
}

// supervise runs the loader on a goroutine of its own, so that one that hangs,
// panics or exits cannot wedge its keys, and keeps the fill locks meanwhile.
func (s *steps[K, V]) supervise(ctx context.Context, job *loads.Job, fetches []*fetch[K, V], keys []K) loaded[K, V] {
	done := make(chan loaded[K, V], 1)
	started := s.client.spawn(func() {
		var out loaded[K, V]
		returned := false
		defer func() {
			if !returned {
				out.err = s.client.panicked(recover(), debug.Stack())
			}
			job.End()
			done <- out
		}()
		out, returned = s.src.call(ctx, keys), true
	})
	if !started {
		job.End()
		return loaded[K, V]{err: instance.ErrClosed}
	}
	renewal := time.NewTicker(lockRenewal)
	defer renewal.Stop()
	for {
		var out loaded[K, V]
		select {
		case out = <-done:
		case <-ctx.Done():
			out.err = fmt.Errorf("knell: the load took longer than LoadTimeout, %v: %w", s.opts.LoadTimeout, ctx.Err())
		case <-renewal.C:
			hold := s.in.ExtendLock
			if job.WaitsForFleet() {
				hold = s.in.ExtendBlockedLock
			}
			for _, f := range fetches {
				if d := f.Data; d.locked && s.judge(d) == coherence.Valid {
					hold(d.name, d.writer, LockTTL)
				}
			}
			continue
		}
		if out.err != nil && s.in.Closed() {
			return loaded[K, V]{err: instance.ErrClosed}
		}
		return out
	}
}

// resultOf picks out what a loader that was given some keys said of one.
func (s *steps[K, V]) resultOf(d *fetchData[K, V], out *loaded[K, V], keys int) *result[V] {
	got := &result[V]{tier: FromLoader, cause: d.missCause(), tags: d.loader.Load().tagsOf(d.id)}
	got.Basis, got.Partition, got.Inputs = d.ticket.Basis(), uint16(d.partition), d.loader.Load().inputs.Set()
	got.Version, got.Deadlines = s.localVersion(got.Basis), s.opts.deadlines(s.clock.Now(), 0, true)
	value, found := out.many[d.key]
	if out.single {
		value, found = out.one, out.err == nil
	}
	switch notFound := errors.Is(out.err, ErrNotFound); {
	case out.err == nil:
		got.Value, got.Absent = value, !found
	case notFound && keys == 1:
		got.err, got.Absent = out.err, true
	// Nothing says which key the error is about, or that the loader looked at this one.
	case notFound && !found:
		got.err, got.batchErr = out.err, out.err
	case notFound:
		got.Value = value
	case found && s.src.batched:
		got.Value, got.batchErr = value, out.err
	default:
		got.err = out.err
	}
	return got
}

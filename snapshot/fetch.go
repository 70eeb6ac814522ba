package snapshot

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/knell/knell"
)

// answer is what one source said.
type answer[V any] struct {
	records []record[V]
	err     error
}

// answers are in the order of the sources.
type answers[V any] []answer[V]

func (as answers[V]) err() error {
	errs := make([]error, len(as))
	for i, a := range as {
		errs[i] = a.err
	}
	return errors.Join(errs...)
}

func (as answers[V]) allFailed() bool {
	return !slices.ContainsFunc(as, func(a answer[V]) bool { return a.err == nil })
}

func (as answers[V]) newest() (best *record[V]) {
	for _, a := range as {
		for i := range a.records {
			if r := &a.records[i]; r.beats(best) {
				best = r
			}
		}
	}
	return best
}

// question is one call to a source.
type question[V any] func(context.Context, Source[V]) ([]record[V], error)

func (s *Snapshot[V]) fetchAll(ctx context.Context) (answers[V], error) {
	return s.ask(ctx, func(ctx context.Context, src Source[V]) ([]record[V], error) {
		values, err := src.FetchAll(ctx)
		if errors.Is(err, knell.ErrNotFound) {
			// Not wrapped: a reader would take it for the absence of its own key.
			return nil, errors.New("fetch all: " + err.Error())
		} else if err != nil {
			return nil, err
		}
		records := make([]record[V], len(values))
		for i, value := range values {
			if records[i] = s.record(value); records[i].key == "" {
				return nil, fmt.Errorf("record %d of %d has an empty key", i+1, len(values))
			}
		}
		return records, nil
	})
}

func (s *Snapshot[V]) fetchOne(ctx context.Context, key string) (answers[V], error) {
	return s.ask(ctx, func(ctx context.Context, src Source[V]) ([]record[V], error) {
		value, err := src.FetchOne(ctx, key)
		if errors.Is(err, knell.ErrNotFound) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		r := s.record(value)
		if r.key != key {
			return nil, fmt.Errorf("asked for key %.40q, got a record with key %.40q", key, r.key)
		}
		return []record[V]{r}, nil
	})
}

func (s *Snapshot[V]) record(value V) record[V] {
	r := record[V]{key: s.opts.Key(value), value: value}
	if s.opts.Updated != nil {
		r.updated = s.opts.Updated(value)
	}
	return r
}

// ask puts a question to all sources at once. One that hangs or panics fails
// alone. The error is ctx's, which says nothing about the sources.
func (s *Snapshot[V]) ask(ctx context.Context, q question[V]) (answers[V], error) {
	timed, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	replies := make([]chan answer[V], len(s.opts.Sources))
	for i, src := range s.opts.Sources {
		replies[i] = make(chan answer[V], 1)
		go q.put(timed, src, replies[i])
	}
	got := make(answers[V], len(replies))
	for i, reply := range replies {
		select {
		case got[i] = <-reply:
		case <-timed.Done():
			if len(reply) > 0 {
				got[i] = <-reply
			} else {
				got[i].err = timed.Err()
			}
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if got[i].err != nil {
			got[i].err = s.report(i, got[i].err, timed.Err() != nil)
		}
	}
	return got, nil
}

func (q question[V]) put(ctx context.Context, src Source[V], reply chan<- answer[V]) {
	var a answer[V]
	returned := false
	defer func() {
		if !returned {
			a.err = &knell.PanicError{Value: recover(), Stack: debug.Stack()}
		}
		reply <- a
	}()
	a.records, a.err = q(ctx, src)
	returned = true
}

// report names the source in its error, and tells OnError.
func (s *Snapshot[V]) report(source int, err error, late bool) error {
	if late && errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer within Timeout, %v: %w", s.opts.Timeout, err)
	}
	err = fmt.Errorf("snapshot %q: Sources[%d]: %w", s.name, source, err)
	if s.opts.OnError != nil {
		s.opts.OnError(err)
	}
	return err
}

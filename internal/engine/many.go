package engine

import (
	"context"
	"errors"

	"github.com/knell/knell/internal/instance"
)

// maxReportedErrors bounds the error of a batch in which every key fails.
const maxReportedErrors = 8

// GetMany reads several keys, which share their round trips and their loads.
func (c *Cache[K, V]) GetMany(ctx context.Context, keys ...K) (map[K]V, error) {
	if c.in.Closed() {
		return nil, instance.ErrClosed
	}
	b := batchRead[K, V]{miss: miss[K, V]{steps: steps[K, V]{Cache: c, src: c.source()}, many: true}, values: make(map[K]V, len(keys))}
	b.src.batched = b.src.many != nil
	var wanted []batchKey[K, V]
	reader := readerOf(ctx)
	for _, key := range keys {
		if e := c.Hit(ctx, key); e != nil {
			b.values[key] = e.Value
		} else if r, err := c.refForRead(key); err != nil {
			b.fail(err)
		} else {
			wanted = append(wanted, batchKey[K, V]{r, c.beginInput(reader, r)})
		}
	}
	if len(wanted) > 0 {
		b.tick = c.guard.Tick()
	}
	for len(wanted) > 0 {
		wanted = b.pass(ctx, wanted)
	}
	c.refresh(ctx, b.due, b.src)
	return b.values, errors.Join(b.errs...)
}

// batchRead is one call of GetMany.
type batchRead[K comparable, V any] struct {
	miss[K, V]
	values map[K]V
	errs   []error
	due    []ref[K]
}

type batchKey[K comparable, V any] struct {
	ref[K]
	input input[K, V]
}

// pass tries each key once, and returns those whose fetches could not be shared.
func (b *batchRead[K, V]) pass(ctx context.Context, wanted []batchKey[K, V]) (again []batchKey[K, V]) {
	type waiting struct {
		batchKey[K, V]
		joined[K, V]
	}
	var waits []waiting
	b.begin(ctx)
	defer b.call.End(ctx)
	for _, r := range wanted {
		found := b.fromL1Waiting(ctx, &b.budget, r.ref)
		if ok, refresh := b.ready(found); ok && (!found.stale || !b.inOwnBatch(ctx, r.ref)) {
			b.deliver(r, found, refresh)
		} else if j, err := b.join(ctx, r.ref); err != nil {
			r.input.end(nil)
			b.fail(err)
		} else {
			waits = append(waits, waiting{r, j})
		}
	}
	b.start(ctx)
	for _, w := range waits {
		if found, refresh := b.await(ctx, w.joined); found != nil {
			b.deliver(w.batchKey, found, refresh)
		} else {
			again = append(again, w.batchKey)
		}
	}
	return again
}

func (b *batchRead[K, V]) deliver(r batchKey[K, V], found *result[V], refresh bool) {
	if r.input.end(found); refresh {
		b.due = append(b.due, r.ref)
	}
	if found.batchErr != nil {
		b.fail(found.batchErr)
	}
	switch item, err := b.answer(found); {
	case err == nil:
		b.values[r.key] = item.Value
	case !found.Absent && !errors.Is(err, errNoLoader):
		b.fail(err)
	}
}

func (b *batchRead[K, V]) fail(err error) {
	for _, known := range b.errs {
		if errors.Is(known, err) {
			return
		}
	}
	if len(b.errs) < maxReportedErrors {
		b.errs = append(b.errs, err)
	}
}

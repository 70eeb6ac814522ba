package knell

import (
	"context"
	"errors"
)

// maxReportedErrors bounds the error of a batch in which every key fails.
const maxReportedErrors = 8

// GetMany is [Cache.Get] for several keys. Its L2 reads are pipelined, and
// LoadMany gets all that is missing at once, but for keys that others are loading.
// Keys that the source does not have are left out of the result.
//
// If some keys fail, it returns the values of the others with the error.
func (c *Cache[K, V]) GetMany(ctx context.Context, keys ...K) (map[K]V, error) {
	if c.in.Closed() {
		return nil, ErrClosed
	}
	b := batchRead[K, V]{c: c, src: c.source(), tick: c.guard.Tick(), values: make(map[K]V, len(keys))}
	b.src.batched = b.src.many != nil
	var wanted []ref[K]
	for _, key := range keys {
		if e := c.hit(key); e != nil {
			b.values[key] = e.Value
			continue
		}
		r, err := c.admit(key)
		if err != nil {
			return nil, err
		}
		wanted = append(wanted, r)
	}
	for len(wanted) > 0 {
		wanted = b.pass(ctx, wanted)
	}
	c.refresh(ctx, b.due, b.src)
	return b.values, errors.Join(b.errs...)
}

// batchRead is one call of GetMany.
type batchRead[K comparable, V any] struct {
	c      *Cache[K, V]
	src    source[K, V]
	tick   uint64
	values map[K]V
	errs   []error
	due    []ref[K]
}

// pass tries each key once, and returns those whose flights could not be shared.
func (b *batchRead[K, V]) pass(ctx context.Context, wanted []ref[K]) (again []ref[K]) {
	type waiting struct {
		ref[K]
		f     *flight[K, V]
		leads bool
	}
	c := b.c
	var waits []waiting
	var led []*flight[K, V]
	// One wait for a lapsed lease is enough for each partition.
	renewed := make(map[int]bool)
	for _, r := range wanted {
		found, lapsed := c.lookUp(r)
		if lapsed && !renewed[r.partition] {
			found, renewed[r.partition] = c.resident(ctx, r), true
		}
		if ok, refresh := c.ready(found); ok {
			b.deliver(r, found, refresh)
			continue
		}
		f, leads, err := c.join(ctx, r)
		if err != nil {
			b.fail(err)
			continue
		}
		if waits = append(waits, waiting{r, f, leads}); leads {
			led = append(led, f)
		}
	}
	c.launch(ctx, led, b.src, nil)
	soft := c.softDeadline()
	for _, w := range waits {
		if found := c.await(ctx, w.f, w.leads, b.tick, soft); found != nil {
			b.deliver(w.ref, found, found.stale && w.f.gave(found))
		} else {
			again = append(again, w.ref)
		}
	}
	return again
}

func (b *batchRead[K, V]) deliver(r ref[K], found *result[V], refresh bool) {
	if refresh {
		b.due = append(b.due, r)
	}
	switch item, err := b.c.answer(found); {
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

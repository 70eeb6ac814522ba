package knell

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
	"github.com/knell/knell/negcache"
)

// load makes one call to the source, stores what it may, and lands the flights.
func (c *Cache[K, V]) load(ctx context.Context, batch []cleared[K, V], src source[K, V]) {
	if len(batch) == 0 {
		return
	}
	l := &loading{cache: c, parent: loadingFrom(ctx), keys: make(map[string]*tagSet, len(batch))}
	keys := make([]K, len(batch))
	for i, f := range batch {
		keys[i], l.keys[f.id] = f.key, &tagSet{}
	}
	for _, f := range batch {
		f.basis, f.load = f.ticket.Basis(), l
		f.flight.progress.Store(f.progress)
	}
	c.counts.loads.Add(1)
	values, err := c.supervise(ctx, l, batch, keys, src)

	results := make([]*result[V], len(batch))
	fills := make([]*instance.Call[l2.Filled], len(batch))
	for i, f := range batch {
		value, found := values.of(f.key)
		results[i], fills[i] = c.settle(f, l, value, found, err)
	}
	for i, f := range batch {
		if fills[i] != nil {
			c.filled(ctx, f, results[i], fills[i])
		}
		c.land(f.flight, results[i])
	}
}

// supervise runs the loader on a goroutine of its own, so that one that hangs,
// panics or exits cannot wedge its keys, and keeps the fill locks meanwhile.
func (c *Cache[K, V]) supervise(ctx context.Context, l *loading, batch []cleared[K, V], keys []K, src source[K, V]) (values harvest[K, V], err error) {
	ctx, ended := c.client.telemetry.startLoad(ctx, c.name, len(keys))
	defer func() {
		l.end()
		failed := err != nil && !errors.Is(err, ErrNotFound)
		if failed {
			c.counts.loadErrors.Add(1)
		}
		ended(failed)
	}()
	ctx, cancel := context.WithTimeout(withLoading(ctx, l), c.opts.LoadTimeout)
	defer cancel()

	type loaded struct {
		values harvest[K, V]
		err    error
	}
	done := make(chan loaded, 1)
	started := c.client.spawn(func() {
		var out loaded
		returned := false
		defer func() {
			if !returned {
				out.err = &PanicError{Value: recover(), Stack: debug.Stack()}
			}
			done <- out
		}()
		out.values, out.err = c.call(ctx, l, keys, src)
		returned = true
	})
	if !started {
		return values, ErrClosed
	}
	beat := time.NewTicker(lockBeat)
	defer beat.Stop()
	for {
		select {
		case out := <-done:
			if out.err != nil && c.in.Closed() {
				return values, ErrClosed
			}
			return out.values, out.err
		case <-ctx.Done():
			if c.in.Closed() {
				return values, ErrClosed
			}
			return values, fmt.Errorf("knell: the load took longer than LoadTimeout, %v: %w", c.opts.LoadTimeout, ctx.Err())
		case <-beat.C:
			for _, f := range batch {
				if f.locked && !c.abandonIfOvertaken(f.flight) {
					c.in.Hold(f.name, f.writer, lockTTL)
				}
			}
		}
	}
}

func (c *Cache[K, V]) call(ctx context.Context, l *loading, keys []K, src source[K, V]) (h harvest[K, V], err error) {
	// A nested load runs in its parent's place, which it could wait for for ever.
	if c.loads != nil && !l.parent.includes(c, "") {
		select {
		case c.loads <- struct{}{}:
			defer func() { <-c.loads }()
		case <-ctx.Done():
			return h, fmt.Errorf("knell: no room under MaxLoads within LoadTimeout: %w", ctx.Err())
		}
	}
	if src.one == nil || len(keys) > 1 || src.batched {
		h.many, err = src.many(ctx, keys)
		return h, err
	}
	h.one, err = src.one(ctx, keys[0])
	h.single = true
	return h, err
}

// harvest is what either kind of loader returned.
type harvest[K comparable, V any] struct {
	single bool
	one    V
	many   map[K]V
}

func (h harvest[K, V]) of(key K) (value V, found bool) {
	if h.single {
		return h.one, true
	}
	value, found = h.many[key]
	return value, found
}

// settle turns what the loader said of one key into a result. It starts the fill
// if there is one to make, and otherwise does all that is left to do.
func (c *Cache[K, V]) settle(f cleared[K, V], l *loading, value V, found bool, err error) (*result[V], *instance.Call[l2.Filled]) {
	got := &result[V]{tier: FromLoader, tags: l.tagsOf(f.id), err: err}
	got.Basis, got.Partition, got.Version = f.basis, uint16(f.partition), c.localVersion(f.basis)
	record, keep := c.prepare(f, l, got, value, found)
	switch {
	case keep && f.read != nil && record != nil:
		fill := c.in.Fill(f.name, f.writer, f.claim.Reach(c.guard.Advance(f.ticket, f.name, got.tags).Position), record)
		return got, &fill
	case keep && !c.install(f.ref, got):
		c.counts.refusedFills.Add(1)
	}
	c.unlock(f.flight, f.progress)
	return got, nil
}

// prepare completes a result, and reports whether it is to be cached.
func (c *Cache[K, V]) prepare(f cleared[K, V], l *loading, got *result[V], value V, found bool) (record *l2.Record, keep bool) {
	if class, ok := negcache.ClassOf(got.err); ok {
		// A failure that an invalidation overtook must not undo the reset.
		var entry negcache.Entry
		counted := c.guard.Install(f.partition, f.name, nil, f.basis, func() { entry = c.cooldowns.Fail(f.id, class, got.err) })
		if onEnter := c.opts.Cooldown.OnEnter; counted && onEnter != nil {
			onEnter(f.id, entry)
		}
		return nil, false
	}
	if got.err != nil && !errors.Is(got.err, ErrNotFound) {
		return nil, false
	}
	if err := cmp.Or(l.all.err, l.keys[f.id].err, limits.CheckTags(got.tags)); err != nil {
		got.err = wrap("load", err)
		return nil, false
	}
	c.cooldowns.Forget(f.id)
	if got.Absent = got.err != nil || !found; !got.Absent {
		got.Value = value
	}
	ttl, grace := c.opts.lifetime(l.ttl, got.Absent)
	if l.noStore || (got.Absent && c.opts.NotFoundTTL < 0) {
		got.Deadlines = c.opts.deadlines(c.clock.Now(), 0, true)
		if got.Absent {
			c.store.Remove(f.id) // A stale value must not outlive the news that it is gone.
		}
		return nil, false
	}
	got.Deadlines = c.opts.deadlines(c.clock.Now().Add(ttl), ttl, got.Absent)
	record, err := c.encode(f.ref, got, ttl, grace)
	if err != nil {
		c.uncacheable(err)
	}
	return record, err == nil
}

// filled waits for a fill, and puts the value in L1 if it may.
func (c *Cache[K, V]) filled(ctx context.Context, f cleared[K, V], got *result[V], fill *instance.Call[l2.Filled]) {
	switch filled, err := fill.Wait(ctx); {
	case err != nil:
		// Without Redis, guard 4 and the lease protect L1 by themselves.
		c.unlock(f.flight, f.progress)
	case filled.Status == l2.Stored:
		got.Version, got.Basis = filled.Version, f.ticket.Reach(filled.Position).Basis()
	case filled.Status == l2.Outrun:
		return
	default:
		if got.overtaken = true; filled.Status == l2.Late {
			c.in.Overran(control.Tombstones)
		}
	}
	if got.overtaken || !c.install(f.ref, got) {
		c.counts.refusedFills.Add(1)
	}
}

package engine

import (
	"context"
	"errors"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
	"github.com/knell/knell/negcache"
)

// fill takes a loaded result to L2 and L1.
type fill[K comparable, V any] struct {
	*fetchData[K, V]
	// cached is set if it is to be stored, in L1 alone if there is no record.
	cached bool
	record *l2.Record
	// erases is set for an absence that is not to be cached. It only replaces a stale value.
	erases bool
	// expired is set if Expire alone has overtaken the load. It is then stored as stale, from this ticket.
	expired bool
	since   coherence.Ticket

	call          instance.Call[l2.Filled]
	sent, refused bool
}

func (s *steps[K, V]) Store(ctx context.Context, fetches []*fetch[K, V]) []bool {
	fills, sent := make([]fill[K, V], len(fetches)), make([]*fill[K, V], 0, 1)
	for i, f := range fetches {
		switch fills[i] = s.prepare(f.Data); {
		case !fills[i].cached:
			s.unlock(f.Data)
		case f.Data.read == nil || fills[i].record == nil:
			s.advance(&fills[i])
			s.installLoaded(&fills[i], f.Data.result)
			s.unlock(f.Data)
		default:
			sent = append(sent, &fills[i])
		}
	}
	// Redis cannot tell Expire from Invalidate. The instance can, once it has the event.
	if unexplained := s.send(ctx, sent, s.opts.grace() > 0); len(unexplained) > 0 {
		partitions := unexplained[0].result.Inputs.Partitions()
		for _, f := range unexplained {
			partitions = append(partitions, f.partition)
		}
		s.in.CatchUp(ctx, partitions)
		s.send(ctx, unexplained, false)
	}
	refused := make([]bool, len(fetches))
	for i, f := range fills {
		if f.end(f.result); f.refused {
			s.counts.refusedFills.Add(1)
		}
		refused[i] = f.refused
		s.noteOutcome(&fills[i])
	}
	return refused
}

// prepare completes a result.
func (c *Cache[K, V]) prepare(d *fetchData[K, V]) fill[K, V] {
	f, got, state := fill[K, V]{fetchData: d}, d.result, d.loader.Load()
	if class, ok := negcache.ClassOf(got.err); ok {
		c.coolDown(d, class)
		return f
	}
	if got.batchErr != nil || (got.err != nil && !got.Absent) {
		return f
	}
	tooMany, err := state.checkNames(d.id, got.tags)
	if err != nil {
		got.err, got.Absent = Wrap("load", err), false
		return f
	}
	c.cooldowns.Forget(d.id)
	// Without all of its names, nobody can tell what has overtaken it.
	if got.overtaken = tooMany != nil; got.overtaken {
		c.uncacheable(tooMany)
	}
	now := c.clock.Now()
	ttl, grace := c.opts.lifetime(state.ttl, got.Absent)
	if ttl = max(min(ttl, got.Inputs.Fresh().Sub(now)), 0); ttl+grace == 0 || state.noStore || got.overtaken || (got.Absent && c.opts.NotFoundTTL < 0) {
		if f.erases = got.Absent; f.erases {
			c.store.Remove(d.id) // A stale value must not outlive the news that it is gone.
		}
		if f.erases && d.read != nil && keyspace.WriteIn(d.read.Head.Epoch, d.read.Entry.Version) != 0 {
			f.cached, f.record = true, &l2.Record{Absent: true, Fingerprint: c.fingerprint, Grace: time.Millisecond}
		}
		return f
	}
	got.Deadlines = c.deadlines(now.Add(ttl), ttl, got)
	if f.record, err = c.encode(d.ref, got, ttl, grace); err != nil {
		c.uncacheable(err)
	} else if f.record != nil && c.shared && !got.Inputs.Shareable(len(state.keys)) {
		f.record = nil
		c.warn(c.counts.unshared.Add(1), "a derived value is kept out of L2", errUnshareable)
	}
	f.cached = err == nil
	return f
}

var errUnshareable = errors.New("it has too many inputs, or one from another client")

// deadlines is that of the options, but for an entry that has little time left because
// of its inputs. Refreshing it ahead would find the same ones, again and again.
func (c *Cache[K, V]) deadlines(fresh coherence.Instant, ttl time.Duration, got *result[V]) entries.Deadlines {
	if got.Inputs != nil && ttl < c.opts.RefreshAhead/2 {
		ttl = 0
	}
	return c.opts.deadlines(fresh, ttl, got.Absent)
}

func (c *Cache[K, V]) coolDown(d *fetchData[K, V], class negcache.Class) {
	// A failure that an invalidation overtook must not undo the reset.
	var entry negcache.Entry
	d.result.Absent = false
	counted := c.guard.Install(d.partition, d.name, nil, d.ticket.Basis(), func() { entry = c.cooldowns.Fail(d.id, class, d.result.err) })
	if onEnter := c.opts.Cooldown.OnEnter; counted && onEnter != nil {
		onEnter(d.id, entry)
	}
}

// advance moves a fill past the events that the instance knows to leave it alive.
func (c *Cache[K, V]) advance(f *fill[K, V]) {
	if c.opts.grace() > 0 {
		f.since, f.expired = c.guard.AdvanceStale(f.ticket, f.name, f.result.tags)
	}
	if !f.expired {
		f.since = c.guard.Advance(f.ticket, f.name, f.result.tags)
		return
	}
	if f.record == nil {
		return
	}
	if f.record.TTL = 0; f.record.Absent { // An absence is never served stale.
		f.erases, f.record.Grace = true, time.Millisecond
		c.store.Remove(f.id)
	}
}

// send runs fills, and puts in L1 what it may. With mayRetry, it returns those that
// Redis refused for an event that the instance has yet to apply.
func (c *Cache[K, V]) send(ctx context.Context, fills []*fill[K, V], mayRetry bool) (again []*fill[K, V]) {
	pinned, pinErr := c.pin(ctx, fills)
	for _, f := range fills {
		c.advance(f)
		if f.sent = c.addInputs(f, pinned); f.sent {
			f.call = c.in.Fill(f.name, f.writer, f.claim.Reach(f.since.Position), f.record)
		} else {
			c.unlock(f.fetchData)
		}
	}
	for _, f := range fills {
		got, filled, err := f.result, l2.Filled{Status: pinned.Status}, pinErr
		if f.sent {
			filled, err = f.call.Wait(ctx)
		} else if filled.Status == l2.Stored {
			filled.Status = l2.Refused
		}
		switch {
		case err != nil && got.overtaken:
			f.refused = true
		case err != nil:
			// Without Redis, guard 4 and the lease protect L1 by themselves.
			c.unlock(f.fetchData)
			c.installLoaded(f, got)
		case filled.Status == l2.Stored && !f.erases:
			if got.Version, f.since = filled.Version, f.since.AdvanceTo(filled.Position); !f.expired {
				got.Basis = f.since.Basis()
			}
			c.installLoaded(f, got)
		case filled.Status == l2.Stored || filled.Status == l2.Outrun:
		case filled.Status == l2.Refused && mayRetry && c.verdictOn(f.ref, got) != coherence.Dead:
			got.overtaken, again = true, append(again, f)
		default:
			if got.overtaken, f.refused = true, true; filled.Status == l2.Late {
				c.in.Overran(control.Tombstones)
			}
		}
	}
	return again
}

// pin is for the fills of one load, which share their inputs.
func (c *Cache[K, V]) pin(ctx context.Context, fills []*fill[K, V]) (instance.Pinned, error) {
	var inputs *derived.Set
	var longest time.Duration
	for _, f := range fills {
		if !f.erases {
			inputs, longest = f.result.Inputs, max(longest, f.record.TTL+f.record.Grace)
		}
	}
	return c.in.Pin(ctx, inputs, longest)
}

// addInputs completes a fill's record, and reports whether it may be sent.
func (c *Cache[K, V]) addInputs(f *fill[K, V], pinned instance.Pinned) bool {
	if f.erases || f.result.Inputs == nil {
		return true
	}
	if pinned.Expired {
		f.record.TTL = 0
	}
	d := keyspace.Derivation{Inputs: pinned.Inputs, Follows: pinned.Follows}
	if fresh := f.result.Inputs.Fresh(); fresh != coherence.Forever {
		d.Fresh = c.in.RedisTime(f.partition, fresh)
	}
	*f.record = private.With(*f.record, d)
	return pinned.Status == l2.Stored && f.record.TTL+f.record.Grace > 0
}

// installLoaded puts a loaded value in L1. Its callers judge it by its own basis, so a stale one is a copy.
func (c *Cache[K, V]) installLoaded(f *fill[K, V], got *result[V]) {
	if f.erases {
		return
	}
	if f.expired {
		if newer := c.fromL1(f.ref); newer != nil && !newer.stale {
			return
		}
		got = new(*got)
		got.Basis, got.Deadlines = f.since.Basis(), c.opts.deadlines(c.clock.Now(), 0, false)
	}
	f.refused = !c.install(f.ref, got)
}

package sim

import (
	"context"
	"errors"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

func (in *instance) invalidate(c coherence.Change) control.Done {
	began := in.sim.now
	done := in.call(func(id control.CallID) control.Input { return control.Invalidate{ID: id, Change: c} })
	in.sim.judgeInvalidation(in, began)
	return done
}

// set is Set or, with expect, CompareAndSet. A caller whose comparison fails
// invalidates instead, since it has written the source.
func (in *instance) set(k *key, expect *coherence.Version) control.Done {
	s, v, change := in.sim, &value{version: k.version, made: in.sim.now, fresh: in.sim.now + k.ttl}, coherence.Change{Keys: []string{k.name}}
	ticket, began := in.guard.Begin(k.partition), in.now()
	got := in.newResult(k, v, fromSource, began.Add(k.ttl))
	s.sleep(s.scale(time.Microsecond, 400*ms)) // It encodes the value.

	event := in.cfg.Event(change, control.Origin{})
	w, by := l2.Write{Key: k.name}, &keyspace.Writer{Payload: event.Payload(), Tags: k.Tags}
	if k.shared {
		w.Record = s.record(k, v, k.ttl)
	}
	if expect != nil {
		r, err := in.readL2(k)
		if err != nil || r.awaitsCommit || !matches(in.decode(k, r), *expect) {
			return in.invalidate(change)
		}
		w.Seen, by.Named = &r.Reading, *expect != coherence.Version{}
	}
	by.Since = in.guard.Advance(ticket, k.name, k.Tags).Position
	by.Elapsed = func() time.Duration { return in.now().Sub(began) }
	s.current.setting = v.version
	c, err := guarded(in, k.partition, func(ctx context.Context) (keyspace.Commit, error) {
		by.Known = in.machine.Known(k.partition)
		c, err := in.store.Set(ctx, private.With(w, by))
		return private.Of(c), err
	})
	if err != nil || c.Status != keyspace.Committed {
		return in.invalidate(change)
	}
	if expect == nil && c.Overtaken {
		s.judgeOvertaken(in, k, v)
	}
	done := in.call(func(id control.CallID) control.Input {
		return control.Wrote{ID: id, Change: change, Payload: by.Payload, Commit: c}
	})
	if ticket, ok := ticket.At(c.Position); ok && !c.Overtaken && !done.Queued && !errors.Is(done.Err, control.ErrUnavailable) {
		if got.Basis, got.Version = ticket.Basis(), c.Version; !k.shared || c.Version.Write != 0 {
			in.install(k, got)
		}
	}
	return done
}

func matches(found *result, expect coherence.Version) bool {
	if found == nil {
		return expect == coherence.Version{}
	}
	return found.Version == expect
}

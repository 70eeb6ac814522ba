package redisio

import (
	"context"
	"slices"
	"time"

	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/l2"
)

// maxSharedNames keeps a large commit from holding up other partitions' under one timeout.
const maxSharedNames = 256

// Trip is some calls of one kind that go to one server together.
type Trip []control.RedisCall

// shared is what the calls of a trip have in common. A call with no server goes alone.
type shared struct {
	server  string
	commits bool
}

func sharedBy(call control.RedisCall, server func(partition int) string) shared {
	switch c := call.(type) {
	case control.ConfirmHead:
		return shared{server(c.Partition), false}
	case control.Commit:
		if len(c.Invalidations) == 1 && c.Invalidations[0].Len() <= maxSharedNames {
			return shared{server(c.Known.Partition), true}
		}
	}
	return shared{}
}

// Group makes trips of calls that are due at once. server is as [l2.Store.Server].
func Group(calls []control.RedisCall, server func(partition int) string) (trips []Trip) {
	var room [4]shared
	kinds := room[:0]
	for _, call := range calls {
		kind := sharedBy(call, server)
		if i := slices.Index(kinds, kind); i >= 0 && kind.server != "" {
			trips[i] = append(trips[i], call)
		} else {
			trips, kinds = append(trips, Trip{call}), append(kinds, kind)
		}
	}
	return trips
}

// Perform makes the calls, and returns the input that answers each.
func (t Trip) Perform(ctx context.Context, store *l2.Store) []control.Input {
	switch _, confirms := t[0].(control.ConfirmHead); {
	case confirms:
		return t.confirm(ctx, store)
	case len(t) > 1:
		return t.commit(ctx, store)
	}
	return []control.Input{Perform(ctx, store, t[0])}
}

// Failed returns the inputs that answer the calls with nothing but an error.
func (t Trip) Failed(err error) []control.Input {
	replies := make([]control.Input, len(t))
	for i, call := range t {
		replies[i] = Failed(call, err)
	}
	return replies
}

// Timeout returns the trip's own, or else usual.
func (t Trip) Timeout(usual time.Duration) time.Duration {
	switch c := t[0].(type) {
	case control.ReadHead:
		return c.Timeout
	case control.ConfirmHead:
		return c.Timeout
	}
	return usual
}

func (t Trip) confirm(ctx context.Context, store *l2.Store) []control.Input {
	heads, replies := make([]l2.Head, len(t)), make([]control.Input, len(t))
	for i, call := range t {
		heads[i] = call.(control.ConfirmHead).Head
	}
	results, err := store.Confirm(ctx, heads)
	if err != nil {
		return t.Failed(err)
	}
	for i, renewed := range results {
		if replies[i] = (control.HeadRead{Partition: heads[i].Partition, Renewed: renewed}); !renewed.Idle {
			replies[i] = control.HeadChanged{Partition: heads[i].Partition}
		}
	}
	return replies
}

func (t Trip) commit(ctx context.Context, store *l2.Store) []control.Input {
	calls, scripts := make([]l2.Call[l2.Commit], len(t)), make([]l2.Invocation, len(t))
	for i, call := range t {
		c := call.(control.Commit)
		calls[i] = store.Invalidation(c.Known, c.Invalidations[0])
		scripts[i] = calls[i].Invocation
	}
	results, err := store.Send(ctx, scripts)
	if err != nil {
		return t.Failed(err)
	}
	replies := make([]control.Input, len(t))
	for i, call := range t {
		c := call.(control.Commit)
		if commit, err := calls[i].Result(results[i]); err != nil {
			replies[i] = Failed(c, err)
		} else {
			replies[i] = control.Committed{Partition: c.Known.Partition, Lane: c.Lane, Commits: []l2.Commit{commit}}
		}
	}
	return replies
}

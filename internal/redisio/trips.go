package redisio

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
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

// Group makes trips of calls that are due at once. server is as [keyspace.Space.Server].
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
		return t.confirm(ctx, private.Of(store).Space)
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

func (t Trip) confirm(ctx context.Context, space *keyspace.Space) []control.Input {
	heads, replies := make([]keyspace.Head, len(t)), make([]control.Input, len(t))
	for i, call := range t {
		heads[i] = call.(control.ConfirmHead).Head
	}
	results, err := space.Confirm(ctx, heads)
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
	var calls []keyspace.Call[keyspace.Commit]
	var scripts []keyspace.Invocation
	for _, call := range t {
		c := call.(control.Commit)
		for _, inv := range c.Invalidations {
			prepared := private.Of(store).Commit(c.Known, inv)
			calls, scripts = append(calls, prepared), append(scripts, prepared.Invocation)
		}
	}
	results, err := private.Of(store).Space.Send(ctx, scripts)
	alone := len(t) > 1 && errors.Is(err, keyspace.ErrHungUp)
	if err != nil && !alone {
		return t.Failed(err)
	}
	replies := make([]control.Input, len(t))
	for i, call := range t {
		if alone { // The server may mind only one of them.
			replies[i] = Perform(ctx, store, call)
			continue
		}
		c := call.(control.Commit)
		n := len(c.Invalidations)
		replies[i], calls, results = committed(c, calls[:n], results[:n]), calls[n:], results[n:]
	}
	return replies
}

func committed(c control.Commit, calls []keyspace.Call[keyspace.Commit], results []keyspace.Reply) control.Input {
	commits := make([]keyspace.Commit, len(calls))
	for i, call := range calls {
		commit, err := call.Result(results[i])
		if err != nil {
			return Failed(c, err)
		}
		commits[i] = commit
	}
	return control.Committed{Partition: c.Known.Partition, Purpose: c.Purpose, Commits: commits}
}

// Package redisio makes the control plane's calls to Redis. The driver and the
// simulator share it.
package redisio

import (
	"context"
	"fmt"

	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

// NewStore returns an instance's store. Unlike [l2.Open] it asks Redis nothing, and
// leaves the arguments' checks and new epochs to the instance.
func NewStore(space *keyspace.Space) *l2.Store {
	store := new(l2.Store)
	private.In(store).Space = space
	return store
}

// Perform makes a call, and returns the input that answers it.
func Perform(ctx context.Context, store *l2.Store, call control.RedisCall) control.Input {
	var err error
	space := private.Of(store).Space
	switch c := call.(type) {
	case control.ReadHead:
		renewed, err := space.Renew(ctx, c.Renewal)
		return control.HeadRead{Partition: c.Partition, Renewed: renewed, Err: err}
	case control.ConfirmHead:
		return Trip{c}.confirm(ctx, space)[0]
	case control.ReadLog:
		entries, err := store.Log(ctx, c.Partition, c.First, c.Last)
		return control.LogRead{Partition: c.Partition, Purpose: c.Purpose, Entries: entries, Err: err}
	case control.Commit:
		return Trip{c}.commit(ctx, store)[0]
	case control.AwaitReplicas:
		var got int
		if got, err = space.Replicated(ctx, c.Partition, c.Want, c.For); err == nil && got < c.Want {
			err = fmt.Errorf("%d of %d confirmed", got, c.Want)
		}
	case control.ReadProof:
		proof, err := space.ReadProof(ctx, c.Source)
		return control.ProofRead{Source: c.Source, Proof: proof, Err: err}
	case control.WriteProof:
		err = space.WriteProof(ctx, c.Source, c.Proof)
	case control.FinishOps:
		err = space.Finish(ctx, c.Ops...)
	case control.Deregister:
		err = space.Deregister(ctx, c.Partition, c.Instance, c.Complete)
	}
	return Failed(call, err)
}

// Failed returns the input that answers a call with nothing but an error.
func Failed(call control.RedisCall, err error) control.Input {
	switch c := call.(type) {
	case control.ReadHead:
		return control.HeadRead{Partition: c.Partition, Err: err}
	case control.ConfirmHead:
		return control.HeadRead{Partition: c.Partition, Err: err}
	case control.ReadLog:
		return control.LogRead{Partition: c.Partition, Purpose: c.Purpose, Err: err}
	case control.Commit:
		return control.Committed{Partition: c.Known.Partition, Purpose: c.Purpose, Err: err}
	case control.AwaitReplicas:
		return control.Replicated{Partition: c.Partition, Err: err}
	case control.ReadProof:
		return control.ProofRead{Source: c.Source, Err: err}
	case control.WriteProof:
		return control.ProofWritten{Source: c.Source}
	case control.FinishOps:
		return control.OpsFinished{}
	case control.Deregister:
		return control.Deregistered{}
	}
	panic(fmt.Sprintf("no answer for %T", call))
}

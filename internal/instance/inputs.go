package instance

import (
	"context"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/l2"
)

// namesPerWeight makes a batch of scripts or checks hold some thousands of names.
const namesPerWeight = 32

// inputsCheck is the read of a derived entry's inputs in one partition.
type inputsCheck struct {
	p       *partition
	ticket  coherence.Ticket
	pending control.PendingNames
	// call is nil if the partition cannot be read.
	call *batch.Call[keyspace.Inputs, outcome[keyspace.Checked]]
}

// checkInputs judges reads that are Unchecked, all in one round trip. One stays so
// if none of its inputs is known to be dead, and some cannot be trusted.
func (in *Instance) checkInputs(ctx context.Context, reads []*Read) {
	checks, trusted := make([][]inputsCheck, len(reads)), make(map[int]bool)
	budget := new(WaitBudget)
	for i, r := range reads {
		if !in.followInputs(ctx, budget, r) {
			checks[i] = []inputsCheck{{}}
			continue
		}
		for _, inputs := range r.Derivation().Inputs {
			var c inputsCheck
			if inputs.Partition < len(in.parts) {
				c.p = in.parts[inputs.Partition]
				if _, asked := trusted[c.p.index]; !asked {
					trusted[c.p.index] = in.trustL2(ctx, budget, c.p) == nil
				}
			}
			if trusted[inputs.Partition] {
				c.ticket, c.pending = c.p.begin()
				c.call = c.p.checks.SubmitWeighing(inputs, 1+inputs.Names().Len()/namesPerWeight)
			}
			checks[i] = append(checks[i], c)
		}
	}
	for i, r := range reads {
		in.awaitChecks(ctx, r, checks[i])
	}
}

// followInputs reports whether the bounds of an entry's inputs hold. This instance
// may have none of their caches.
func (in *Instance) followInputs(ctx context.Context, budget *WaitBudget, r *Read) bool {
	for _, f := range r.Derivation().Follows {
		bound, err := in.Follow(f.Source, f.MaxLag)
		if err != nil || !in.AwaitBound(ctx, budget, bound) {
			return false
		}
		r.inputBounds = append(r.inputBounds, bound)
	}
	return true
}

func (in *Instance) awaitChecks(ctx context.Context, r *Read, checks []inputsCheck) {
	var results []keyspace.Checked
	for i, c := range checks {
		if c.call == nil {
			continue
		}
		checked, err := flatten(c.call.Wait(ctx))
		if err != nil {
			_ = c.p.noteFailure(ctx, err) // The entry is a miss.
			continue
		}
		if checked.Verdict == coherence.Dead {
			r.Input = derived.Judge(&r.Reading, checked)
			return
		}
		ticket, sameEpoch := c.ticket.At(checked.Head.Position)
		if !sameEpoch || c.p.inputsAwaitCommit(c.pending, r.Derivation().Inputs[i], checked.Head) {
			continue
		}
		if checked.Verdict == coherence.Expired {
			checked.ExpiredAt = in.RedisTime(r.Head.Partition, in.Deadline(c.p.index, checked.ExpiredAt))
		}
		results, r.inputBases = append(results, checked), append(r.inputBases, ticket.Basis())
	}
	if len(results) == len(checks) {
		r.Input = derived.Judge(&r.Reading, results...)
	}
}

func (p *partition) inputsAwaitCommit(pending control.PendingNames, inputs keyspace.Inputs, head keyspace.Head) bool {
	if pending.Empty() {
		return false
	}
	p.in.mu.RLock()
	defer p.in.mu.RUnlock()
	return pending.AffectsAny(inputs.Names(), head.Requests)
}

// InputsOf returns what a live entry depends on, or nil.
func (in *Instance) InputsOf(r *Read) *derived.Set {
	fresh := coherence.Forever
	if r.Derivation().Fresh != 0 {
		fresh = in.Deadline(r.Head.Partition, r.Derivation().Fresh)
	}
	return in.Inputs.Restore(r.Derivation().Inputs, r.inputBases, fresh, r.inputBounds...)
}

// Pinned is the result of [Instance.Pin].
type Pinned struct {
	Status l2.FillStatus
	// These are set if the status is Stored. Inputs and Follows go in the entry's record.
	Inputs  []keyspace.Inputs
	Follows []keyspace.Follow
	Expired bool
}

// Pin makes L2 follow a set of inputs for an entry that is about to be stored, and
// that lives for ttl. A nil set needs no call.
func (in *Instance) Pin(ctx context.Context, set *derived.Set, ttl time.Duration) (Pinned, error) {
	if set == nil {
		return Pinned{Status: l2.Stored}, nil
	}
	claims, verdict := set.Claims()
	if verdict == coherence.Dead {
		return Pinned{Status: l2.Refused}, nil
	}
	calls := make([]Call[keyspace.Pinned], len(claims))
	for i, c := range claims {
		names := 0
		for _, claim := range c {
			names += claim.Names().Len()
		}
		calls[i] = submit(in.parts[c[0].Partition], in.space.Pin(c, ttl+in.opts.Timeout), 1+names/namesPerWeight)
	}
	out := Pinned{Status: l2.Stored, Expired: verdict == coherence.Expired}
	for _, b := range set.Bounds() {
		out.Follows = append(out.Follows, keyspace.Follow{Source: b.Name, MaxLag: b.MaxLag})
	}
	for _, call := range calls {
		pinned, err := call.Wait(ctx)
		if status := l2.FillStatus(pinned.Status); err != nil || status != l2.Stored {
			return Pinned{Status: status}, err
		}
		out.Inputs = append(out.Inputs, pinned.Inputs)
	}
	return out, nil
}

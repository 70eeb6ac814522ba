package instance

import (
	"context"
	"errors"

	"github.com/knell/knell/coherence"
)

var errNoBus = errors.New("not configured")

// owing is a debt of the instance's own, and the partition that it is owed to.
type owing struct {
	p    *partition
	debt coherence.Debt
}

// queue hands debts to the stream as requests.
func (in *Instance) queue(ctx context.Context, owed []owing) error {
	if in.bus == nil {
		return errNoBus
	}
	if err := errors.Join(ctx.Err(), load(&in.stream.down)); err != nil {
		return err
	}
	return in.handOver(ctx, owed)
}

func (in *Instance) handOver(ctx context.Context, owed []owing) error {
	debts := make([]coherence.Debt, len(owed))
	byPartition := make(map[int][]coherence.Debt)
	for i, o := range owed {
		debts[i] = o.debt
		byPartition[o.p.index] = append(byPartition[o.p.index], o.debt)
	}
	for _, c := range coherence.Changes(debts) {
		if _, err := in.requests.SubmitWeighing(c, max(c.Len(), 1)).Wait(ctx); err != nil {
			return err
		}
	}
	for partition, debts := range byPartition {
		in.Tracker.Paid(partition, debts...)
	}
	return nil
}

// queueUnsent hands over the debts of partitions that are out of reach.
func (in *Instance) queueUnsent(ctx context.Context) error {
	var owed []owing
	for _, p := range in.parts {
		if p.failure() != nil {
			for _, d := range in.Tracker.Unsent(p.index) {
				owed = append(owed, owing{p, d})
			}
		}
	}
	return in.handOver(ctx, owed)
}

func (in *Instance) sendRequests(ctx context.Context, changes []coherence.Change) ([]struct{}, error) {
	for _, c := range coherence.Pack(changes...) {
		end := in.stream.end()
		seq, err := in.bus.Queue(ctx, c)
		if err != nil {
			return nil, err
		}
		if seq <= end.Seq {
			in.stream.cycle.kick()
			return nil, errors.New("the stream is not the one that the instance follows")
		}
		// L2 must stay distrusted between paying the debt and hearing the request.
		in.Tracker.Requested(seq, c, in.Clock.Now())
	}
	return make([]struct{}, len(changes)), nil
}

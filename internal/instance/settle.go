package instance

import (
	"context"
	"fmt"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/l2"
)

// settle commits the debts that are due.
func (p *partition) settle(ctx context.Context, tick uint64, head l2.Head, urgent bool) error {
	in := p.in
	commit := func(j job) (receipt, error) {
		return batch.Do(ctx, in.opts.Timeout, func(ctx context.Context) (receipt, error) { return p.commit(ctx, j) })
	}
	for done := head.Requests; ; {
		due := in.Tracker.Due(p.index, tick, done, urgent, in.Clock.Now())
		p.unsettled.Store(due.Holding || in.stream.unfollowed(p.index))
		for i, debts := range [][]coherence.Debt{due.Own, due.Strays} {
			for _, c := range coherence.Changes(debts) {
				if _, err := commit(job{Change: c, relayed: i == 1}); err != nil {
					return err
				}
			}
			in.Tracker.Paid(p.index, debts...)
		}

		changes := coherence.Changes(due.Requests)
		var last receipt
		for i, c := range changes {
			j := job{Change: c, firstRequest: due.First, through: coherence.Progress{Stream: due.Through.Stream}}
			if i == len(changes)-1 {
				j.through = due.Through
			}
			var err error
			if last, err = commit(j); err != nil {
				return fmt.Errorf("commit requests: %w", err)
			}
			if last.status == l2.Skipped {
				break
			}
		}
		if len(changes) == 0 {
			return nil
		}
		if last.status != l2.Skipped {
			in.counts.requestsCommitted.Add(int64(len(due.Requests)))
		}
		// Only catching up to a head may lift a hole.
		if done = last.head.Requests; last.head.Epoch != head.Epoch || in.Tracker.View().Suspended(p.index) {
			p.unsettled.Store(true)
			p.cycle.kick()
			return nil
		}
		// A committer that was first may have taken only some of them.
		if !in.stream.committed(p.index, done) || last.status != l2.Skipped {
			return nil
		}
	}
}

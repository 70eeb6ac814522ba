package control

import (
	"errors"
	"log/slog"

	"github.com/knell/knell/internal/keyspace"
)

// A server may never take some invalidation, for its names or its size. That must
// neither lose it nor hold up those behind it, so the partition is cleared in its
// place. A clear names nothing: if it fails too, Redis is down.

// maxUnanswered is how often debts may fail without a reply, with a good head read
// before each try. A proxy may simply hang up on what it does not like.
const maxUnanswered = 3

// retryRejected sends commits that Redis has rejected once more, since a proxy
// reports a passing fault in the same way, and then as clears. It reports whether
// it did. rejections counts the tries.
func (m *Machine) retryRejected(p *partition, in Committed, sent []pendingCommit, rejections *int) bool {
	again := refused(in.Err) || (*rejections == 0 && errors.Is(in.Err, keyspace.ErrHungUp))
	if !again || *rejections == 2 || p.down != nil || m.stage >= leaving {
		*rejections = 0
		return false
	}
	if *rejections++; *rejections == 2 {
		m.clearInstead(p, in.Lane, sent, in.Err)
	}
	m.commit(p, in.Lane, sent)
	return true
}

// refused leaves out a hang-up, which a poor link causes too. That is worth one more try, but no clear yet.
func refused(err error) bool { return keyspace.Rejected(err) && !errors.Is(err, keyspace.ErrHungUp) }

// noteOutcome counts the repayments in a row that got no verdict from Redis.
func (r *repay) noteOutcome(err error) {
	// After a clear has failed as well, the names get their chances again.
	if err == nil || r.mustClear() || refused(err) || errors.Is(err, keyspace.ErrNoRoom) {
		r.unanswered = 0
	} else {
		r.unanswered, r.failure = r.unanswered+1, err
	}
}

func (r *repay) mustClear() bool { return r.unanswered >= maxUnanswered }

// clearInstead makes each commit a clear, and keeps its conditions.
func (m *Machine) clearInstead(p *partition, lane Lane, commits []pendingCommit, cause error) {
	for i := range commits {
		c := &commits[i]
		if c.Change, c.Payload = everything, m.prepare(everything, c.relayed).Payload; lane == ForWrites {
			e := m.cfg.Event(everything, Origin{})
			c.Payload = e.Payload()
		}
	}
	if m.clears++; m.clears&(m.clears-1) == 0 {
		m.warn("Redis does not take an invalidation, so the partition is cleared instead",
			slog.Int("partition", p.index), slog.Int64("count", m.clears), slog.Any("error", cause))
	}
}

package control

import (
	"errors"
	"log/slog"

	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
)

// A server may never take some invalidation, for its names or its size. That must
// neither lose it nor hold up those behind it, so the partition is cleared in its
// place. A clear names nothing: if it fails too, Redis is down.

// maxUnanswered is how often a drain may fail without a reply, with a good head read
// before each try. A proxy may simply hang up on what it does not like.
const maxUnanswered = 3

// retryRejected sends commits that Redis has rejected once more, since a proxy
// reports a passing fault in the same way, and then as clears. It reports whether
// it did. rejections counts the tries.
func (m *Machine) retryRejected(p *partition, in Committed, sent []preparedCommit, rejections *int) bool {
	again := rejectedWithReply(in.Err) || (*rejections == 0 && errors.Is(in.Err, keyspace.ErrHungUp))
	if !again || *rejections == 2 || p.down != nil || m.stage >= leaving {
		*rejections = 0
		return false
	}
	if *rejections++; *rejections == 2 {
		m.clearInstead(p, in.Purpose, sent, in.Err)
	}
	m.commit(p, in.Purpose, sent)
	return true
}

// rejectedWithReply leaves out a hang-up, which a poor link causes too. That is worth one more try, but no clear yet.
func rejectedWithReply(err error) bool {
	return keyspace.Rejected(err) && !errors.Is(err, keyspace.ErrHungUp)
}

// noteOutcome counts the drain's calls in a row that got no verdict from Redis.
func (d *drain) noteOutcome(err error) {
	// After a clear has failed as well, the names get their chances again.
	if err == nil || d.mustClear() || rejectedWithReply(err) || errors.Is(err, keyspace.ErrNoRoom) {
		d.unanswered = 0
	} else {
		d.unanswered, d.failure = d.unanswered+1, err
	}
}

func (d *drain) mustClear() bool { return d.unanswered >= maxUnanswered }

// clearInstead makes each commit a clear, and keeps its conditions.
func (m *Machine) clearInstead(p *partition, purpose Purpose, commits []preparedCommit, cause error) {
	for i := range commits {
		c := &commits[i]
		if c.Change, c.Payload = everything, m.prepare(everything, c.relayed).Payload; purpose == ForWrites {
			e := m.cfg.Event(everything, Origin{})
			c.Payload = e.Payload()
		}
	}
	if m.clears++; limits.WorthLogging(m.clears) {
		m.warn("Redis does not take an invalidation, so the partition is cleared instead",
			slog.Int("partition", p.index), slog.Int64("count", m.clears), slog.Any("error", cause))
	}
}

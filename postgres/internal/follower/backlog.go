package follower

import (
	"errors"
	"sync"
	"time"

	"github.com/knell/knell/postgres/internal/decode"
)

// commit is a transaction that waits to be invalidated, or several collapsed into one.
type commit struct {
	*decode.Transaction
	arrived time.Time
	// hidden are the transactions that it waits for, and no snapshot has yet shown as ended.
	hidden []uint32
	// beat is set if it is, or holds, one of this session's heartbeats.
	beat *beat
}

func (c *commit) weight() int { return 1 + c.Names() }

// backlog is a queue in the log's order. Over its limit it collapses into one clear,
// so that reading never has to wait.
type backlog struct {
	commits       []*commit
	weight, limit int
}

const maxHidden = 1 << 20

func (b *backlog) add(c *commit) error {
	b.commits, b.weight = append(b.commits, c), b.weight+c.weight()
	if b.weight <= b.limit {
		return nil
	}
	collapsed := &commit{Transaction: &decode.Transaction{Commit: c.Commit, End: c.End}, arrived: c.arrived}
	for _, c := range b.commits {
		collapsed.AddClear(c.Clear, c.Causes...)
		if len(c.Changes) > 0 {
			collapsed.AddClear(c.Cover, decode.Backlog)
		}
		if collapsed.hidden = append(collapsed.hidden, c.hidden...); c.beat != nil {
			collapsed.beat = c.beat
		}
	}
	b.commits, b.weight = []*commit{collapsed}, 1
	if len(collapsed.hidden) > maxHidden {
		return errors.New("too many commits wait to be shown as visible")
	}
	return nil
}

// take removes the first n commits.
func (b *backlog) take(n int) []*commit {
	taken := append([]*commit(nil), b.commits[:n]...)
	for _, c := range taken {
		b.weight -= c.weight()
	}
	clear(b.commits[:n])
	b.commits = b.commits[n:]
	return taken
}

// inbox passes commits from reading to delivery.
type inbox struct {
	mu sync.Mutex
	backlog
	// filled is sent for every commit, and urgent for a heartbeat.
	filled, urgent signal
}

func (in *inbox) put(c *commit) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.filled.send()
	if c.beat != nil {
		in.urgent.send()
	}
	return in.add(c)
}

func (in *inbox) drain() []*commit {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.take(len(in.commits))
}

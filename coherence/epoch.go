package coherence

import (
	"slices"
	"time"
)

// RetiredFor is how long a server that still shows a retired epoch is shunned.
// After that it is taken to be the primary again, and gets a new epoch.
const RetiredFor = time.Minute

const maxRetired = 16

type retirement struct {
	epoch Epoch
	at    Instant
}

// Adopt makes the epoch of a head the partition's own, and reports whether it
// changed, which drops the partition's L1. Only the partition's serialized head
// reads may call it: epochs have no order, so a late reply could bring back an
// old one.
//
// moved says that the head may be on another server than the last one was. The
// new epoch may then have begun while the old one still took writes, and what
// the instance has consumed of the stream counts only as far as done.
func (t *Tracker) Adopt(head Position, done Progress, moved bool, now Instant) (changed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &t.parts[head.Partition]
	if head.Epoch == p.epoch {
		return false
	}
	p.retire(p.epoch, now)
	p.epoch, p.base, p.applied, p.gap = head.Epoch, p.base+p.applied.Highest(), Run{}, 0
	t.strike(head.Partition, Change{All: true}, now)
	t.skip(head.Partition, head.Seq, now)
	// The new epoch's own events are in its head already.
	p.ledger.queued.remove(func(d Debt) bool { return d.kind == stray && d.epoch == head.Epoch })
	if moved {
		last := max(t.stream.highest, t.through.Load(), p.ledger.committed)
		if p.ledger.committed = 0; done.Stream == t.stream.id {
			p.ledger.committed = done.Seq
		}
		t.doubt(&p.ledger, p.ledger.committed+1, last)
	}
	p.readAt = 0
	t.publish()
	return true
}

// Retire notes that an epoch has been replaced. If it is the current one, the
// lease ends, and Retire reports that the head should be read.
func (t *Tracker) Retire(partition int, e Epoch, now Instant) (current bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &t.parts[partition]
	p.retire(e, now)
	if e == 0 || e != p.epoch {
		return false
	}
	p.readAt = 0
	t.publish()
	return true
}

// Retired returns when the instance learned that an epoch was replaced, or zero.
func (t *Tracker) Retired(partition int, e Epoch) Instant {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.parts[partition].retiredAt(e)
}

func (p *partition) retire(e Epoch, now Instant) {
	if e == 0 || p.retiredAt(e) != 0 {
		return
	}
	if len(p.retired) == maxRetired {
		p.retired = slices.Delete(p.retired, 0, 1)
	}
	p.retired = append(p.retired, retirement{e, now})
}

func (p *partition) retiredAt(e Epoch) Instant {
	for _, r := range p.retired {
		if r.epoch == e {
			return r.at
		}
	}
	return 0
}

package bus

import (
	"fmt"
	"time"

	"github.com/knell/knell/coherence"
)

const (
	// gapWait is how long an event may come after a later one. Senders race to the
	// stream, and other instances republish what one of them failed to.
	gapWait = 3 * time.Second
	// maxEarly is gapWait at 20,000 events a second.
	maxEarly = 60_000
)

// gaps finds the events that Redis has committed and the stream lacks.
type gaps struct {
	partitions map[int]*progress
	// waiting holds the partitions that have a gap, and since when.
	waiting map[int]time.Time
	// early counts the events after gaps, in all partitions.
	early int
}

type progress struct {
	epoch coherence.Epoch
	// through is the last of the unbroken run of events, and early holds later ones.
	through uint64
	early   map[uint64]bool
}

// add notes an event, and returns an error if it shows that others are lost.
func (g *gaps) add(e *Event, now time.Time) error {
	if e.Partition >= coherence.MaxPartitions {
		return fmt.Errorf("event: no partition %d", e.Partition)
	}
	p := g.partitions[e.Partition]
	if p == nil || p.epoch != e.Epoch {
		if g.restart(e.Position); p != nil || e.Retired != 0 {
			return fmt.Errorf("partition %d has a new epoch: Redis has restarted, failed over or lost data", e.Partition)
		}
		return nil
	}
	if e.Seq <= p.through || p.early[e.Seq] {
		return nil
	}
	p.early[e.Seq] = true
	for g.early++; p.early[p.through+1]; g.early-- {
		p.through++
		delete(p.early, p.through)
		delete(g.waiting, e.Partition)
	}
	if _, ok := g.waiting[e.Partition]; !ok && len(p.early) > 0 {
		g.waiting[e.Partition] = now
	}
	return nil
}

// overdue gives up on the gaps that have lasted too long, and returns an error if there were any.
func (g *gaps) overdue(now time.Time) (err error) {
	for partition, since := range g.waiting {
		if now.Sub(since) < gapWait && g.early <= maxEarly {
			continue
		}
		p := g.partitions[partition]
		err = fmt.Errorf("event %d of partition %d has not come", p.through+1, partition)
		last := coherence.Position{Partition: partition, Epoch: p.epoch}
		for seq := range p.early {
			last.Seq = max(last.Seq, seq)
		}
		g.restart(last)
	}
	return err
}

// restart expects the events after a position.
func (g *gaps) restart(at coherence.Position) {
	if g.partitions == nil {
		g.partitions, g.waiting = make(map[int]*progress), make(map[int]time.Time)
	}
	if old := g.partitions[at.Partition]; old != nil {
		g.early -= len(old.early)
	}
	delete(g.waiting, at.Partition)
	g.partitions[at.Partition] = &progress{epoch: at.Epoch, through: at.Seq, early: make(map[uint64]bool)}
}

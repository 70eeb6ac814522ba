package l1

import (
	"sync/atomic"
	"time"
)

// readUpkeepDelay is short enough that a quiet cache has every read recorded.
const readUpkeepDelay = time.Millisecond

// upkeep decides when otter's maintenance runs, which evicts and records reads.
//
// A writer runs it at once, since waking a goroutine costs more than an eviction.
// Readers ask for it every 16 hits once the cache is half full, and it writes to
// the very nodes that they read. Run each time, it makes a hit several times
// slower, so it waits for the next write or a delay, and otter samples the reads.
type upkeep struct {
	writers atomic.Int32
	// waiting is the run that was last asked for. Any run does all that is due.
	waiting atomic.Pointer[func()]
}

func (u *upkeep) schedule(maintain func()) {
	if u.writers.Load() > 0 {
		maintain()
		return
	}
	u.waiting.Store(new(maintain))
	time.AfterFunc(readUpkeepDelay, u.flush)
}

func (u *upkeep) flush() {
	if maintain := u.waiting.Swap(nil); maintain != nil {
		(*maintain)()
	}
}

func (u *upkeep) beginWrite() { u.writers.Add(1) }

func (u *upkeep) endWrite() {
	u.writers.Add(-1)
	u.flush()
}

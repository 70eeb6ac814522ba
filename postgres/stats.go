package postgres

import (
	"fmt"
	"time"

	"github.com/knell/knell/internal/presence"
)

// Stats describe a follower. The counts are totals since it started.
type Stats struct {
	// State is "active", "standby" (it holds the second slot, and can take over
	// without a clear), "waiting" (for a slot), "starting", "failing" or "stopped".
	State string
	// Err says why it is failing.
	Err error
	// Position is the place in the log before which all is invalidated.
	Position uint64
	// Lag is the age of the last heartbeat that it has finished. It is zero while waiting or stopped.
	Lag time.Duration
	// Transactions and Rows count what it has read, and Names what it has invalidated.
	Transactions, Rows, Names int64
	// Malformed counts messages that could not be read in full.
	Malformed int64
	// Clears counts the times that it cleared caches, by cause.
	Clears map[string]int64
}

// Stats returns the follower's figures.
func (f *Follower) Stats() Stats {
	s := f.follower.Stats()
	out := Stats{
		State: string(s.State), Err: s.Err, Position: uint64(s.Position), Lag: s.Lag,
		Transactions: s.Transactions, Rows: s.Rows, Names: s.Names, Malformed: s.Malformed, Clears: map[string]int64{},
	}
	for cause, n := range s.Clears {
		out.Clears[string(cause)] = n
	}
	return out
}

// report is Stats as operators get them.
func (f *Follower) report() presence.Follower {
	s := f.Stats()
	r := presence.Follower{
		Source: f.source, State: s.State, Position: s.Position, LagMillis: s.Lag.Milliseconds(),
		Transactions: s.Transactions, Rows: s.Rows, Names: s.Names, Malformed: s.Malformed, Clears: s.Clears,
	}
	if s.Err != nil {
		r.Error = fmt.Sprintf("%.500s", s.Err)
	}
	return r
}

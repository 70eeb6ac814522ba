package follower

import (
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/knell/knell/postgres/internal/decode"
)

// State says what a follower is doing.
type State string

// The states. Package postgres documents them.
const (
	Starting State = "starting"
	Active   State = "active"
	Standby  State = "standby"
	Waiting  State = "waiting"
	Failing  State = "failing"
	Stopped  State = "stopped"
)

// Stats are a follower's figures. Package postgres documents them.
type Stats struct {
	State                                State
	Err                                  error
	Position                             pglogrepl.LSN
	Lag                                  time.Duration
	Transactions, Rows, Names, Malformed int64
	Clears                               map[decode.Cause]int64
}

type status struct {
	log *slog.Logger

	mu    sync.Mutex
	stats Stats
	// asOf is the time that the last finished heartbeat proves, or the start.
	asOf time.Time
}

func (s *status) start(log *slog.Logger) {
	s.log, s.asOf = log, time.Now()
	s.stats.State, s.stats.Clears = Starting, map[decode.Cause]int64{}
}

func (s *status) update(change func(*Stats)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.stats)
}

// set logs a state or an error only when it is new.
func (s *status) set(state State, err error) {
	s.mu.Lock()
	was, wasErr := s.stats.State, s.stats.Err
	s.stats.State, s.stats.Err = state, err
	s.mu.Unlock()
	switch {
	case err != nil && (wasErr == nil || wasErr.Error() != err.Error()):
		s.log.Error("cannot follow the source; caches that name it will load", "error", err)
	case err == nil && state != was:
		s.log.Info("the follower is " + string(state))
	}
}

func (s *status) reached(position pglogrepl.LSN, asOf time.Time) {
	s.update(func(stats *Stats) { stats.Position, s.asOf = position, asOf })
}

// Stats returns the follower's figures.
func (f *Follower) Stats() (stats Stats) {
	f.status.update(func(current *Stats) {
		stats = *current
		stats.Clears = maps.Clone(current.Clears)
		if stats.State != Waiting && stats.State != Stopped {
			stats.Lag = time.Since(f.status.asOf)
		}
	})
	return stats
}

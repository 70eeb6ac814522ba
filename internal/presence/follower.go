package presence

// Follower is a report on a follower of a database's log. The counts are totals since it started.
type Follower struct {
	Source string `json:"source"`
	// State is "active", "standby", "waiting", "starting" or "failing", and Error says why the last.
	State string `json:"state"`
	Error string `json:"error,omitempty"`
	// Position is the byte of the log before which all is invalidated.
	Position uint64 `json:"position"`
	// LagMillis is the age of the last heartbeat that it has finished.
	LagMillis    int64 `json:"lag_ms"`
	Transactions int64 `json:"transactions"`
	Rows         int64 `json:"rows"`
	Names        int64 `json:"names"`
	Malformed    int64 `json:"malformed"`
	// Clears counts the times that it cleared caches, by cause.
	Clears map[string]int64 `json:"clears,omitempty"`
}

// AddFollower adds a follower to the report, unless there is no room for it.
func (p *Report) AddFollower(f Follower) {
	grown := *p
	if grown.Followers = append(grown.Followers, f); len(grown.Encode()) <= MaxBytes-idBytes {
		*p = grown
	}
}

package fleet

import (
	"fmt"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/presence"
)

// describeFollowers takes each one's rate from the instance's report before.
func describeFollowers(reports []presence.Follower, last member, now time.Time) (out []api.Follower) {
	for _, f := range reports {
		d := api.Follower{
			Source: f.Source, State: f.State, Error: f.Error, LagMillis: f.LagMillis, Rows: f.Rows, Clears: f.Clears,
			Position: fmt.Sprintf("%X/%X", f.Position>>32, uint32(f.Position)),
		}
		for _, before := range last.Followers {
			if before.Source == f.Source && f.Rows > before.Rows && before.Rows >= 0 && now.After(last.heard) {
				d.RowsPerSecond = float64(f.Rows-before.Rows) / now.Sub(last.heard).Seconds()
			}
		}
		out = append(out, d)
	}
	return out
}

// Followers visits the followers of the instances that are alive, wherever they run.
func (r *Roster) Followers(now time.Time, visit func(instanceID string, f *presence.Follower)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.members {
		for _, f := range m.Followers {
			if now.Sub(m.heard) <= suspectAfter && m.State != string(instance.Closed) {
				visit(m.Instance, &f)
			}
		}
	}
}

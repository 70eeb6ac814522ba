package fleet

import (
	"reflect"
	"testing"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/presence"
)

func TestRosterDescribesFollowers(t *testing.T) {
	now := time.Now()
	r, clears := NewRoster(now), map[string]int64{"bulk": 2}
	for i, rows := range []int64{100, 700} {
		p := presence.Report{Instance: "a"}
		p.AddFollower(presence.Follower{Source: "main", State: "active", Position: 1<<32 | 0xAB, LagMillis: 40, Rows: rows, Clears: clears})
		r.Hear(p.Encode(), now.Add(time.Duration(i)*2*time.Second))
	}
	want := []api.Follower{{Source: "main", State: "active", Position: "1/AB", LagMillis: 40, Rows: 700, RowsPerSecond: 300, Clears: clears}}
	if got := r.List(now.Add(3 * time.Second)).Instances[0].Followers; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	if got := r.List(now.Add(time.Minute)).Instances[0].Followers; got != nil {
		t.Errorf("an instance that is gone has %+v", got)
	}
}

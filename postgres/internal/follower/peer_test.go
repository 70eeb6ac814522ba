package follower

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/rules"
)

// A new slot is ahead of the working follower. If that made way, each would stand by for the other.
func TestNoFollowerMakesWayForASlotThatWasJustMade(t *testing.T) {
	d := &delivery{session: &session{Follower: &Follower{}}}
	d.confirmed.Store(30)
	for _, row := range []slotRow{{holder: 1, confirmed: 10}, {holder: 1, confirmed: 20}, {holder: 2, confirmed: 40}} {
		d.peer.see(row, "")
	}
	if d.standBy(); d.leader != 0 {
		t.Fatalf("it stands by for process %d", d.leader)
	}
}

func TestAStandbyDoesNotBlameTheOtherForItsOwnPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := New(Config{Rules: &rules.Rules{}, Sink: &namespace{}})
		d := &delivery{session: &session{Follower: f}, leader: 1}
		d.peer.peerView = peerView{process: 1, done: 2}
		d.commits = []*commit{{Transaction: &decode.Transaction{Commit: 1}, arrived: time.Now()}}
		d.progressed, d.looked = time.Now(), time.Now()
		time.Sleep(time.Hour)
		if d.standBy(); d.leader == 0 {
			t.Fatal("it took over before it could hear of the other's proofs")
		}
		for range f.tuning.takeover / f.tuning.beat {
			time.Sleep(f.tuning.beat)
			d.standBy()
		}
		if d.leader != 0 {
			t.Fatal("it did not take over")
		}
	})
}

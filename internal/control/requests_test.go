package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/internal/control"
)

func TestRequestAffectsOnlyItsNamesUntilItIsCommitted(t *testing.T) {
	s := opened(t)
	s.peerRequests("c:a #red").gives("invalidate c:a #red").givesNo("commit")
	s.serves("c:a", onlyL1)
	s.serves("c:b", bothTiers)

	// A read that began before the commit may have been answered before it too.
	pending, before := s.m.PendingNames(0), s.head(0).Requests
	s.step(control.Assigned{ID: 1, Seq: 1}).gives("commit c:a #red", "done 1")
	s.serves("c:a", bothTiers)
	after, elsewhere := s.head(0).Requests, s.head(0).Requests
	elsewhere.Stream++
	red := []string{"red"}
	equal(t, "a reply from before is affected", pending.Affects("c:b", red, before), true)
	equal(t, "one from after", pending.Affects("c:b", red, after), false)
	equal(t, "one about another stream", pending.Affects("c:b", red, elsewhere), true)
}

func TestAnyInstanceCommitsAnOverdueRequest(t *testing.T) {
	s := opened(t)
	s.peerRequests("c:a")
	s.until("commit c:a").takes(s.cfg.Grace(), s.cfg.Grace()+250*ms)
	s.hasProgress(1)
}

func TestProgressStopsAtTheFirstPendingRequest(t *testing.T) {
	s := opened(t)
	s.peerPublishes(s.peerCommits("c:x"))
	s.peerRequests("c:a")
	s.peerPublishes(s.peerCommits("c:y"))
	s.step(control.RedisFailed{Err: errDown}).gives("read head")
	s.hasProgress(1)
}

func TestSyncWaitsForRequestsAndEvents(t *testing.T) {
	s := opened(t)
	s.missRequests("c:a")
	s.peerCommits("c:b")
	s.step(control.Sync{ID: 1})
	s.until("done 1").gives("commit c:a", "done 1").gives("apply c:b", "done 1").takes(0, 10*ms)

	s.redis.down = true
	s.step(control.Sync{ID: 2}).gives("done 2: unavailable")
}

// withHole returns a script that has just found a message to be gone unread.
func withHole(t *testing.T) *script {
	t.Helper()
	s := opened(t)
	s.missRequests("c:a")
	s.nats.purge()
	s.until("log stream messages are gone unread")
	s.serves("c:b", neither)
	return s
}

func TestHoleThatAnotherHasReadCostsNothing(t *testing.T) {
	s := withHole(t)
	s.peerCommits("c:a")
	s.peerReportsProgress()
	s.wait(time.Second).gives("apply c:a").givesNo("commit", "invalidate", "apply everything")
	s.serves("c:b", bothTiers)
}

func TestHoleThatNobodyHasReadClearsBothTiers(t *testing.T) {
	s := withHole(t)
	s.until("commit everything").gives("apply everything").takes(500*ms, time.Second)
	s.serves("c:a", bothTiers)
}

func TestHoleInAReplacedStreamKillsL1(t *testing.T) {
	s := withHole(t)
	s.replaceStream()
	s.wait(250*ms).gives("invalidate everything", "commit everything")
}

func TestRequestUnderAReusedSequenceHoldsThoughNATSGoesAway(t *testing.T) {
	for name, fault := range map[string]func(*natsServer){
		"down":   func(n *natsServer) { n.down = true },
		"purged": (*natsServer).purge,
	} {
		t.Run(name, func(t *testing.T) {
			s := withCommittedRequests(t)
			s.nats.messages = s.nats.messages[:2]
			s.storeMessage(s.cfg.Subjects.Requests(), request("c:a"))
			fault(&s.nats)
			s.step().gives("invalidate c:a", "commit c:a")
		})
	}
}

func TestAssignedRequestThatTheStreamHasLostHoldsUpNoOther(t *testing.T) {
	s := withCommittedRequests(t)
	s.step(control.Assigned{ID: 1, Seq: 9})
	s.until("done 1...").takes(0, s.cfg.Interval())
}

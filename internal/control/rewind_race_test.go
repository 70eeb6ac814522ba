package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/internal/control"
)

// Each of these is a run that model/rewinds.pml finds once a mechanism is removed.

func TestProgressFromAfterARewindDoesNotCoverALostRequest(t *testing.T) {
	s := withCommittedRequests(t)
	s.peerRequests("c:a").gives("invalidate c:a")

	// The peer never saw that request, and reports progress for another under its sequence.
	s.nats.down = true
	s.nats.rewind(3)
	s.peerRequests("c:b")
	s.peerCommits("c:b")
	s.peerReportsProgress()
	s.wait(time.Second).gives("commit c:a")
}

func TestProgressFromAheadOfTheFeedCountsOnceTheFeedIsThere(t *testing.T) {
	s := withCommittedRequests(t)
	s.until("check stream")
	s.peerRequests("c:a")
	s.missRequests("c:b")
	s.peerReportsProgress()
	s.hold("check stream")
	s.step(control.RedisFailed{Err: errDown}).gives("read head")
	s.serves("c:a", bothTiers)

	s.release().givesNo("commit")
	equal(t, "pending", s.m.Status().Pending, 0)
}

func TestRewindDuringADoubtIsNoticed(t *testing.T) {
	s := withCommittedRequests(t)
	s.nats.rewind(3) // It loses nothing, but the machine has to find that out.
	s.hold("check stream")
	s.peerPublishes(s.peerCommits("c:x")).gives("check stream")

	// The event came after the last message that was beyond doubt, and is lost.
	s.nats.rewind(3)
	s.missRequests("c:a")
	s.peerPublishes(s.peerCommits("c:y"))
	s.release()
	s.wait(time.Second).gives("commit c:a")
}

func TestAnswerFromBeforeARewindDoesNotHideARequest(t *testing.T) {
	s := withCommittedRequests(t)
	s.missRequests("c:lost")
	s.hold("read messages...")
	s.until("read messages [4]")

	s.nats.rewind(3)
	s.missRequests("c:a")
	s.peerRequests("c:b")
	s.release()
	s.wait(time.Second).gives("invalidate c:a")
}

func TestLiveMessageFromBeforeARewindDoesNotHideARequest(t *testing.T) {
	s := withCommittedRequests(t)
	s.missRequests("c:lost")
	late := control.Delivered{Message: s.nats.messages[3]}
	s.nats.rewind(3)
	s.until("read messages [3]")

	s.step(late)
	s.missRequests("c:a")
	s.peerRequests("c:b")
	s.wait(time.Second).gives("invalidate c:a")
}

func TestRewindJustAsACheckBeginsIsNoticed(t *testing.T) {
	s := withCommittedRequests(t)
	s.hold("check stream")
	s.until("check stream")
	s.peerPublishes(s.peerCommits("c:x"))

	// The check reaches NATS only now, and finds it as long as when it began.
	s.nats.rewind(3)
	s.held = []control.Input{s.askNATS(control.CheckStream{})}
	s.release()
	s.missRequests("c:a")
	s.peerRequests("c:b")
	s.wait(time.Second).gives("invalidate c:a")
}

func TestRequestUnderAReusedSequenceHoldsThoughALaterMessageCameFirst(t *testing.T) {
	s := withCommittedRequests(t)
	s.nats.rewind(2)
	s.missRequests("c:a")
	s.hold("check stream")
	s.peerRequests("c:b")
	s.step(control.Delivered{Message: s.nats.messages[2], Link: s.nats.link}).gives("invalidate c:a", "commit c:a")
}

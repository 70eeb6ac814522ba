package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/control"
)

// onMarkers returns a script whose lease from Redis has run out.
func onMarkers(t *testing.T) *script {
	t.Helper()
	s := opened(t)
	s.redis.down = true
	s.wait(time.Second).gives("publish marker").givesNo("invalidate")
	return s
}

func TestMarkersKeepL1WithoutRedis(t *testing.T) {
	s := onMarkers(t)
	for range 20 {
		s.wait(50*ms).givesNo("invalidate", "apply")
		s.serves("c:a", onlyL1)
	}
	s.until("publish marker")
	s.hasLeases(396*ms, 0)

	s.redis.down = false
	s.wait(250 * ms)
	s.wait(time.Second).givesNo("publish marker")
}

func TestMarkerCountsOnlyOnceTheStreamIsReadUpToIt(t *testing.T) {
	s := onMarkers(t)
	s.until("publish marker")
	s.hold("check stream")
	s.until("publish marker")
	s.missRequests("c:a")
	s.held[0] = s.askNATS(control.CheckStream{})
	s.release("read messages...")
	s.wait(300 * ms)
	s.serves("c:a", neither)
	s.release().gives("invalidate c:a")
}

func TestMarkerAfterAnOutageOfNATSDropsL1(t *testing.T) {
	s := onMarkers(t)
	s.nats.down = true
	s.wait(time.Second)
	s.nats.down = false
	s.wait(time.Second).gives("invalidate everything").givesOne("invalidate")
	s.serves("c:a", onlyL1)
}

func TestMarkerDropsL1ForAnOldGapAndNotForAYoungOne(t *testing.T) {
	s := onMarkers(t)
	late := s.peerCommits("c:late")
	s.peerPublishes(s.peerCommits("c:a"))
	s.until("publish marker").givesNo("apply")
	s.peerPublishes(late)

	s.peerCommits("c:lost")
	s.peerPublishes(s.peerCommits("c:b"))
	s.until("apply everything").takes(125*ms, 375*ms)
}

func TestInstanceAsksTheGathererUntilItHasGone(t *testing.T) {
	s := onMarkers(t)
	s.peerPublishes(bus.Event{Marker: "first"})
	s.hold("ask...")
	s.until("ask first for a marker").givesNo("publish marker")

	s.peerPublishes(bus.Event{Marker: "first"})
	s.step(control.MarkerGiven{Seq: s.nats.end().Seq})
	s.hasLeases(396*ms, 0)

	s.held = nil
	s.release()
	s.until("publish marker").gives("ask first for a marker").takes(0, 250*ms)
}

func TestOneMarkerAnswersAllWhoAskedBeforeItWasSent(t *testing.T) {
	s := opened(t)
	s.hold("publish marker")
	s.step(control.MarkerAsked{Reply: "a"}, control.MarkerAsked{Reply: "b"}, control.MarkerAsked{Reply: "c"})
	s.release().gives("post 1 to a").givesOne("post")
	s.wait(time.Second).gives("post 2 to b", "post 2 to c").givesOne("publish marker")
}

func TestStrictTakesNoLeaseFromMarkers(t *testing.T) {
	s := opened(t, strict)
	s.redis.down = true
	s.wait(time.Second).givesNo("publish marker")
	s.serves("c:a", neither)
}

func TestMarkerAfterASlowOneGivesAWholeShortLease(t *testing.T) {
	s := onMarkers(t)
	s.hold("publish marker")
	s.until("publish marker")
	s.until("check stream")
	s.wait(50 * ms)
	s.release().gives("publish marker")
	s.hasLeases(396*ms, 0)
}

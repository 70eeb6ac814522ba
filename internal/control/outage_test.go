package control_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/limits"
)

func TestWithoutRedisAnInvalidationIsQueuedAndLaterCommitted(t *testing.T) {
	s := opened(t)
	s.redis.down = true
	s.step(invalidate(1, "c:a")).gives("commit c:a", "invalidate c:a", "publish request c:a", "done 1 queued")
	s.step(invalidate(2, "c:b")).gives("publish request c:b", "done 2 queued").givesNo("commit")
	s.wait(time.Second).givesNo("publish request", "commit")

	s.redis.down = false
	s.wait(250 * ms).gives("commit c:a c:b").givesOne("commit")
	s.serves("c:a", bothTiers)
	equal(t, "pending", s.m.Status().Pending, 0)
}

func TestQueuedInvalidationIsPendingBeforeItIsHeardBack(t *testing.T) {
	s := opened(t)
	s.redis.down, s.nats.feedLost = true, true
	s.hold("check stream")
	s.step(invalidate(1, "c:a")).gives("done 1 queued")
	equal(t, "pending", s.m.PendingNames(0).Affects("c:a", nil, s.head(0).Requests), true)
}

func TestInvalidationThatReachedNeitherServerIsRetried(t *testing.T) {
	for retry, recovery := range map[string]func(*script){
		"commit c:a":          func(s *script) { s.redis.down = false },
		"publish request c:a": func(s *script) { s.nats.down = false },
	} {
		t.Run(retry, func(t *testing.T) {
			s := opened(t)
			s.redis.down, s.nats.down = true, true
			s.step(invalidate(1, "c:a")).gives("invalidate c:a", "done 1: unavailable")
			s.wait(time.Second)
			recovery(s)
			s.wait(time.Second).givesOne(retry)
		})
	}
}

func TestRequestIsQueuedAgainInANewStream(t *testing.T) {
	s := opened(t)
	s.redis.down, s.nats.feedLost = true, true
	s.wait(time.Second)
	s.step(invalidate(1, "c:a")).gives("done 1 queued")
	s.replaceStream()
	s.wait(250 * ms).gives("publish request c:a")
}

func TestPendingInvalidationsAreBoundedAndNoneIsLost(t *testing.T) {
	s := opened(t, withoutNATS)
	s.redis.down = true
	var many coherence.Change
	for i := range limits.NamesIn(2500*ms) + 1 {
		many.Keys = append(many.Keys, fmt.Sprint("c:", i))
	}
	s.step(invalidate(1, "c:first"))
	s.step(control.Invalidate{ID: 2, Change: many}).gives("log over capacity...")

	s.redis.down = false
	s.wait(250 * ms).gives("commit everything").givesOne("commit")
	equal(t, "pending after the drain", s.m.Status().Pending, 0)
}

func TestOwnEventIsPublishedAgainThoughRedisHasGone(t *testing.T) {
	s := opened(t)
	s.nats.down = true
	s.step(invalidate(1, "c:a")).gives("done 1")
	s.redis.down = true
	s.wait(time.Second).givesNo("publish event")

	s.nats.down = false
	s.wait(time.Second).gives("publish event c:a").givesOne("publish event")
}

func TestEventOfADeadSenderIsPublishedFromTheLog(t *testing.T) {
	s := opened(t)
	s.peerCommits("c:a")
	s.peerPublishes(s.peerCommits("c:b"))
	s.wait(time.Second).gives("publish event c:a").givesOne("publish event")
}

func TestEventThatOnlyTheFeedLostIsNotPublishedAgain(t *testing.T) {
	s := opened(t)
	s.nats.feedLost = true
	s.step(invalidate(1, "c:a"))
	s.wait(time.Second).gives("read messages [1]").givesNo("publish")
}

// An instance that never saw the request may be the first to reach Redis again.
func TestAnothersRequestIsQueuedAgainInANewStream(t *testing.T) {
	s := opened(t)
	s.redis.down = true
	s.wait(time.Second)
	s.peerRequests("c:a")
	s.wait(time.Second)
	s.replaceStream()
	s.wait(250 * ms).gives("publish request c:a")
}

func TestRequestThatArrivesAfterItsStreamWasRewoundIsQueuedAgain(t *testing.T) {
	s := opened(t)
	s.redis.down = true
	s.wait(time.Second)
	kept := len(s.nats.messages)
	s.missRequests("c:a")
	late := control.Delivered{Message: s.nats.messages[kept], Link: s.nats.link}
	s.nats.rewind(kept - 1)
	s.wait(time.Second)
	s.step(late).gives("publish request c:a")
	s.wait(time.Second).givesNo("publish request c:a")
}

package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/internal/control"
)

// withQueuedRequest returns a script without Redis, whose stream has acknowledged
// c:a as its last message. No check has followed, and the feed has dropped it.
func withQueuedRequest(t *testing.T) *script {
	t.Helper()
	s := opened(t)
	s.redis.down = true
	s.wait(time.Second)
	s.until("publish marker")
	s.wait(10 * ms)
	s.nats.feedLost = true
	s.step(invalidate(1, "c:a")).gives("done 1 queued").givesNo("check stream")
	s.nats.feedLost = false
	return s
}

func TestQueuedRequestSurvivesANewStreamDuringTheNextPublish(t *testing.T) {
	s := withQueuedRequest(t)
	s.replaceStream()
	s.hold("publish request...")
	s.step(invalidate(2, "c:b"), control.Sync{ID: 3})
	s.until("check stream")
	s.release()
	s.wait(time.Second)

	s.redis.down = false
	s.wait(2 * time.Second).gives("commit c:b c:a")
}

func TestQueuedRequestSurvivesARewindOfNothingElse(t *testing.T) {
	for name, reconnects := range map[string]uint64{"restart": 1, "new leader": 0} {
		t.Run(name, func(t *testing.T) {
			s := withQueuedRequest(t)
			s.nats.messages, s.nats.link = s.nats.messages[:len(s.nats.messages)-1], reconnects
			s.redis.down = false
			s.wait(2 * time.Second).gives("commit c:a")
		})
	}
}

func TestRequestUnderTheSequenceOfALostOneOfOursIsApplied(t *testing.T) {
	s := withQueuedRequest(t)
	s.nats.rewind(len(s.nats.messages) - 1)
	s.missRequests("c:b")
	s.wait(time.Second).gives("invalidate c:b").gives("publish request c:a").givesOne("publish request")
}

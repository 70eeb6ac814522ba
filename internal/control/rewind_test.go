package control_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell/internal/control"
)

// withCommittedRequests returns a script whose stream starts with three committed requests.
func withCommittedRequests(t *testing.T) *script {
	t.Helper()
	s := opened(t)
	s.missRequests("c:1", "c:2", "c:3")
	s.peerReportsProgress()
	s.wait(time.Second).givesNo("commit")
	s.hasProgress(3)
	return s
}

func TestRewindIsNoticedFromAShorterStream(t *testing.T) {
	s := withCommittedRequests(t)
	s.nats.messages = s.nats.messages[:1] // Without a reconnect.
	s.missRequests("c:a")
	s.wait(time.Second).gives("invalidate c:a", "commit c:a").givesNo("invalidate everything", "commit everything")
	s.serves("c:a", bothTiers)
}

func TestRewindIsNoticedWhenTheStreamHasGrownBack(t *testing.T) {
	s := withCommittedRequests(t)
	s.nats.rewind(1)
	s.missRequests("c:a", "c:b", "c:c")
	s.wait(time.Second).gives("invalidate c:a").gives("invalidate c:b").gives("invalidate c:c").givesNo("invalidate c:1")
	s.serves("c:a", bothTiers)
	equal(t, "pending", s.m.Status().Pending, 0)
}

// A stream on another server of a cluster restarts without a reconnect.
func TestRewindIsNoticedFromALiveMessageUnderAKnownSequence(t *testing.T) {
	s := withCommittedRequests(t)
	s.nats.messages = s.nats.messages[:2]
	s.peerRequests("c:a").gives("check stream")
	s.wait(10*ms).gives("invalidate c:a", "commit c:a")
}

func TestNewInstanceDoesNotTrustProgressFromBeforeARewind(t *testing.T) {
	s := unopened(t)
	s.missRequests("c:1", "c:2", "c:3")
	s.peerReportsProgress()
	s.nats.rewind(1)
	s.missRequests("c:a")

	s.step(control.Attach{ID: 1}, control.Open{ID: 2})
	s.until("done 2").gives("commit c:a", "done 2")
}

func TestProgressIsTakenBackAfterARewind(t *testing.T) {
	s := withCommittedRequests(t)
	s.nats.rewind(1)
	s.wait(time.Second)
	s.hasProgress(1)
}

func TestRequestThatARewindLostIsStillCommitted(t *testing.T) {
	s := withCommittedRequests(t)
	s.redis.down = true
	s.peerRequests("c:a").gives("invalidate c:a")
	s.nats.rewind(3)
	s.wait(time.Second)

	s.redis.down = false
	s.until("commit c:a")
}

func TestReconnectAloneCostsOneRead(t *testing.T) {
	s := withCommittedRequests(t)
	s.nats.rewind(3)
	s.wait(time.Second).givesOne("read messages").givesNo("invalidate", "commit")
}

func TestLongStreamIsNotReadAgain(t *testing.T) {
	for name, fault := range map[string]func(*natsServer){
		"after a rewind":                 func(n *natsServer) { n.rewind(15_995) },
		"when its creation time changes": func(n *natsServer) { n.created = time.UnixMicro(n.latest + 1) },
	} {
		t.Run(name, func(t *testing.T) {
			s := opened(t)
			for i := range 16_000 {
				s.missRequests(fmt.Sprint("c:", i))
			}
			s.peerReportsProgress()
			s.wait(time.Second)

			fault(&s.nats)
			for range 20 {
				s.wait(50*ms).givesNo("read messages", "invalidate", "commit")
				s.serves("c:a", bothTiers)
			}
		})
	}
}

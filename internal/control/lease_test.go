package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

// A driver's clock starts with the process, so no interval has passed on it yet.
func TestOpenAsksForItsFirstRenewalAtOnce(t *testing.T) {
	t.Run("without NATS", func(t *testing.T) {
		s := unopened(t, withoutNATS)
		s.now = coherence.Instant(ms)
		s.step(control.Open{ID: 1}).gives("read head", "done 1")
	})
	t.Run("after Attach", func(t *testing.T) {
		s := unopened(t)
		s.now = coherence.Instant(ms)
		s.step(control.Attach{ID: 1}).gives("done 1").givesNo("read head")
		s.step(control.Open{ID: 2}).gives("read head", "done 2")
	})
}

func TestLeaseRunsFromWhenTheHeadWasAskedFor(t *testing.T) {
	s := opened(t, withoutNATS)
	s.hasLeases(990*ms, 990*ms)
	s.hold("read head")
	s.until("read head")
	s.wait(100 * ms)
	s.release()
	s.hasLeases(890*ms, 890*ms)
}

func TestLeaseIsRenewedUnprompted(t *testing.T) {
	s := opened(t)
	for range 30 {
		s.wait(100 * ms)
		s.serves("c:a", bothTiers)
	}
}

func TestLeaseLapsesWithoutEitherServer(t *testing.T) {
	s := opened(t, withoutNATS)
	s.redis.down = true
	s.wait(989 * ms)
	s.serves("c:a", onlyL1)
	s.wait(ms)
	s.serves("c:a", neither)

	s.redis.down = false
	s.wait(250*ms).givesNo("reset", "invalidate", "apply")
	s.serves("c:a", bothTiers)
}

func TestNoLeaseBeforeCatchingUp(t *testing.T) {
	s := opened(t, withoutNATS)
	s.peerCommits("c:a")
	s.hold("read log...")
	s.wait(990 * ms).gives("read log 1-1")
	s.serves("c:a", neither)

	s.release().gives("apply c:a", "leases...")
	s.serves("c:a", bothTiers)
}

func TestNoLeaseBeforeTheStreamIsRead(t *testing.T) {
	s := opened(t)
	s.missRequests("c:a")
	s.hold("read messages...")
	s.wait(990*ms).gives("read messages [1]", "read head")
	s.serves("c:a", neither)

	s.release().gives("invalidate c:a", "leases...")
	s.serves("c:b", bothTiers)
}

func TestLeaseIsShortWithoutNATS(t *testing.T) {
	for name, fault := range map[string]func(*script){
		"down": func(s *script) { s.nats.down = true },
		"slow": func(s *script) { s.hold("check stream") },
	} {
		t.Run(name, func(t *testing.T) {
			s := opened(t)
			fault(s)
			s.wait(time.Second)
			s.until("read head")
			s.hasLeases(396*ms, 396*ms)
			s.until("read head").takes(100*ms, 125*ms)
		})
	}
}

func TestDeadShardHoldsUpNoOther(t *testing.T) {
	s := opened(t, partitions(2), withoutNATS)
	s.hold("read head in partition 1")
	s.wait(2 * time.Second)
	s.serves(s.keyIn(0), bothTiers)
	s.serves(s.keyIn(1), neither)
}

func TestRefusalByOneServerEndsEveryLease(t *testing.T) {
	s := opened(t, partitions(2))
	s.hold("check stream")
	s.until("check stream")
	s.step(control.StreamChecked{Err: coherence.ErrSettings})
	s.hasLeases(0, 0)
	s.wait(time.Second)
	s.serves(s.keyIn(1), neither)
	equal(t, "state", s.m.Status().State, control.Refused)
}

func TestTimeoutAcrossAPauseDoesNotCountAgainstRedis(t *testing.T) {
	s := opened(t, withoutNATS)
	s.hold("read head")
	s.until("read head")
	s.pause(time.Minute)
	s.held = []control.Input{control.HeadRead{Err: errDown}}
	s.release().gives("read head").givesNo("log state changed")
	s.serves("c:a", bothTiers)
}

// leaseWait is how long a read that has just found no lease for L1 would wait.
func (s *script) leaseWait() time.Duration {
	s.t.Helper()
	until, ask := s.m.LeaseWait(0, true, s.now)
	if ask {
		s.step(control.NeedLease{})
	}
	return max(until.Sub(s.now), 0)
}

func TestReadsShareOneBoundedWaitForALease(t *testing.T) {
	s := opened(t, withoutNATS)
	s.hold("read head")
	s.wait(time.Second)
	equal(t, "the first read's wait", s.leaseWait(), 250*ms)
	s.wait(100 * ms)
	equal(t, "a later read's", s.leaseWait(), 150*ms)
	s.wait(400 * ms)
	equal(t, "once that is over", s.leaseWait(), 0)

	s.release()
	s.pause(time.Second)
	equal(t, "after the next lapse", s.leaseWait(), 250*ms)
	s.serves("c:a", bothTiers)
}

func TestReadWaitsTheUsualRoundTripIfThatIsLonger(t *testing.T) {
	s := unopened(t, withoutNATS)
	s.hold("read head")
	s.step(control.Open{ID: 1})
	s.wait(400 * ms)
	s.release("read head")
	s.wait(time.Second)
	equal(t, "the wait", s.leaseWait(), 400*ms)
}

func TestReadDoesNotWaitForALeaseThatCannotCome(t *testing.T) {
	s := opened(t)
	s.redis.down, s.nats.down = true, true
	s.wait(time.Second)
	s.serves("c:a", neither)
	equal(t, "the wait", s.leaseWait(), 0)
}

package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/control"
)

func TestEventsApplyAtOnceInAnyOrderAndOnlyOnce(t *testing.T) {
	s := opened(t)
	first, second := s.peerCommits("c:a"), s.peerCommits("c:b")
	s.peerPublishes(second).gives("apply c:b")
	s.peerPublishes(first).gives("apply c:a")
	s.peerPublishes(second).givesNo("apply")
	s.wait(time.Second).givesNo("read log", "apply")
}

func TestGapIsFilledFromTheLog(t *testing.T) {
	s := opened(t)
	s.peerCommits("c:lost")
	s.peerPublishes(s.peerCommits("c:b"))
	s.wait(250*ms).gives("read log 1-2", "apply c:lost").givesOne("apply")
}

func TestLogThatIsTooShortDropsL1(t *testing.T) {
	s := opened(t)
	s.peerCommits("c:lost")
	s.redis.evict(":log")
	s.wait(250*ms).gives("read log 1-1", "apply everything", "leases...")
	s.wait(time.Second).givesNo("apply")
	s.serves("c:a", bothTiers)
}

func TestMalformedMessageDropsL1OnlyIfItsFormatIsNewer(t *testing.T) {
	s := opened(t)
	s.storeMessage(s.cfg.Subjects.Requests(), []byte("nonsense"))
	s.step().gives("log malformed message").givesNo("invalidate")
	s.storeMessage(s.cfg.Subjects.Events(), []byte(`{"v":2}`))
	s.step().gives("invalidate everything")
}

func TestNewEpochStartsColdAndRetiresTheOld(t *testing.T) {
	s := opened(t)
	s.failOver()
	s.wait(time.Second).gives("reset", "publish retirement").givesOne("reset").givesOne("publish retirement")
	s.serves("c:a", bothTiers)
}

func TestEventFromAnotherEpochIsCommittedInThisOne(t *testing.T) {
	s := opened(t)
	ours := s.failOver()
	other := s.peerCommits("c:a")
	s.redis = ours
	s.peerPublishes(other).gives("invalidate c:a", "read head", "commit c:a").givesNo("reset")
}

func TestEventFromTheNextEpochIsNotCommittedAgain(t *testing.T) {
	s := opened(t)
	s.failOver()
	s.peerPublishes(s.peerCommits("c:a")).gives("invalidate c:a", "read head", "reset").givesNo("commit")
	s.wait(time.Second).givesNo("commit c:a")
}

func (s *script) peerRetiresTheEpoch() outcome {
	s.t.Helper()
	e := bus.Event{Retired: s.head(0).Epoch}
	e.Epoch = e.Retired + 1
	return s.peerPublishes(e)
}

func TestRetirementEndsTheLeaseAtOnce(t *testing.T) {
	s := opened(t)
	s.hold("read head")
	s.peerRetiresTheEpoch()
	s.hasLeases(0, 0)
}

func TestServerWithARetiredEpochIsAvoidedAndThenStartedAnew(t *testing.T) {
	s := opened(t, func(c *control.Config) { c.MaxStaleness, c.Tick = 20*time.Second, 5*time.Second })
	s.peerRetiresTheEpoch()
	s.step(invalidate(1, "c:a")).gives("done 1 queued").givesNo("commit")
	s.until("reset").takes(control.RetiredFor, control.RetiredFor+5*time.Second)
}

func TestCommitThatARetiredServerTookDoesNotCount(t *testing.T) {
	s := opened(t)
	s.hold("commit...")
	s.step(invalidate(1, "c:a"))
	s.peerRetiresTheEpoch()
	s.release().gives("invalidate c:a", "publish request c:a", "done 1 queued")
}

func TestOwnEventThatNobodyHeardIsCommittedAgainAfterAFailover(t *testing.T) {
	s := opened(t)
	s.step(invalidate(1, "c:heard"))
	s.nats.down = true
	s.step(invalidate(2, "c:unheard")).gives("done 2")
	s.failOver()
	s.wait(250*ms).gives("reset", "commit c:unheard").givesOne("commit")
}

func TestWhatWasConsumedBeforeAFailoverCostsOneClear(t *testing.T) {
	s := withCommittedRequests(t)
	s.failOver()
	s.head(0) // The peer starts the epoch, knowing nothing of the stream.
	s.until("reset")
	s.serves("c:a", neither)
	s.hasProgress(0)

	s.wait(time.Second).gives("commit everything").givesOne("commit")
	s.serves("c:a", bothTiers)
}

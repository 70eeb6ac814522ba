package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/keyspace"
)

var followMain = control.Follow{Source: "main", MaxLag: 2 * time.Second, Until: coherence.Forever}

// peerProves writes a proof from that long ago.
func (s *script) peerProves(age time.Duration) {
	s.t.Helper()
	proof := keyspace.Proof{Epoch: s.head(0).Epoch, Time: s.wallClock().Add(-age).UnixMicro()}
	for p := 1; p < s.cfg.Partitions; p++ {
		proof.Others ^= s.head(p).Epoch
	}
	equal(s.t, "the peer's proof", s.space().WriteProof(s.t.Context(), "main", proof), nil)
}

func TestProofCountsOnlyAfterALaterRenewal(t *testing.T) {
	s := opened(t, withoutNATS)
	s.peerCommits("c:a")
	s.peerProves(100 * ms)
	s.hold("read head")
	s.step(followMain).gives("read proof", "read head").givesNo("proved")
	s.release().gives("apply c:a", "proved 100ms ago")
}

func TestProofFromAnotherEpochCountsForNothing(t *testing.T) {
	s := opened(t, withoutNATS)
	equal(t, "the proof", s.space().WriteProof(t.Context(), "main", keyspace.Proof{Epoch: 7, Time: s.wallClock().UnixMicro()}), nil)
	s.step(followMain)
	s.wait(2 * time.Second).givesNo("proved")
}

// The reader stays on a shard's old primary, while the follower commits to the new one.
func TestProofFromAnotherHistoryOfAnyPartitionCountsForNothing(t *testing.T) {
	s := opened(t, withoutNATS, partitions(3))
	proof := keyspace.Proof{Epoch: s.head(0).Epoch, Time: s.wallClock().UnixMicro(), Others: s.head(1).Epoch ^ 7}
	equal(t, "the proof", s.space().WriteProof(t.Context(), "main", proof), nil)
	s.step(followMain).givesNo("proved")
	s.wait(2 * time.Second).givesNo("proved")
	s.peerProves(0)
	s.until("proved...")
}

// The follower stays on a shard's old primary, and the reader has yet to notice the new one.
func TestProofDoesNotCountInTheEpochThatItsRenewalFinds(t *testing.T) {
	s := opened(t, withoutNATS, partitions(2))
	s.step(control.SyncSource{ID: 1, Source: "main"})
	s.wait(ms)
	s.peerProves(0)
	s.redis.evict("1}:head")
	s.wait(100*ms).gives("reset in partition 1").givesNo("proved", "done 1")
	s.peerProves(0)
	s.until("done 1")
}

func TestProofFromTheFutureIsTakenOnce(t *testing.T) {
	s := opened(t, withoutNATS)
	s.peerProves(-time.Hour)
	s.step(followMain).gives("proved 0s ago")
	s.wait(3 * time.Second).givesNo("proved").gives("log the source's follower is dead or behind; its caches load")
}

func TestProofCountsAfterALeaseThoughAPartitionIsSilent(t *testing.T) {
	s := opened(t, withoutNATS, partitions(2))
	s.peerProves(0)
	s.hold("read head in partition 1")
	s.step(followMain).givesNo("proved")
	s.until("proved 1s ago")
}

func TestFollowerWritesNoProofWhileRedisLacksItsInvalidation(t *testing.T) {
	s := opened(t)
	s.redis.down = true
	s.step(invalidate(1, "c:a")).gives("done 1 queued")
	s.wait(ms)
	s.step(control.Prove{Source: "main", AsOf: s.now})
	s.step(control.ProofAsked{Source: "main", Reply: "inbox"}).gives("post -1 to inbox")
	s.redis.down = false
	s.hold("commit...")
	s.until("commit c:a").givesNo("write proof")
	s.release().gives("write proof")
}

func TestFollowerTellsNoProofWhileTheStreamLacksItsEvent(t *testing.T) {
	s := opened(t)
	s.nats.down = true
	s.step(invalidate(1, "c:a")).gives("done 1")
	s.nats.down = false
	s.step(control.Prove{Source: "main", AsOf: s.now}).gives("write proof")
	s.step(control.ProofAsked{Source: "main", Reply: "inbox"}).givesNo("post")
	s.until("publish event c:a")
	s.step(control.ProofAsked{Source: "main", Reply: "inbox"}).gives("post -...")
}

func TestHurriedQuestionWaitsForTheNextProof(t *testing.T) {
	s := opened(t)
	s.step(control.Prove{Source: "main", AsOf: s.now})
	s.wait(ms)
	s.step(control.ProofAsked{Source: "main", Reply: "inbox", Hurry: true}).gives("want proof").givesNo("post")
	s.wait(ms)
	s.step(control.Prove{Source: "main", AsOf: s.now}).gives("post 999 to inbox")
}

func TestSyncSourceGivesUpWithoutAFollower(t *testing.T) {
	s := opened(t)
	s.peerProves(0)
	s.wait(ms)
	s.step(control.SyncSource{ID: 1, Source: "main"}).givesNo("done")
	s.until("done 1: unavailable").takes(10*time.Second, 10*time.Second)
	s.wait(3*time.Second).givesNo("read proof", "ask for a proof")
}

func TestSourcesThatNobodyFollowsAnyMoreMakeRoom(t *testing.T) {
	s := opened(t)
	briefly := func(name string) control.Follow {
		f := control.Follow{Source: name, MaxLag: follow.DefaultMaxLag, Until: s.now.Add(time.Second)}
		s.step(f)
		return f
	}
	for i := range control.MaxSources {
		briefly(string(rune('A' + i)))
	}
	equal(t, "one more is followed", s.m.Followed(briefly("late")) != nil, false)
	s.wait(2 * time.Second)
	equal(t, "one more is followed", s.m.Followed(briefly("late")) != nil, true)
}

func TestReaderWithALongBoundFindsANewFollowerSoon(t *testing.T) {
	s := opened(t)
	s.step(control.Follow{Source: "main", MaxLag: time.Hour, Until: coherence.Forever})
	s.peerProves(0)
	s.until("proved...").takes(0, time.Second)
}

// The reader's next renewal is far off, and without NATS nothing else tells it of the epoch.
func TestProofFromANewEpochBringsTheRenewalForward(t *testing.T) {
	s := opened(t, withoutNATS, partitions(2), func(c *control.Config) { c.MaxStaleness, c.Tick = time.Minute, time.Second })
	s.peerProves(0)
	s.step(control.Follow{Source: "main", MaxLag: 500 * ms, Until: coherence.Forever}).gives("proved...")
	s.redis.evict("1}:head")
	for range 20 {
		s.wait(100 * ms).givesNo("log the source's follower is dead or behind")
		s.peerProves(0)
	}
}

func TestFollowerWritesNoProofForAnEpochThatLacksItsInvalidation(t *testing.T) {
	s := opened(t, withoutNATS, partitions(2))
	s.redis.evict("1}:head")
	s.hold("read head in partition 1")
	s.step(invalidate(1, s.keyIn(1))).gives("done 1")
	s.wait(ms)
	s.step(control.Prove{Source: "main", AsOf: s.now}).givesNo("write proof")
	s.wait(500 * ms).givesNo("write proof")
	s.release().gives("write proof")
}

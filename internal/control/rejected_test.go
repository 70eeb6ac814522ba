package control_test

import (
	"io"
	"slices"
	"testing"
	"time"

	"github.com/knell/knell/internal/control"
)

// reply is an error that came from Redis.
type reply string

func (r reply) Error() string { return string(r) }
func (reply) RedisError()     {}

const crossSlot = reply("CROSSSLOT Keys in request don't hash to the same slot")

// failCommits fails the commits for whose names it returns an error.
func (s *script) failCommits(failure func(names string) error) {
	s.redis.fault = func(call control.RedisCall) error {
		commit, _ := call.(control.Commit)
		for _, inv := range commit.Invalidations {
			if err := failure(names(inv.Change)); err != nil {
				return err
			}
		}
		return nil
	}
}

func (s *script) poison(name string, err error) {
	s.failCommits(func(names string) error {
		if c := change(names); slices.Contains(c.Keys, name) || slices.Contains(c.Tags, name) {
			return err
		}
		return nil
	})
}

func TestRejectedInvalidationIsCommittedAsAClear(t *testing.T) {
	s := opened(t)
	s.poison("c:bad", crossSlot)
	s.hold("commit...")
	s.step(invalidate(1, "c:bad"), invalidate(2, "c:next"))
	s.release().gives("commit c:bad", "log Redis does not take...", "commit everything", "apply everything", "post event everything", "done 1", "commit c:next", "done 2").
		givesNo("log state changed", "publish request")
	s.serves("c:bad", bothTiers)
	s.wait(time.Second).givesNo("commit")
}

func TestRejectedTagClearsEveryPartition(t *testing.T) {
	s := opened(t, partitions(2))
	s.poison("bad", crossSlot)
	s.step(invalidate(1, "#bad")).gives("apply everything", "apply everything in partition 1", "done 1", "finish operations")
	s.wait(2 * time.Second).givesNo("commit")
}

func TestStrictWaitsForTheClearToBeAcknowledged(t *testing.T) {
	s := withPeers(t, "a")
	s.poison("c:bad", crossSlot)
	s.step(invalidate(1, "c:bad")).gives("apply everything").givesNo("done")
	equal(t, "who waits for the event", s.nats.messages[len(s.nats.messages)-1].Event.Ack, "me")
	s.peerAcks("a").gives("done 1")
}

func TestRejectedRequestIsCommittedAsAClear(t *testing.T) {
	s := opened(t)
	s.poison("c:bad", crossSlot)
	s.peerRequests("c:bad", "c:next")
	s.step(control.Assigned{ID: 1, Seq: 1}).gives("commit everything", "done 1").givesNo("log state changed")
	s.hasProgress(2)
	s.serves("c:bad", bothTiers)
}

func TestOneRejectionClearsNothing(t *testing.T) {
	s := opened(t)
	for id := range control.CallID(3) {
		s.failCommits(func(string) error {
			s.redis.fault = nil
			return reply("upstream failure")
		})
		s.step(invalidate(id+1, "c:a")).gives("commit c:a", "commit c:a", "apply c:a").givesNo("commit everything")
	}
}

func TestServerThatIsNotReadyClearsNothing(t *testing.T) {
	s := opened(t)
	s.poison("c:a", reply("LOADING Redis is loading the dataset in memory"))
	s.hold("read head")
	s.step(invalidate(1, "c:a")).gives("done 1 queued").givesOne("commit")
	s.redis.fault = nil
	s.release()
	s.wait(time.Second).givesNo("commit everything")
	s.serves("c:a", bothTiers)
}

func TestRejectedClearIsAnOutageThatLosesNothing(t *testing.T) {
	s := opened(t, withoutNATS)
	s.failCommits(func(string) error { return reply("NOPERM this user may not run XADD") })
	s.step(invalidate(1, "c:a")).gives("commit everything", "invalidate c:a", "done 1: unavailable")
	s.wait(2 * time.Second)
	s.serves("c:a", onlyL1)
	s.redis.fault = nil
	s.until("apply c:a").givesNo("commit everything")
	s.serves("c:a", bothTiers)
}

func TestInvalidationThatIsNeverAnsweredEndsAsAClear(t *testing.T) {
	for name, options := range map[string][]option{"queued": nil, "without NATS": {withoutNATS}} {
		t.Run(name, func(t *testing.T) {
			s := opened(t, options...)
			s.poison("c:bad", io.EOF)
			s.step(invalidate(1, "c:bad"))
			s.until("apply everything").takes(0, 2*time.Second)
			s.wait(time.Second)
			s.wait(time.Second).givesNo("commit")
			s.serves("c:bad", bothTiers)
			equal(t, "the state", s.m.Status().State, control.Healthy)
		})
	}
}

func TestLogThatMayNotBeReadDropsL1(t *testing.T) {
	s := opened(t)
	s.redis.fault = func(call control.RedisCall) error {
		if _, ok := call.(control.ReadLog); ok {
			return reply("ERR unsupported command")
		}
		return nil
	}
	s.peerCommits("c:lost")
	s.wait(250*ms).gives("read log 1-1", "apply everything", "log dropped L1: Redis refuses...", "leases...").givesNo("log state changed")
	s.serves("c:a", bothTiers)
}

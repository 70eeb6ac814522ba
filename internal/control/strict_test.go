package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
)

// withPeers returns a Strict script with a complete registry, in which these have just renewed.
func withPeers(t *testing.T, peers ...string) *script {
	t.Helper()
	s := opened(t, strict)
	s.until("declare registry complete").takes(time.Second, 1250*ms)
	for _, name := range peers {
		s.peerRegisters(name)
	}
	return s
}

// peerAcks acknowledges the latest event.
func (s *script) peerAcks(name string) outcome {
	s.t.Helper()
	return s.step(control.Acked{Ack: control.Ack{Instance: name, Position: s.head(0).Position}})
}

func (s *script) registered(name string) bool {
	s.t.Helper()
	_, found := s.peerRenews(keyspace.Renewal{Instance: "observer"}).Registry.Leases[name]
	return found
}

func TestStrictWaitsForEveryAcknowledgement(t *testing.T) {
	s := withPeers(t, "a", "b")
	s.step(invalidate(1, "c:k")).givesNo("done")
	s.peerAcks("a").givesNo("done")
	s.peerAcks("a").givesNo("done")
	s.step(control.Acked{Ack: control.Ack{Instance: "b", Position: coherence.Position{Epoch: 1, Seq: 1}}}).givesNo("done")
	s.peerAcks("b").gives("done 1")
}

func TestStrictAcknowledgesAfterApplying(t *testing.T) {
	s := withPeers(t)
	s.peerPublishes(s.peerCommits("c:a")).gives("apply c:a", "post ack to peer")
	s.peerCommits("c:unpublished")
	s.wait(250*ms).gives("apply c:unpublished", "post ack to peer")
}

func TestSilentInstanceCostsOneLeaseOnce(t *testing.T) {
	s := withPeers(t, "silent")
	s.step(invalidate(1, "c:k"))
	s.until("done 1").takes(time.Second, time.Second)
	s.step(invalidate(2, "c:k")).gives("done 2")

	s.peerRegisters("silent")
	s.step(invalidate(3, "c:k"))
	s.until("done 3").takes(time.Second, time.Second)
}

func TestOnlyARegistrationThatStaysTheSameForALeaseIsRemoved(t *testing.T) {
	s := withPeers(t, "dead", "alive")
	s.wait(999 * ms)
	equal(t, "dead is registered within its lease", s.registered("dead"), true)
	s.peerRegisters("alive")
	s.wait(750 * ms)
	equal(t, "dead is registered after it", s.registered("dead"), false)
	equal(t, "alive is registered", s.registered("alive"), true)
}

func TestLostRegistryIsWaitedOut(t *testing.T) {
	s := withPeers(t, "a")
	s.redis.evict(":leases")
	s.step(invalidate(1, "c:k"))
	s.until("done 1").takes(time.Second, time.Second)
}

func TestNewInstanceTrustsARegistryThatAnotherDeclaredComplete(t *testing.T) {
	s := withPeers(t)
	s.m = control.New(s.cfg)
	s.open()
	s.step(invalidate(1, "c:k")).gives("done 1")
}

func TestGoodbyeEndsTheWaitForAnInstance(t *testing.T) {
	s := withPeers(t, "a")
	s.step(invalidate(1, "c:k")).givesNo("done")
	s.step(control.Acked{Ack: control.Ack{Instance: "a"}}).gives("done 1")
	s.step(invalidate(2, "c:k")).gives("done 2")
}

func TestStrictCountsAQueuedInvalidationAsAFailure(t *testing.T) {
	s := withPeers(t)
	s.redis.down = true
	s.step(invalidate(1, "c:a")).gives("publish request c:a", "done 1 queued: unavailable")
}

func TestCloseLeavesTheRegistryAfterTheRenewalOnItsWay(t *testing.T) {
	s := withPeers(t)
	s.hold("read head")
	s.until("read head")
	s.step(control.Close{ID: 1}).givesNo("deregister")
	s.release().gives("post goodbye", "deregister", "done 1")
	equal(t, "registered", s.registered("me"), false)
}

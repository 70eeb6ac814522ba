package control_test

import (
	"context"
	"testing"
	"time"

	"github.com/knell/knell/internal/control"
)

func TestInvalidationIsAppliedBeforeItReturns(t *testing.T) {
	s := opened(t)
	s.step(invalidate(1, "c:a")).gives("commit c:a", "apply c:a", "post event c:a", "done 1").givesOne("apply")
}

func TestConcurrentInvalidationsShareOneCommit(t *testing.T) {
	s := opened(t)
	s.hold("commit...")
	s.step(invalidate(1, "c:a"), invalidate(2, "c:b"), invalidate(3, "c:c #red")).givesOne("commit")
	s.release("commit...").gives("done 1", "commit c:b c:c #red").givesNo("done 2", "done 3")
	s.release().gives("done 2", "done 3").givesOne("post event")
}

func TestKeyGoesToItsPartitionAndATagToAll(t *testing.T) {
	s := opened(t, partitions(2))
	s.step(invalidate(1, s.keyIn(1))).gives("commit "+s.keyIn(1)+" in partition 1", "done 1").givesOne("commit")

	s.hold("commit...")
	s.step(invalidate(2, "#red")).gives("commit #red").givesOne("commit")
	s.release("commit...").gives("commit #red in partition 1").givesNo("done", "finish")
	s.release().gives("done 2", "finish operations")
}

func TestOperationOfADeadSenderIsFinished(t *testing.T) {
	s := opened(t, partitions(2))
	s.peerCommitsOp("#red", "op")
	s.until("commit #red in partition 1").gives("finish operations").takes(500*ms, 750*ms)
	s.wait(2 * time.Second).givesNo("commit")
}

func TestInvalidationWaitsForReplicas(t *testing.T) {
	s := opened(t, func(c *control.Config) { c.WaitReplicas = 1 })
	s.hold("await replicas")
	s.step(invalidate(1, "c:a")).gives("apply c:a", "await replicas").givesNo("done")
	s.step(control.Replicated{Err: errDown}).gives("done 1: not replicated")
}

func TestAbandonedInvalidationHoldsHereAtOnce(t *testing.T) {
	s := opened(t)
	s.hold("commit...")
	s.step(invalidate(1, "c:a"))
	s.step(control.Abandon{ID: 1, Cause: context.Canceled}).gives("invalidate c:a", "done 1: invalidation not confirmed...")
	s.serves("c:a", onlyL1)
	s.release().givesNo("done")
	s.serves("c:a", bothTiers)
}

func TestAbandonedInvalidationKeepsNoSliceOfTheCaller(t *testing.T) {
	s := opened(t)
	s.hold("commit...")
	s.step(invalidate(1, "c:first"))
	s.step(invalidate(2, "c:paid"), control.Abandon{ID: 2, Cause: context.Canceled})
	reused := change("c:a")
	s.step(control.Invalidate{ID: 3, Change: reused}, control.Abandon{ID: 3, Cause: context.Canceled}).gives("done 3...")
	reused.Keys[0] = "c:other"
	s.release("commit...").givesNo("commit c:other")
	s.serves("c:a", onlyL1)
}

package control_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/knell/knell/internal/control"
)

// A Redis that is too slow for a whole backlog would get all of it again after
// each timeout, unless each round trip moves the progress.
func TestBacklogOfRequestsIsCommittedInPartsThatGrow(t *testing.T) {
	s := opened(t)
	s.redis.down = true
	for i := range 8 {
		names := make([]string, 500)
		for j := range names {
			names[j] = fmt.Sprintf("c:%d-%d", i, j)
		}
		s.peerRequests(strings.Join(names, " "))
	}
	s.redis.down = false
	s.hold("commit...")
	s.until("commit...").givesOne("commit")
	s.hasProgress(2)
	s.release("commit...")
	s.release("commit...") // The script that moves the progress waits for the others.
	s.hasProgress(6)
	s.release()
	equal(t, "debts", s.m.Status().Pending, 0)
}

// An instance learns of others' commits only as it renews, so at the stated load
// thousands of requests wait, and each new one is a step.
func TestStepDoesNotGoThroughTheRequestsThatWait(t *testing.T) {
	s := opened(t)
	for i := range 2000 {
		s.storeMessage(s.cfg.Subjects.Requests(), request(fmt.Sprint("c:", i)))
	}
	for _, delivered := range s.inbox {
		s.m.Step(s.now, delivered)
	}
	equal(t, "debts", s.m.Status().Pending, 2000)
	equal(t, "allocations of a step with nothing to do", testing.AllocsPerRun(100, func() { s.m.Step(s.now, control.Tick{}) }), 0)
}

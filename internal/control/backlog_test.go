package control_test

import (
	"fmt"
	"strings"
	"testing"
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

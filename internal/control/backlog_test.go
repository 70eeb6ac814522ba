package control_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/bus"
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
	equal(t, "pending", s.m.Status().Pending, 0)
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
	equal(t, "pending", s.m.Status().Pending, 2000)
	equal(t, "allocations of a step with nothing to do", testing.AllocsPerRun(100, func() { s.m.Step(s.now, control.Tick{}) }), 0)
}

// Without Redis the head's progress stays with the old stream, above every new sequence.
func TestRequestInANewStreamDoesNotGoThroughThoseThatWait(t *testing.T) {
	const each = 200
	s := opened(t)
	for range 2 * each {
		s.storeMessage(s.cfg.Subjects.Events(), (&bus.Event{Marker: "peer"}).Payload())
	}
	s.wait(time.Second)
	s.hasProgress(2 * each)
	s.redis.down = true
	s.replaceStream()
	s.until("log the stream was made anew...")
	s.step()

	for i := range each + 2 {
		s.storeMessage(s.cfg.Subjects.Requests(), request(fmt.Sprint("c:", i)))
	}
	waiting := s.inbox
	s.inbox = nil
	allocations := testing.AllocsPerRun(each+1, func() {
		s.m.Step(s.now, waiting[0])
		waiting = waiting[1:]
	})
	if allocations > 5 {
		t.Errorf("each request took %v allocations", allocations)
	}
	s.redis.down = false
	s.wait(time.Second).gives("commit c:0 c:1 ...")
}

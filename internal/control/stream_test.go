package control_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell/internal/control"
)

// Messages may be large, and a read that times out brings none of them.
func TestBacklogThatIsTooMuchForOneReadIsReadInParts(t *testing.T) {
	s := opened(t)
	s.nats.readLimit = 32
	for i := range 300 {
		s.missRequests(fmt.Sprint("c:", i))
	}
	s.wait(10 * time.Second)
	equal(t, "requests read", s.m.Status().Requests, 300)
	equal(t, "state", s.m.Status().State, control.Healthy)
	equal(t, "pending", s.m.Status().Pending, 0)
}

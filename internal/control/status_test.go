package control_test

import (
	"testing"

	"github.com/knell/knell/internal/control"
)

func TestOverrunsOfOneBoundDoNotSilenceAnother(t *testing.T) {
	s := opened(t)
	memory := control.Overran{Limit: control.Memory}
	s.step(memory, memory)
	s.step(memory).givesNo("log")
	s.step(memory).gives("log over capacity: " + string(control.Memory))
	s.step(control.Overran{Limit: control.Pending}).gives("log over capacity: " + string(control.Pending))
	equal(t, "overruns", s.m.Status().Overruns, 5)
}

package control_test

import (
	"testing"

	"github.com/knell/knell/internal/control"
)

func TestOverrunsOfOneBoundDoNotSilenceAnother(t *testing.T) {
	s := opened(t)
	memory := control.Overran{Bound: control.Memory}
	s.step(memory, memory)
	s.step(memory).givesNo("log")
	s.step(memory).gives("log over capacity: " + string(control.Memory))
	s.step(control.Overran{Bound: control.Debts}).gives("log over capacity: " + string(control.Debts))
	equal(t, "overruns", s.m.Status().Overruns, 5)
}

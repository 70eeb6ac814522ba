package store

import (
	"testing"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/l2"
)

func TestEntryWithUncheckedInputsIsNotCalledLive(t *testing.T) {
	state, _ := diagnose("page:1", &instance.Read{Reading: l2.Reading{State: l2.Unchecked}}, &api.Entry{})
	if state != "unchecked" {
		t.Errorf("got %q", state)
	}
}

package l2

import (
	"errors"
	"testing"
	"time"

	"github.com/knell/knell/internal/testkit/testenv"
)

// A fill that fails is kept in L1, so one that was overtaken must still hear of that.
func TestFullRedisFailsOnlyTheCallsThatWrite(t *testing.T) {
	rdb := testenv.Redis(t).Client(t)
	s, before, after := raced(t, rdb, "shop")
	r, seen := &Record{Value: []byte("v"), TTL: time.Hour}, &Reading{Head: after}
	must(s.Send(t.Context(), []Invocation{s.Lock("c:2", hex16(1), seen, time.Hour, false).Invocation}))
	must(rdb.ConfigSet(t.Context(), "maxmemory", "1").Result())
	replies := must(s.Send(t.Context(), []Invocation{
		s.Fill("c:0", hex16(2), before.Claim(), r).Invocation, s.Fill("c:1", hex16(3), after.Claim(), r).Invocation,
		s.Lock("c:2", hex16(4), seen, time.Hour, false).Invocation, s.Lock("c:3", hex16(5), seen, time.Hour, false).Invocation,
	}))
	for i, want := range []string{"refused", "busy"} {
		if got := replies[2*i]; got.err != nil || got.fields[0] != want {
			t.Errorf("got %q and error %v, want %s", got.fields, got.err, want)
		}
		if err := replies[2*i+1].err; !errors.Is(err, ErrNoRoom) {
			t.Errorf("the write beside the %s call: got error %v", want, err)
		}
	}
}

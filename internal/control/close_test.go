package control_test

import (
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

func TestCloseEndsEveryCallAndAllWork(t *testing.T) {
	s := opened(t)
	s.hold("check stream")
	s.step(control.Sync{ID: 1})
	s.step(control.Close{ID: 2}).gives("done 1: closed", "done 2")
	s.step(invalidate(3, "c:a"), control.Sync{ID: 4}).gives("done 3: closed", "done 4: closed").givesNo("commit")
	equal(t, "deadline", s.m.Deadline(), coherence.Forever)
}

func TestCloseWaitsForCommitsOnTheirWay(t *testing.T) {
	s := opened(t)
	s.hold("commit...")
	s.step(invalidate(1, "c:a"), invalidate(2, "c:b"), control.Close{ID: 3}).givesNo("done")
	s.release().gives("done 1", "commit c:b", "done 2", "done 3")
}

func TestCloseDoesNotWaitForEver(t *testing.T) {
	s := opened(t)
	s.hold("commit...")
	s.step(invalidate(1, "c:a"), control.Close{ID: 2})
	s.until("done 2: unavailable").gives("done 1: closed").takes(4*time.Second, 4*time.Second)
}

func TestCloseGivesPendingInvalidationsALastChance(t *testing.T) {
	for name, test := range map[string]struct {
		redisDown, natsDown bool
		want                []string
	}{
		"Redis is back": {natsDown: true, want: []string{"commit c:a", "done 2"}},
		"NATS is back":  {redisDown: true, want: []string{"publish request c:a", "done 2"}},
		"neither is":    {redisDown: true, natsDown: true, want: []string{"done 2: unavailable"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := opened(t)
			s.redis.down, s.nats.down = true, true
			s.step(invalidate(1, "c:a")).gives("done 1: unavailable")
			s.wait(time.Second)
			s.redis.down, s.nats.down = test.redisDown, test.natsDown
			s.step(control.Close{ID: 2}).gives(test.want...)
		})
	}
}

func TestCloseBeforeOpenLeavesRedisAlone(t *testing.T) {
	s := unopened(t, strict)
	s.step(control.Attach{ID: 1})
	s.step(control.Close{ID: 2}).gives("done 2").givesNo("read head", "deregister")
}

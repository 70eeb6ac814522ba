package control_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

// overSlowLink returns a script with 2 MB of its own invalidations that the stream lacks,
// and then lets time pass on a link that carries only so many bytes within the timeout.
func overSlowLink(t *testing.T, redisDown bool, bytes int) (s *script, keys []string) {
	s = opened(t)
	s.redis.down, s.nats.down = redisDown, true
	s.wait(time.Second)
	for call := range 20 {
		var c coherence.Change
		for i := range 100 {
			c.Keys = append(c.Keys, fmt.Sprintf("c:%d.%d.%s", call, i, strings.Repeat("x", 1000)))
		}
		keys = append(keys, c.Keys...)
		s.step(control.Invalidate{ID: control.CallID(call + 1), Change: c})
	}
	s.nats.down, s.nats.publishLimit = false, bytes
	for range 30 {
		if s.wait(time.Second); len(s.held) > 0 {
			s.wait(s.cfg.Timeout)
			s.release()
		}
	}
	return s, keys
}

func TestBacklogCrossesASlowLink(t *testing.T) {
	for name, redisDown := range map[string]bool{"requests": true, "events": false} {
		for bytes, wantClear := range map[int]bool{300_000: false, 50_000: true} {
			t.Run(fmt.Sprint(name, bytes), func(t *testing.T) {
				s, keys := overSlowLink(t, redisDown, bytes)
				stored, cleared := map[string]bool{}, false
				for _, m := range s.nats.messages {
					c := m.Request
					if m.Event != nil {
						c = m.Event.Change
					}
					cleared = cleared || c.All
					for _, key := range c.Keys {
						stored[key] = true
					}
				}
				equal(t, "cleared", cleared, wantClear)
				if !wantClear {
					equal(t, "keys in the stream", len(stored), len(keys))
				}
				s.wait(5*time.Second).givesNo("publish request", "publish event")
			})
		}
	}
}

func TestOwnQueuedRequestComesBackWithItsOtherForm(t *testing.T) {
	s := opened(t)
	s.redis.down = true
	s.wait(time.Second)
	s.step(invalidate(1, "c:caf\u00e9")).gives("invalidate c:caf\u00e9 c:cafe\u0301")
	s.wait(2 * time.Second).givesNo("publish request")
}

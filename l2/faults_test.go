package l2_test

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/testkit/redisproxy"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/l2"
)

func TestFlushRefusesWhatWasReadBefore(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t).Client(t), 4)
	absent := u.get(key)
	live := u.put(key, record("old"))
	for _, seen := range []*l2.Reading{absent, live} {
		u.ok(u.rdb.FlushAll(t.Context()).Err())
		u.ok(u.rdb.ScriptFlush(t.Context()).Err())
		u.set(l2.Write{Key: key, Record: record("slow"), Seen: seen}, l2.Conflict)
		u.fill(key, seen, record("slow"), l2.Moved)
		equal(u, "the state", u.get(key).State, l2.Missing)
	}
	u.ok(u.rdb.FlushAll(t.Context()).Err())
	u.put(key, record("new"))
}

func TestFailoverIsNoticedByASetOrAnInvalidation(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t, "--enable-debug-command", "local").Client(t), 1)
	for _, notice := range []func(){
		func() { u.set(l2.Write{Key: "other"}, l2.Committed) },
		func() { u.invalidate(coherence.Change{Keys: []string{"other"}}) },
	} {
		u.put(key, record("old"))
		u.ok(u.rdb.Do(t.Context(), "debug", "change-repl-id").Err())
		u.fill("other", u.get("other"), record("v"), l2.Stored)
		u.holds(key, "old")
		notice()
		equal(u, "the state", u.get(key).State, l2.OtherEpoch)
	}
}

func TestFullRedisStillInvalidates(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t, "--maxmemory-policy", "noeviction").Client(t), 1)
	u.put("tagged", record("v", tag))
	seen := u.put(key, record("old"))
	u.ok(u.rdb.ConfigSet(t.Context(), "maxmemory", "1").Err())

	_, fillErr := u.store.Fill(t.Context(), key, seen, record("v"))
	_, touchErr := u.store.Touch(t.Context(), key, seen, 2*time.Hour, 0)
	if !errors.Is(fillErr, l2.ErrNoRoom) || !errors.Is(touchErr, l2.ErrNoRoom) {
		t.Fatalf("fill: %v; touch: %v", fillErr, touchErr)
	}
	equal(u, "the version", u.set(l2.Write{Key: key, Record: record("new"), Seen: seen}, l2.Committed).Version, coherence.Version{})
	equal(u, "after the write", u.get(key).State, l2.Missing)
	u.invalidate(coherence.Change{Tags: []string{tag}})
	equal(u, "after the invalidation", u.get("tagged").State, l2.TagInvalidated)
	open(t, u.rdb, 4).invalidate(coherence.Change{All: true})
}

func TestSetThatIsOvertakenStoresNothing(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	u := open(t, server.Client(t), 1)
	var meanwhile atomic.Pointer[coherence.Change]
	addr := redisproxy.Start(t, server.Addr(), func(cmd redisproxy.Command, next func(redisproxy.Command) redisproxy.Reply) redisproxy.Reply {
		if cmd.IsScript() {
			if c := meanwhile.Swap(nil); c != nil {
				if err := u.store.Invalidate(t.Context(), *c); err != nil {
					t.Error(err)
				}
			}
		}
		return next(cmd)
	})
	slow := must(l2.Open(t.Context(), testenv.RedisClient(t, addr), l2.Options{Namespace: u.namespace}))
	for _, c := range reaching {
		u.put(key, record("old"))
		meanwhile.Store(&c.change)
		got := must(slow.Set(t.Context(), l2.Write{Key: key, Record: record("new", tag)}))
		if state := u.get(key).State; got.Status != l2.Committed || got.Version != (coherence.Version{}) || state != l2.Missing {
			t.Errorf("%+v: got %+v, and state %d", c.change, got, state)
		}
	}
}

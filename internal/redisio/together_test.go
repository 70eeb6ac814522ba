package redisio_test

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/internal/testkit/redisproxy"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/l2"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// hangingUp returns a store behind a proxy that hangs up on the commands that match, and counts the scripts among them.
func hangingUp(t *testing.T, matches func(redisproxy.Command) bool) (*l2.Store, *atomic.Int64) {
	t.Helper()
	var opened atomic.Bool
	var scripts atomic.Int64
	addr := redisproxy.Start(t, testenv.Redis(t).Addr(), redisproxy.Answer("", func(cmd redisproxy.Command) bool {
		hangs := opened.Load() && matches(cmd)
		if hangs && cmd.IsScript() {
			scripts.Add(1)
		}
		return hangs
	}))
	rdb := testenv.RedisClient(t, addr, func(o *redis.Options) { o.MaxRetries = -1 })
	store, err := l2.Open(t.Context(), rdb, l2.Options{Namespace: "shop", Partitions: 3})
	if err != nil {
		t.Fatal(err)
	}
	opened.Store(true)
	return store, &scripts
}

func commitOf(partition int, tags ...string) control.Commit {
	var c control.Commit
	c.Known.Partition = partition
	for _, tag := range tags {
		c.Invalidations = append(c.Invalidations, keyspace.Invalidation{Change: coherence.Change{Tags: []string{tag}}, Payload: []byte(tag)})
	}
	return c
}

func TestHangUpFailsOnlyTheCommitThatCausedIt(t *testing.T) {
	t.Parallel()
	store, _ := hangingUp(t, func(cmd redisproxy.Command) bool { return cmd.IsScript() && cmd.Names("disliked") })
	replies := redisio.Trip{commitOf(0, "before"), commitOf(1, "disliked"), commitOf(2, "after")}.Perform(t.Context(), store)
	for p, want := range []string{"before", "", "after"} {
		got := replies[p].(control.Committed)
		if got.Partition != p || (want == "") != errors.Is(got.Err, keyspace.ErrHungUp) {
			t.Fatalf("partition %d: got %+v", p, got)
		} else if want == "" {
			continue
		}
		if got.Err != nil || len(got.Commits) != 1 {
			t.Fatalf("partition %d: got %+v", p, got)
		}
		seq := got.Commits[0].Position.Seq
		if log, err := store.Log(t.Context(), p, seq, seq); err != nil || len(log) != 1 || string(log[0].Payload) != want {
			t.Errorf("partition %d: logged %+v, %v", p, log, err)
		}
	}
}

func TestCommitsAreNotSentSinglyForNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		trip    redisio.Trip
		matches func(redisproxy.Command) bool
		hungUp  bool
	}{
		"in an outage": {
			redisio.Trip{commitOf(0, "a"), commitOf(1, "b")},
			func(cmd redisproxy.Command) bool { return cmd.IsScript() || cmd.Is("strlen") }, false,
		},
		"for one partition": {redisio.Trip{commitOf(0, "a", "b")}, redisproxy.Command.IsScript, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			store, scripts := hangingUp(t, c.matches)
			for _, reply := range c.trip.Perform(t.Context(), store) {
				if err := reply.(control.Committed).Err; err == nil || errors.Is(err, keyspace.ErrHungUp) != c.hungUp {
					t.Errorf("got %v", err)
				}
			}
			if n := scripts.Load(); n != 1 {
				t.Errorf("the proxy hung up on %d scripts", n)
			}
		})
	}
}

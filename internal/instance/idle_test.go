package instance_test

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var settings = coherence.Settings{Partitions: 16, MaxStaleness: time.Minute}

// idler is an instance without NATS that renews often, and counts what it sends.
type idler struct {
	*instance.Instance
	scripts, confirmed, confirmedFirst, tagsApplied atomic.Int64
}

func startIdler(t *testing.T, rdb redis.UniversalClient) *idler {
	t.Helper()
	in := &idler{}
	if cluster, ok := rdb.(*redis.ClusterClient); ok {
		must(t, cluster.ForEachShard(t.Context(), func(_ context.Context, node *redis.Client) error { node.AddHook(in); return nil }))
	} else {
		rdb.AddHook(in)
	}
	var err error
	in.Instance, err = instance.New(instance.WithTuning(t.Context(), instance.Tuning{Tick: 20 * time.Millisecond}), instance.Options{
		Redis: rdb, Namespace: "shop", Settings: settings, Timeout: 20 * time.Second,
		Sink: func(_ int, c coherence.Change, _ coherence.Order, _ coherence.Instant) {
			in.tagsApplied.Add(int64(len(c.Tags)))
		},
	})
	must(t, err)
	must(t, in.Start(t.Context()))
	t.Cleanup(func() { must(t, in.Close()) })
	return in
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (in *idler) DialHook(next redis.DialHook) redis.DialHook { return next }

func (in *idler) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if strings.HasPrefix(cmd.Name(), "eval") {
			in.scripts.Add(1)
		}
		return next(ctx, cmd)
	}
}

func (in *idler) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if n := slices.IndexFunc(cmds, func(cmd redis.Cmder) bool { return cmd.Name() != "getex" }); n > 0 {
			in.confirmed.Add(int64(n))
			if slices.ContainsFunc(cmds[:n], func(cmd redis.Cmder) bool { return cmd.Args()[1] == "knell:{shop:0}:head" }) {
				in.confirmedFirst.Add(1)
			}
		}
		return next(ctx, cmds)
	}
}

// rests waits for four rounds' worth of heads with no script among them.
func (in *idler) rests(t *testing.T) {
	t.Helper()
	scripts, from := in.scripts.Load(), in.confirmed.Load()
	testenv.Eventually(t, "renewals without scripts", func() bool {
		if now := in.scripts.Load(); now != scripts {
			scripts, from = now, in.confirmed.Load()
		}
		return in.confirmed.Load() >= from+4*int64(settings.Partitions)
	})
}

func TestIdleInstanceFinishesAnOperationThatItsSenderLeft(t *testing.T) {
	t.Parallel()
	for name, clients := range map[string]func(*testing.T) (a, b redis.UniversalClient){
		"one server": func(t *testing.T) (a, b redis.UniversalClient) {
			s := testenv.Redis(t)
			return s.Client(t), s.Client(t)
		},
		"cluster": func(t *testing.T) (a, b redis.UniversalClient) {
			s := testenv.RedisCluster(t, 0)
			return s.Client(t), s.Client(t)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			own, rdb := clients(t)
			in := startIdler(t, own)
			in.rests(t)
			e := bus.Event{Change: coherence.Change{Tags: []string{"brand:7"}}}
			store := redisio.NewStore(keyspace.New(rdb, keyspace.Options{Namespace: "shop", Settings: settings}))
			_, err := private.Of(store).Commit(keyspace.Known{}, keyspace.Invalidation{Change: e.Change, Payload: e.Payload(), Op: "left"}).Do(t.Context(), private.Of(store).Space)
			must(t, err)
			testenv.Eventually(t, "partition 0's event", func() bool { return in.tagsApplied.Load() == 1 })

			// The others come to rest. Partition 0 must not, though its head stands still.
			from, first := in.confirmed.Load(), in.confirmedFirst.Load()
			testenv.Eventually(t, "some rounds", func() bool { return in.confirmed.Load() > from+100 })
			if in.confirmedFirst.Load() != first {
				t.Error("partition 0 went without the script while it had an operation to watch")
			}
			must(t, rdb.HSet(t.Context(), "knell:{shop:0}:ops", "left", "1 "+string(e.Payload())).Err())
			testenv.Eventually(t, "every partition's event", func() bool { return in.tagsApplied.Load() == int64(settings.Partitions) })
			in.rests(t)
		})
	}
}

func TestIdleInstanceNoticesThatItsServerHasChanged(t *testing.T) {
	t.Parallel()
	newEpochs := func(s control.Status) bool { return s.EpochChanges == int64(settings.Partitions) }
	down := func(s control.Status) bool { return s.State == control.Isolated }
	for name, c := range map[string]struct {
		command []any
		noticed func(control.Status) bool
	}{
		"another history": {[]any{"debug", "change-repl-id"}, newEpochs},
		"flushed":         {[]any{"flushall"}, newEpochs},
		"fenced":          {[]any{"config", "set", "min-replicas-to-write", 1}, down},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.Redis(t, "--enable-debug-command", "yes")
			in := startIdler(t, server.Client(t))
			in.rests(t)
			must(t, server.Client(t).Do(t.Context(), c.command...).Err())
			from := in.confirmed.Load()
			testenv.Eventually(t, "the change", func() bool { return c.noticed(in.Stats().Status) })
			// It may have confirmed its heads just before, and rests again soon after a new epoch.
			if n := in.confirmed.Load() - from; n > 32*int64(settings.Partitions) {
				t.Errorf("%d heads were confirmed before it noticed", n)
			}
		})
	}
}

func TestIdleInstanceKeepsToScriptsWherePlainCommandsWillNotDo(t *testing.T) {
	t.Parallel()
	type wrapped struct{ redis.UniversalClient }
	denied, plain := testenv.Redis(t).Client(t), testenv.Redis(t).Client(t)
	must(t, denied.Do(t.Context(), "acl", "setuser", "default", "-getex").Err())
	for rdb, most := range map[redis.UniversalClient]int{denied: 2 * settings.Partitions, wrapped{plain}: 0} {
		in := startIdler(t, rdb)
		testenv.Eventually(t, "twenty rounds", func() bool { return in.scripts.Load() > 20*int64(settings.Partitions) })
		if s, n := in.Stats().Status, in.confirmed.Load(); s.RedisFailures > 0 || n > int64(most) {
			t.Errorf("%T: %d failures and %d plain reads of heads, want none and at most %d", rdb, s.RedisFailures, n, most)
		}
	}
}

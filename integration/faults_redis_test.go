//go:build unix

package integration

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

var redisFaults = []fault{
	{"redis-restart-empty", restartEmpty},
	{"redis-restart-old-snapshot", restartFromSnapshot},
	{"flushall", flushAll},
	{"script-flush", flushScripts},
	{"evict-allkeys-random", func(f *fleet) { evict(f, "allkeys-random") }},
	{"evict-volatile-ttl", func(f *fleet) { evict(f, "volatile-ttl") }},
	{"full-noeviction", fillMemory},
}

var noINFOFaults = []fault{
	{"flushall", func(f *fleet) { flushAll(f); f.deniedINFO() }},
	{"redis-restart-old-snapshot", func(f *fleet) { restartFromSnapshot(f); f.deniedINFO() }},
}

func (f *fleet) deniedINFO() {
	f.t.Helper()
	for _, m := range f.modes {
		if head := f.head(m, 0); !slices.Contains(head, "-") {
			f.t.Fatalf("the head has a replication id: %v", head)
		}
	}
}

// probeRedisDown checks what an outage of Redis promises, for a whole fleet.
func (f *fleet) probeRedisDown(a, b *process) {
	f.t.Helper()
	f.untilState(knell.RedisDown, f.procs...)
	f.probe(invalidation(a, succeeds, fails), request(b), staged{b, verify.OpSet, [2]outcome{succeeds, fails}})
	f.untilGrown("queued invalidations", func(s Status) int64 { return s.Queued }, a)
	f.servesL1(f.modes[:1], f.procs...)
	f.stopsServingL1(strict, b)
}

func restartEmpty(f *fleet) {
	a, b, _ := f.cast()
	f.excuseLoads()
	f.must(f.redis.Kill())
	f.probeRedisDown(a, b)
	f.must(f.redis.Restart(f.t.Context(), embedded.WipeData))
	f.untilNewEpoch()
}

// restartFromSnapshot brings back entries that were invalidated, with a head under which they are alive.
func restartFromSnapshot(f *fleet) {
	a, b, _ := f.cast()
	f.must(f.admin.Save(f.t.Context()).Err())
	f.probeSuccess(a)
	promoted := f.failover()
	f.must(f.redis.Kill())
	f.must(f.redis.Restart(f.t.Context(), embedded.KeepData))
	promoted()
	if f.figure(f.admin, "rdb_last_load_keys_loaded") == 0 {
		f.t.Fatal("Redis came back without the snapshot")
	}
	f.outlast()
	f.readReserved()
	f.untilNewEpoch()
	f.probeSuccess(b)
}

// failover lets old values come back until it is over. The new epoch starts cold.
func (f *fleet) failover() (promoted func()) {
	f.notef("a failover begins")
	f.excuseLoads()
	return f.suspendBound("promoted")
}

// repeatedly calls step at an interval until the returned function is called,
// or for at most the suite's patience.
func (f *fleet) repeatedly(interval time.Duration, step func(ctx context.Context, n int) error) (stop func()) {
	ctx, cancel := context.WithTimeout(f.t.Context(), testenv.Patience)
	var running sync.WaitGroup
	running.Go(func() {
		for n := 0; ctx.Err() == nil; n++ {
			if err := step(ctx, n); err != nil && ctx.Err() == nil {
				f.t.Error(err)
				return
			}
			time.Sleep(interval)
		}
	})
	return func() { cancel(); running.Wait() }
}

// flushAll flushes several times, so that some flush meets a load or a commit.
func flushAll(f *fleet) {
	a, b, _ := f.cast()
	f.excuseLoads()
	stop := f.repeatedly(150*time.Millisecond, func(ctx context.Context, _ int) error { return f.admin.FlushAll(ctx).Err() })
	defer stop()
	f.stage(invalidation(a, succeeds, succeeds), request(b))
	f.untilNewEpoch()
	stop()
	f.probeSuccess(b)
}

func flushScripts(f *fleet) {
	a, _, _ := f.cast()
	before := f.figure(f.admin, "errorstat_NOSCRIPT")
	defer f.repeatedly(100*time.Millisecond, func(ctx context.Context, _ int) error { return f.admin.ScriptFlush(ctx).Err() })()
	f.probeSuccess(a)
	f.servesL1(f.modes, f.procs...)
	if f.figure(f.admin, "errorstat_NOSCRIPT") == before {
		f.t.Fatal("no call found its script gone")
	}
}

// evict keeps Redis over its limit until it has evicted knell's entries and
// stamps and, if the policy allows, a head.
func evict(f *fleet, policy string) {
	a, _, _ := f.cast()
	ctx := f.t.Context()
	events := f.admin.Subscribe(ctx, "__keyevent@0__:evicted")
	defer func() { f.must(events.Close()) }()
	_, err := events.Receive(ctx)
	f.must(err)
	evicted := events.Channel(redis.WithChannelSize(1 << 14))

	f.excuseLoads()
	limit := f.figure(f.admin, "used_memory") + 64<<10
	f.configure("notify-keyspace-events", "Ee", "maxmemory-policy", policy, "maxmemory", strconv.FormatInt(limit, 10))
	// The ballast outlives knell's keys, and is small, so that they go a few at a time.
	ballast, written := strings.Repeat("b", 1024), 0
	stop := f.repeatedly(10*time.Millisecond, func(ctx context.Context, _ int) error {
		pipe := f.admin.Pipeline()
		for range 4 {
			written++
			pipe.Set(ctx, "ballast:"+strconv.Itoa(written), ballast, 24*time.Hour)
		}
		if _, err := pipe.Exec(ctx); !redis.IsOOMError(err) {
			return err
		}
		return nil
	})
	defer stop()

	var awaited []string
	for _, m := range f.modes {
		awaited = append(awaited, m.String()+" e:", m.String()+" t:")
	}
	if strings.HasPrefix(policy, "allkeys") {
		awaited = append(awaited, " head")
	}
	f.eventually("evictions", func() error {
		for range len(evicted) {
			key := (<-evicted).Payload
			namespace, _, _ := strings.Cut(strings.TrimPrefix(key, "knell:{"), ":")
			_, name, _ := strings.Cut(key, "}:")
			awaited = slices.DeleteFunc(awaited, func(kind string) bool { return strings.Contains(namespace+" "+name, kind) })
		}
		if len(awaited) > 0 {
			return fmt.Errorf("none yet of %q", awaited)
		}
		return nil
	})
	f.probeSuccess(a)
	f.probeSuccess(a)
	stop()
	f.configure("maxmemory", "0", "maxmemory-policy", "noeviction", "notify-keyspace-events", "")
	left, err := f.admin.Keys(ctx, "ballast:*").Result()
	f.must(err)
	if len(left) > 0 {
		f.must(f.admin.Del(ctx, left...).Err())
	}
}

// fillMemory leaves no room for any write. Invalidations must commit all the same.
func fillMemory(f *fleet) {
	a, _, _ := f.cast()
	before := f.figure(f.admin, "errorstat_OOM")
	f.configure("maxmemory", "1")
	// Strict succeeds only by committing.
	f.probeSuccess(a)
	f.eventually("a refused write", func() error {
		if f.figure(f.admin, "errorstat_OOM") == before {
			return errors.New("Redis has refused none")
		}
		return nil
	})
	f.servesL1(f.modes, f.procs...)
	f.configure("maxmemory", "0")
}

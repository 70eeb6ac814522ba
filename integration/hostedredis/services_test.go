package hostedredis

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/redisproxy"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

func unlimited() *atomic.Int64 {
	var writes atomic.Int64
	writes.Store(-1)
	return &writes
}

func eachService(t *testing.T, test func(*testing.T, redisproxy.Behaviour)) {
	for name, service := range map[string]redisproxy.Behaviour{
		"split MGET":     redisproxy.SplitMGET,
		"Envoy":          redisproxy.Envoy(),
		"Redis Software": redisproxy.RedisSoftware(),
		"serverless":     redisproxy.Serverless(),
		"Dragonfly":      redisproxy.Dragonfly(unlimited()),
	} {
		t.Run(name, func(t *testing.T) { test(t, service) })
	}
}

func runChecker(t *testing.T, rdb redis.UniversalClient) {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	report, err := verify.Run(ctx, verify.Options{
		Redis: rdb, NATS: testenv.NATS(t).Conn(t), Instances: 2, Partitions: 2, Duration: testenv.Patience, Timeout: testenv.Patience,
		Spec: verify.Spec{Keys: 32, MaxStaleness: time.Second}, Workload: verify.Workload{Seed: 1, Reads: 1000, Writes: 40},
		Progress: func(elapsed time.Duration, c verify.Counts) {
			if elapsed > 2*time.Second && c.Writes > 100 && c.L1Hits > 0 {
				stop()
			}
		},
	})
	// Without SCAN the checker cannot remove its keys.
	if ctx.Err() == nil || (!errors.Is(err, context.Canceled) && !strings.Contains(fmt.Sprint(err), "remove the namespace's keys: ERR unsupported")) {
		t.Fatalf("%v, after %+v", err, report)
	}
	if report.Violations != 0 || report.ReadErrors != 0 || report.Unconfirmed != 0 || len(report.Needless) > 0 {
		t.Errorf("%+v\n%v\n%v", report.Counts, report.First, report.Needless)
	}
}

// readsLate sends reads to a real replica, which is two seconds behind.
func (w *world) readsLate() redisproxy.Behaviour {
	w.t.Helper()
	_, slow := w.server.Linked(w.t)
	host, port, err := net.SplitHostPort(slow.Addr())
	must(w.t, err)
	must(w.t, w.admin.ConfigSet(w.ctx, "repl-diskless-sync-delay", "0").Err())
	replica := testenv.Redis(w.t, "--replicaof", host, port)
	rdb := replica.Client(w.t)
	testenv.Eventually(w.t, "the replica to be in step", func() bool {
		return strings.Contains(rdb.Info(w.ctx, "replication").Val(), "master_link_status:up")
	})
	slow.Delay(link.Both, 2*time.Second)
	return redisproxy.ReadFrom(w.t, replica.Addr())
}

func TestCheckerPasses(t *testing.T) {
	eachService(t, func(t *testing.T, service redisproxy.Behaviour) { runChecker(t, newWorld(t).through(service)) })
	t.Run("wrapped client", func(t *testing.T) { runChecker(t, embeds{newWorld(t).admin}) })
	t.Run("Envoy that reads a replica", func(t *testing.T) {
		w := newWorld(t)
		runChecker(t, w.through(redisproxy.Envoy(), w.readsLate()))
	})
	t.Run("wrapped client of a proxy that reads a replica", func(t *testing.T) {
		w := newWorld(t)
		runChecker(t, embeds{w.through(w.readsLate())})
	})
}

func TestOddNamesAreSharedAndInvalidatedSingly(t *testing.T) {
	names := []string{"/users/{id}", "/users/{id}{shop:0}", "}", "{", "{}", "a\n{b}\r\n", "%7D", "ÿ", "\x00"}
	eachService(t, func(t *testing.T, service redisproxy.Behaviour) {
		w := newWorld(t)
		a, b := w.join(w.through(service)), w.join(w.through(service))
		for _, name := range names {
			a.reads(name, "old", knell.FromLoader)
		}
		for _, name := range names {
			w.update("old")
			b.sync().reads(name, "old", knell.FromL2)
			for member, err := range b.client.TagMembers(w.ctx, "of-"+name) {
				must(t, err)
				equal(t, "the tag's member", member, "c:"+name)
			}
			w.update("by key")
			must(t, a.Invalidate(w.ctx, name))
			b.sync().reads(name, "by key", knell.FromLoader)
			w.update("by tag")
			must(t, a.client.InvalidateTags(w.ctx, "of-"+name))
			b.sync().reads(name, "by tag", knell.FromLoader)
			must(t, a.sync().Set(w.ctx, name, "set"))
			b.sync().reads(name, "set", knell.FromL2)
		}
		a.neverLostRedis()
		b.neverLostRedis()
	})
}

// Instances of the first release would not find an escaped name.
func TestNamesAreEscapedOnlyWhereTheServerNeedsIt(t *testing.T) {
	w := newWorld(t)
	w.join(w.through(redisproxy.Envoy())).reads("{id}", "old")
	w.join(w.through(redisproxy.RedisSoftware())).reads("plain", "old")
	equal(t, "entries under their own names", w.admin.Exists(w.ctx, prefix+"e:c:{id}", prefix+"e:c:plain").Val(), 2)
}

func TestInvalidationBetweenTheGETsOfOneMGET(t *testing.T) {
	invalidations := map[string]func(*node) error{
		"key":   func(n *node) error { return n.Invalidate(n.ctx, "k") },
		"tag":   func(n *node) error { return n.client.InvalidateTags(n.ctx, "of-k") },
		"cache": func(n *node) error { return n.Clear(n.ctx) },
		"all":   func(n *node) error { return n.client.Clear(n.ctx) },
	}
	for name, invalidate := range invalidations {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			writer := w.join(w.admin)
			// The head, the entry and the cache's stamp; then the tag's, and the head again.
			for before := range int64(5) {
				w.update("old")
				must(t, writer.Invalidate(w.ctx, "k"))
				writer.reads("k", "old", knell.FromLoader)
				var reader *node
				var left atomic.Int64
				reader = w.join(w.through(redisproxy.SplitMGET, func(cmd redisproxy.Command, next func(redisproxy.Command) redisproxy.Reply) redisproxy.Reply {
					if cmd.Is("get") && left.Add(-1) == 0 {
						w.update("new")
						if err := errors.Join(invalidate(writer), reader.client.Sync(w.ctx)); err != nil {
							t.Error(err)
						}
					}
					return next(cmd)
				}))
				left.Store(before + 1)
				_, err := reader.Get(w.ctx, "k")
				must(t, err)
				equal(t, "the race was run", left.Load() <= 0, true)
				reader.reads("k", "new")
			}
		})
	}
}

func TestProxyThatReadsAReplica(t *testing.T) {
	w := newWorld(t)
	writer := w.join(w.admin)
	writer.reads("k", "old")
	writer.reads("kept", "old")
	reader := w.join(w.through(redisproxy.Envoy(), redisproxy.ReadFrom(t, w.frozenReplica().Addr())))
	reader.reads("kept", "old", knell.FromL2)
	w.update("new")
	must(t, writer.Invalidate(w.ctx, "k"))
	reader.sync().reads("k", "new", knell.FromLoader)
	reader.reads("kept", "old", knell.FromL1)
}

func TestFailoverIsNoticedWithoutINFOInScripts(t *testing.T) {
	w := newWorld(t)
	first := w.join(w.through(redisproxy.RedisSoftware()))
	w.wantLogged("noticed only at the next renewal")
	first.reads("k", "old")
	must(t, w.admin.Save(w.ctx).Err())
	w.update("new")
	must(t, first.Invalidate(w.ctx, "k"))
	must(t, first.client.Close())

	must(t, w.server.Kill())
	must(t, w.server.Restart(w.ctx, embedded.KeepData))
	equal(t, "entries restored", w.admin.Exists(w.ctx, prefix+"e:c:k").Val(), 1)
	w.join(w.through(redisproxy.RedisSoftware())).reads("k", "new", knell.FromLoader)
	w.join(w.through(redisproxy.RedisSoftware())).reads("k", "new", knell.FromL2)
}

func TestReplicationIDOfAnyShardIsNotUsed(t *testing.T) {
	w := newWorld(t)
	var turn atomic.Int64
	n := w.join(w.through(func(cmd redisproxy.Command, next func(redisproxy.Command) redisproxy.Reply) redisproxy.Reply {
		return redisproxy.Info("replication", fmt.Sprint("master_replid:a", turn.Add(1)))(cmd, next)
	}, redisproxy.RedisSoftware()))
	w.wantLogged("no steady replication id")
	n.reads("k", "old")
	n.sync().sync().reads("k", "old", knell.FromL1)
}

func TestServerIsExaminedAfterADegradedStart(t *testing.T) {
	w := newWorld(t)
	var down atomic.Bool
	rdb := w.through(redisproxy.Answer("", func(redisproxy.Command) bool { return down.Load() }), redisproxy.RedisSoftware())
	down.Store(true)
	n := w.join(rdb, func(cfg *knell.Config) { cfg.StartDegraded = true })
	down.Store(false)
	testenv.EventuallyNoError(t, "Redis to be back", func() error { return n.client.Sync(w.ctx) })
	n.reads("{id}", "old")
	w.join(rdb).reads("{id}", "old", knell.FromL2)
}

func TestActiveActiveIsRefusedEvenForADegradedStart(t *testing.T) {
	w := newWorld(t)
	cfg := w.config(w.through(redisproxy.ActiveActive()))
	cfg.StartDegraded = true
	if _, err := knell.Open(w.ctx, cfg); !strings.Contains(fmt.Sprint(err), "Active-Active") {
		t.Errorf("got %v", err)
	}
	equal(t, "keys left", w.admin.DBSize(w.ctx).Val(), 0)
}

func TestMemoryRunsOutAtEachWriteOfAScript(t *testing.T) {
	calls := map[string]func(*node) error{
		"invalidate": func(n *node) error { return n.Invalidate(n.ctx, "k") },
		"tag":        func(n *node) error { return n.client.InvalidateTags(n.ctx, "of-k") },
		"set":        func(n *node) error { return n.Set(n.ctx, "k", "new") },
	}
	for name, call := range calls {
		t.Run(name, func(t *testing.T) {
			w, writes := newWorld(t), unlimited()
			rdb := w.through(redisproxy.Dragonfly(writes))
			writer, reader := w.join(rdb), w.join(rdb)
			failed := 0
			for allowed := range int64(7) {
				w.update("old")
				must(t, reader.Invalidate(w.ctx, "k"))
				reader.reads("k", "old")
				writer.sync()
				w.update("new")
				writes.Store(allowed)
				writer.reads(fmt.Sprint("filled", allowed), "new")
				if err := call(writer); err != nil {
					failed++
					equal(t, "the error says why: "+err.Error(), strings.Contains(err.Error(), "out of memory"), true)
				}
				writer.reads("k", "new")
				writes.Store(-1)
				testenv.EventuallyNoError(t, "the invalidation to be committed", func() error { return writer.client.Sync(w.ctx) })
				reader.sync().reads("k", "new")
			}
			equal(t, "some calls failed, and not all", failed > 0 && failed < 7, true)
			equal(t, "a clear was tried", strings.Contains(w.log(), "cleared instead"), false)
		})
	}
}

// backUp asks for a snapshot as redis-cli --rdb does.
func (w *world) backUp() {
	conn, err := net.Dial("tcp", w.server.Addr())
	must(w.t, err)
	defer func() { _ = conn.Close() }()
	_, err = io.WriteString(conn, "SYNC\r\n")
	must(w.t, err)
	for b := []byte{0}; b[0] != '$'; {
		_, err = conn.Read(b)
		must(w.t, err)
	}
}

func TestLogNamesTheCauseOfANewEpoch(t *testing.T) {
	w := newWorld(t, "--repl-backlog-ttl", "0")
	n := w.join(w.admin)
	w.backUp()
	n.sync().wantLogged("redis-cli --rdb")

	// With the backlog kept, later backups leave the replication id alone.
	n.reads("k", "old")
	w.backUp()
	n.sync().reads("k", "old", knell.FromL1)

	must(t, w.admin.Del(w.ctx, prefix+"head").Err())
	n.sync().wantLogged(`cause="the head was evicted, flushed or set back"`)
	causes := slices.DeleteFunc(strings.Split(w.log(), "\n"), func(line string) bool { return !strings.Contains(line, "new epoch") })
	equal(t, "new epochs", len(causes), 2)
}

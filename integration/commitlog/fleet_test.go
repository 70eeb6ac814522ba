//go:build unix

package commitlog

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
	"github.com/knell/knell/postgres"
)

const (
	namespace = "shop"
	instances = 3
	maxLag    = 2 * time.Second
	timeout   = time.Second
	// A stale entry shows only if nothing writes it again within maxLag, so there are few writes for each key.
	keys, readRate, writeRate = 200, 500, 12
	// pastTheBound is long enough for writes to fall due.
	pastTheBound = maxLag + maxLag/4
)

// setup is how a fleet is deployed.
type setup struct {
	strict, permanentSlot bool
	partitions            int
	// standby starts one. The followers wait for it only if it is a replica, which loaders read.
	standby, replica bool
}

// fleet is three instances in this process, two followers in their own, and the servers.
type fleet struct {
	t   *testing.T
	rng *rand.Rand
	setup
	redis            *testenv.RedisServer
	nats             *testenv.NATSServer
	primary, standby *testdb.DB
	db               database
	source           *verify.Source
	members          []*verify.Member
	followers        [2]*follower
	followerConfig   followerConfig
	timeline         timeline

	// active and second are the followers, by their roles at the last recovery.
	active, second *follower
	stopWrites     func()
	// excuses end when the caches are warm again.
	excuses []func()
}

func newFleet(t *testing.T, s setup, seed uint64) *fleet {
	f := &fleet{t: t, rng: rand.New(rand.NewPCG(seed, 0)), setup: s, redis: testenv.Redis(t), nats: testenv.NATS(t), stopWrites: func() {}}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("seed %d, %+v:\n%s", seed, s, &f.timeline)
		}
	})
	f.startDatabase()
	for i := range instances {
		f.join(fmt.Sprint("instance ", i+1))
	}
	for i := range f.followers {
		f.followers[i] = &follower{f: f, name: fmt.Sprint("follower ", i+1)}
		t.Cleanup(f.followers[i].kill)
		f.followers[i].start()
	}
	f.excuseLoads()
	t.Cleanup(f.work(verify.Workload{Reads: readRate}))
	t.Cleanup(func() { f.stopWrites() })
	f.awaitRecovery()
	return f
}

func (f *fleet) startDatabase() {
	f.primary = testdb.Own(f.t, []string{"wal_keep_size=64MB"}, schema)
	pool := f.connect(f.primary)
	f.db.route.Store(&route{pool, pool, "on"})
	var err error
	f.source, err = verify.NewFollowedSource(verify.Spec{Keys: keys, Strict: f.strict, MaxStaleness: time.Second},
		verify.Followed{Database: &f.db, Name: "main", MaxLag: maxLag})
	f.must(err)
	f.rewrite(restore)

	cfg := postgres.Config{URL: f.primary.URL, Rules: []byte(rules), PermanentSlot: f.permanentSlot, StartDegraded: true}
	if f.setup.standby {
		// A query that conflicts with replay would fail its load.
		f.standby = f.primary.Standby("hot_standby_feedback=on")
		cfg.URL = strings.Replace(cfg.URL, "@", "@"+f.standby.Server.Addr()+",", 1)
	}
	if f.replica {
		cfg.Replicas = []string{f.standby.URL}
		f.db.route.Store(&route{pool, f.connect(f.standby), "on"})
	}
	f.followerConfig = followerConfig{f.redis.Addr(), f.nats.URL(), cfg}
}

func (f *fleet) connect(db *testdb.DB) *pgxpool.Pool {
	pool, err := pgxpool.New(context.Background(), db.URL+"&pool_max_conns=12")
	f.must(err)
	f.t.Cleanup(pool.Close)
	return pool
}

func (f *fleet) join(name string) {
	rdb, nc, spec := f.redis.Client(f.t), f.nats.Conn(f.t), f.source.Spec()
	client, err := knell.Open(testenv.Context(f.t), knell.Config{
		Redis: rdb, NATS: nc, Namespace: namespace, Strict: spec.Strict, MaxStaleness: spec.MaxStaleness, Partitions: f.partitions,
		Timeout: timeout, StartDegraded: true, Logger: slog.New(slog.NewTextHandler(f.timeline.of(name), nil)),
	})
	f.must(err)
	f.t.Cleanup(func() { _ = client.Close() }) // It has sent nothing that could be lost.
	witness := verify.NewWitness(rdb, nc, spec.MaxStaleness, timeout)
	f.t.Cleanup(background(witness.Run))
	m, err := f.source.Join(client, nil, witness)
	f.must(err)
	f.members = append(f.members, m)
}

func background(jobs ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, job := range jobs {
		running.Go(func() { job(ctx) })
	}
	return func() { cancel(); running.Wait() }
}

func (f *fleet) work(w verify.Workload) (stop func()) {
	w.Seed = f.rng.Uint64()
	var jobs []func(context.Context)
	for _, m := range f.members {
		jobs = append(jobs, func(ctx context.Context) { m.Work(ctx, w) })
	}
	return background(jobs...)
}

func (f *fleet) startWrites() { f.stopWrites = f.work(verify.Workload{Writes: writeRate}) }

// rewrite commits SQL that gives every row the namespace's next version.
func (f *fleet) rewrite(sql func(verify.Contents) string) {
	f.t.Helper()
	f.must(f.source.Rewrite(testenv.Context(f.t), func(ctx context.Context, c verify.Contents) error {
		_, err := f.primary.Conn().Exec(ctx, sql(c))
		return err
	}))
}

// excuseLoads is for a fault that rightly costs them.
func (f *fleet) excuseLoads() { f.excuses = append(f.excuses, f.source.ExcuseLoads()) }

// outlastTheBound lets the traffic run until what is being committed now is due.
func (f *fleet) outlastTheBound() { time.Sleep(pastTheBound) }

// awaitRecovery stops the writes, and waits until every instance has everything in L1.
// It asks for nothing but reads, since the caches must recover by themselves.
func (f *fleet) awaitRecovery() {
	f.t.Helper()
	f.stopWrites()
	testenv.EventuallyNoError(f.t, "the followers and the caches", func() (err error) {
		if f.active, f.second, err = f.roles(); err != nil {
			return err
		}
		return f.sweep()
	})
	for _, over := range f.excuses {
		over()
	}
	f.excuses = nil
	f.notef("recovered")
}

// awaitHits is awaitRecovery for the middle of a fault.
func (f *fleet) awaitHits() {
	f.t.Helper()
	f.stopWrites()
	testenv.EventuallyNoError(f.t, "hits during the fault", f.sweep)
	f.startWrites()
}

func (f *fleet) sweep() error {
	for _, m := range f.members {
		if misses, err := m.Sweep(f.t.Context()); err != nil {
			return err
		} else if misses > 0 {
			return fmt.Errorf("instance %d missed L1 %d times", m.ID(), misses)
		}
	}
	return nil
}

// check runs a fault under traffic, and judges it together with the calm time after it.
func (f *fleet) check(fault fault) {
	before := f.source.Counts()
	f.notef("== %s", fault.name)
	f.startWrites()
	time.Sleep(time.Duration(f.rng.Int64N(int64(maxLag / 4))))
	fault.inject(f)
	f.awaitRecovery()

	// Whatever the fault left stale falls due here, while misses need a reason again.
	f.startWrites()
	f.outlastTheBound()
	f.stopWrites()
	f.judge(fault.name, f.source.Counts().Since(before))
}

func (f *fleet) judge(what string, c verify.Counts) {
	t := f.t
	t.Logf("%s: %s", what, summary(c))
	if c.Violations > 0 {
		t.Errorf("%s: %d violations; the fleet's first is\n%s", what, c.Violations, f.source.Violations()[0])
	}
	for _, needless := range c.Needless(instances, keys) {
		t.Error(needless)
	}
	for _, m := range f.members {
		if c.ReadErrors > 0 && m.Err() != nil {
			t.Errorf("%d reads failed, one with: %v", c.ReadErrors, m.Err())
		}
	}
	if c.Writes == c.Unconfirmed || c.PageReads == 0 {
		t.Error("nothing was checked")
	}
}

func summary(c verify.Counts) string {
	return fmt.Sprintf("%d reads, %d of pages; %d writes, %d failed; %d syncs; %d violations; %d of %d loads needless; %d of %d quiet reads missed",
		c.Reads, c.PageReads, c.Writes, c.Unconfirmed, c.Syncs, c.Violations, c.NeedlessLoads+c.NeedlessPageLoads, c.Loads+c.PageLoads, c.QuietMisses, c.QuietReads)
}

func (f *fleet) must(err error) {
	f.t.Helper()
	must(f.t, err)
}

func (f *fleet) notef(format string, args ...any) {
	fmt.Fprintf(f.timeline.of("test"), "time=%s %s\n", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

// timeline keeps the last lines that the test, the followers and the instances logged.
type timeline struct {
	mu    sync.Mutex
	lines []string
}

func (l *timeline) of(name string) io.Writer { return logger{l, name} }

func (l *timeline) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Join(l.lines, "")
}

type logger struct {
	*timeline
	name string
}

func (l logger) Write(p []byte) (int, error) {
	const kept = 300
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines[max(0, len(l.lines)-kept):], l.name+": "+string(p))
	return len(p), nil
}

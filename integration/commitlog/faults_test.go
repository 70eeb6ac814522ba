//go:build unix

package commitlog

import (
	"time"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

// fault breaks something, and mends it before it returns. Its loads are judged unless it excuses them.
type fault struct {
	name   string
	inject func(*fleet)
}

// scenario is a fleet, and the faults that it goes through in order.
type scenario struct {
	name string
	setup
	faults []fault
}

var scenarios = []scenario{
	{"followers", setup{}, []fault{
		{"kill one", killOne}, {"freeze one", freezeOne}, {"kill both", killBoth}, {"freeze both", freezeBoth},
	}},
	{"servers", setup{partitions: 4}, []fault{
		{"Redis outage", redisOutage}, {"NATS outage", natsOutage},
	}},
	{"schema", setup{}, []fault{{"DDL", migrate}}},
	{"database", setup{permanentSlot: true}, []fault{
		{"asynchronous commit", asynchronousCommit}, {"restart", restart}, {"crash", crash},
	}},
	{"standby", setup{standby: true}, []fault{
		{"synchronous commit", synchronousCommit}, {"promotion", promote},
	}},
	{"replica", setup{standby: true, replica: true}, []fault{{"lag", lagReplica}}},
}

// The other follower takes over well within the bound, so nothing is excused.
func killOne(f *fleet) {
	f.active.kill()
	f.outlastTheBound()
	f.awaitState(f.second, "active")
	f.active.start()
}

// A takeover from a follower that keeps its slot takes as long as the bound.
func freezeOne(f *fleet) {
	f.excuseLoads()
	f.active.freeze()
	f.outlastTheBound()
	f.awaitState(f.second, "active")
	f.awaitHits()
	f.active.thaw()
}

func killBoth(f *fleet) { f.withoutFollowers((*follower).kill, (*follower).start) }

func freezeBoth(f *fleet) { f.withoutFollowers((*follower).freeze, (*follower).thaw) }

func (f *fleet) withoutFollowers(stop, resume func(*follower)) {
	f.excuseLoads()
	f.each(stop)
	f.outlastTheBound()
	f.each(resume)
}

func (f *fleet) each(do func(*follower)) {
	for _, p := range f.followers {
		do(p)
	}
}

func (f *fleet) awaitState(p *follower, state string) {
	f.t.Helper()
	testenv.Eventually(f.t, p.name+" to be "+state, func() bool { return p.status().State == state })
}

func redisOutage(f *fleet) {
	f.excuseLoads()
	f.must(f.redis.Kill())
	f.outlastTheBound()
	if !f.strict { // Strict turns L1 off.
		f.awaitHits()
	}
	f.outlastTheBound()
	f.must(f.redis.Restart(testenv.Context(f.t), embedded.WipeData))
}

func natsOutage(f *fleet) {
	f.nats.Stop()
	f.outlastTheBound()
	f.awaitHits()
	f.outlastTheBound()
	f.must(f.nats.Restart(testenv.Context(f.t)))
}

// Each migration falls due before the next, whose clear would hide that it was missed.
func migrate(f *fleet) {
	f.excuseLoads()
	for _, m := range migrations {
		f.notef("%s", m.name)
		f.rewrite(func(c verify.Contents) string { return forEachCache(m.sql, c) })
		f.outlastTheBound()
	}
}

// commitWith sets synchronous_commit for the writes from now on.
func (f *fleet) commitWith(setting string) {
	r := *f.db.route.Load()
	r.synchronousCommit = setting
	f.db.route.Store(&r)
}

func (f *fleet) configure(db *testdb.DB, setting, value string) {
	db.Exec("ALTER SYSTEM SET "+setting+" = '"+value+"'", "SELECT pg_reload_conf()")
	db.Await("SELECT current_setting('"+setting+"')", value)
}

// A commit is visible before the log that holds it can be read.
func asynchronousCommit(f *fleet) {
	f.commitWith("off")
	f.outlastTheBound()
	f.commitWith("on")
}

// A commit is in the log, and invisible until the standby has applied it.
func synchronousCommit(f *fleet) {
	f.configure(f.standby, "recovery_min_apply_delay", "100ms")
	f.configure(f.primary, "synchronous_standby_names", "standby")
	f.primary.Await("SELECT sync_state FROM pg_stat_replication WHERE application_name = 'standby'", "sync")
	f.commitWith("remote_apply")
	f.primary.Await("SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'SyncRep'", "true")
	f.outlastTheBound()
	f.commitWith("on")
	f.configure(f.primary, "synchronous_standby_names", "")
	f.configure(f.standby, "recovery_min_apply_delay", "0")
}

// The replica is first behind by less than the bound, which must cost no loads, and then by more.
func lagReplica(f *fleet) {
	f.configure(f.standby, "recovery_min_apply_delay", "300ms")
	f.outlastTheBound()
	f.outlastTheBound()
	f.excuseLoads()
	f.standby.Exec("SELECT pg_wal_replay_pause()")
	f.outlastTheBound()
	f.standby.Exec("SELECT pg_wal_replay_resume()")
	f.configure(f.standby, "recovery_min_apply_delay", "0")
}

// The writers come back before the followers have their slots again.
func restart(f *fleet) {
	f.excuseLoads()
	f.must(f.primary.Server.Stop(testenv.Context(f.t), embedded.Fast))
	f.primary.Disconnect()
	time.Sleep(time.Duration(f.rng.Int64N(int64(pastTheBound))))
	f.must(f.primary.Server.Restart(testenv.Context(f.t), embedded.Fast))
	f.db.route.Load().writers.Reset()
	time.Sleep(maxLag / 4)
}

func crash(f *fleet) {
	f.commitWith("off")
	f.losePrimary(func() { f.must(f.primary.Server.Restart(testenv.Context(f.t), embedded.Immediate)) })
}

// The standby is cut off first, so that it lacks commits which the caches hold.
func promote(f *fleet) {
	f.configure(f.standby, "primary_conninfo", "")
	time.Sleep(maxLag / 4)
	gaps := f.clears("gap")
	f.losePrimary(func() {
		f.standby.Exec("SELECT pg_promote()")
		f.primary = f.standby
	})
	testenv.Eventually(f.t, "a clear for the gap", func() bool { return f.clears("gap") > gaps })
}

// losePrimary stops it as a crash would, which may lose commits. The judge knows only of versions
// that rise, so all rows get a new one before the application returns, and what was cached is overdue.
func (f *fleet) losePrimary(replace func()) {
	f.excuseLoads()
	f.must(f.primary.Server.Stop(testenv.Context(f.t), embedded.Immediate))
	f.primary.Disconnect()
	f.db.route.Store(nil)
	f.stopWrites()
	// A follower that had a new slot by then would find the new versions in the log.
	f.each((*follower).freeze)
	replace()
	f.rewrite(restore)
	pool := f.connect(f.primary)
	f.db.route.Store(&route{pool, pool, "on"})
	f.each((*follower).thaw)
	f.startWrites()
	time.Sleep(maxLag / 4)
}

package follower

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/postgres/internal/decode"
)

func TestTwoHoldSlotsAndOneInvalidates(t *testing.T) {
	r, first := following(t, products, byID)
	second := r.start()
	second.await(Standby, "")
	third, fourth := r.start(), r.start()
	third.await(Waiting, "")
	fourth.await(Waiting, "")
	if r.slots() != "2" {
		t.Fatalf("%s slots", r.slots())
	}
	r.does("UPDATE products SET price = 1", "product:1", "product:2")
	r.does("ALTER TABLE products ADD COLUMN stock int", "product:*")
	fourth.stop()

	// Once the standby has seen that work done, a restart costs nothing.
	caughtUp := first.Stats().Position
	testenv.Eventually(t, "the standby", func() bool { return second.Stats().Position > caughtUp })
	first.stop()
	r.does("DELETE FROM products WHERE id = 1", "product:1")
	third.await(Standby, "")
	second.stop()
	r.does("DELETE FROM products WHERE id = 2", "product:2")
	second.wantCauses()
	third.wantCauses()
	third.stop()
	r.awaitSlots("0")
}

// cutOff starts a follower behind a link.
func (r *rig) cutOff() (*running, *link.Link) {
	l, direct := testenv.Link(r.t, r.Server.Addr()), r.cfg.Primary
	r.cfg.Primary = server(r.t, embedded.PostgresURL(l.Addr(), r.Name))
	defer func() { r.cfg.Primary = direct }()
	return r.warm(), l
}

func TestTheStandbyTakesOverFromAFrozenFollower(t *testing.T) {
	r := newRig(t, testdb.New(t, products), byID)
	_, l := r.cutOff()
	r.cfg.tuning.takeover = time.Second
	standby := r.start()
	standby.await(Standby, "")
	r.ns.take()
	cleared := len(standby.Stats().Clears)

	l.Delay(link.Both, time.Hour)
	r.does("DELETE FROM products WHERE id = 1", "product:1")
	if standby.await(Active, ""); len(standby.Stats().Clears) != cleared {
		t.Errorf("the standby cleared: %v", standby.Stats().Clears)
	}
	l.Close()
}

func TestTheServerDropsTheSlotOfAFrozenFollower(t *testing.T) {
	r := newRig(t, testdb.New(t, products), byID)
	r.cfg.tuning.silence = time.Second
	_, l := r.cutOff()
	l.Delay(link.Both, time.Hour)
	r.awaitSlots("0")
	l.Close()
}

func TestAFollowerOfAnotherRedisIsNotReliedOn(t *testing.T) {
	r, _ := following(t, products, byID)
	other := newRig(t, r.DB, byID)
	other.cfg.tuning.takeover = 200 * time.Millisecond
	other.start()
	other.want("product:*")
	other.does("DELETE FROM products WHERE id = 1", "product:1")
	r.want("product:1")
}

func TestAFollowerWithOtherRulesIsNotReliedOn(t *testing.T) {
	r, _ := following(t, products, byID)
	r.rules(`products: {keys: ["item:{id}"]}`)
	r.start().await(Active, "")
	r.want("item:*")
}

func TestAPermanentSlotResumesOnlyIfNothingWasMissed(t *testing.T) {
	r := newRig(t, testdb.New(t, products), byID)
	r.cfg.Permanent = true
	f := r.warm()
	const slot = "(SELECT slot_name FROM pg_replication_slots WHERE database = current_database())"
	restart := func(meanwhile string, want ...string) {
		t.Helper()
		done := f.Stats().Position
		r.Await(fmt.Sprintf("SELECT confirmed_flush_lsn >= '%s' FROM pg_replication_slots WHERE slot_name = %s", done, slot), "true")
		f.stop()
		r.Await("SELECT active FROM pg_replication_slots WHERE slot_name = "+slot, "false")
		r.Exec(strings.Split(meanwhile, ";")...)
		f = r.start()
		r.want(want...)
		r.sync()
	}
	restart("UPDATE products SET price = 1 WHERE id = 1", "product:1")
	restart("ALTER TABLE products ADD COLUMN stock int DEFAULT 1", "product:*")
	restart("UPDATE products SET price = 2; SELECT pg_replication_slot_advance("+slot+", pg_current_wal_flush_lsn())", "product:*")
	restart("CREATE TABLE was AS SELECT "+slot+"; SELECT pg_drop_replication_slot("+slot+"); UPDATE products SET price = 3;"+
		"SELECT pg_create_logical_replication_slot((TABLE was), 'pgoutput')", "product:*")
	restart("DROP PUBLICATION "+f.publication+"; UPDATE products SET price = 4", "product:*")
	r.rules(byBrand)
	restart("SELECT 1", "*")
}

// An asynchronous commit is visible before it is in the log on disk, so a cache may hold what a crash undoes.
func TestAPermanentSlotClearsAfterACrashButNotAfterARestart(t *testing.T) {
	r := newRig(t, testdb.Own(t, []string{"wal_writer_delay=10s", "autovacuum=off"}, products), byID)
	r.cfg.Permanent = true
	f := r.warm()
	restart := func(mode embedded.Shutdown, meanwhile string, want ...string) {
		t.Helper()
		// The server saves a slot's position only now and then, and this makes it do so.
		r.Await("SELECT confirmed_flush_lsn >= '"+f.Stats().Position.String()+"' FROM pg_replication_slots", "true")
		f.stop()
		r.Await("SELECT active FROM pg_replication_slots", "false")
		r.Exec("SELECT pg_replication_slot_advance(slot_name, confirmed_flush_lsn) FROM pg_replication_slots", "CHECKPOINT", meanwhile)
		if err := r.Server.Restart(testenv.Context(t), mode); err != nil {
			t.Fatal(err)
		}
		r.Disconnect()
		f = r.start()
		r.want(want...)
	}
	restart(embedded.Fast, "UPDATE products SET price = 1 WHERE id = 1", "product:1")
	restart(embedded.Immediate, "SET synchronous_commit = off; UPDATE products SET price = 2 WHERE id = 1", "product:*")
}

func TestAPermanentSlotWhoseLogWasRemovedClears(t *testing.T) {
	r := newRig(t, testdb.Own(t, []string{"max_slot_wal_keep_size=4MB"}, products), byID)
	r.cfg.Permanent = true
	r.warm().stop()
	r.Await("SELECT active FROM pg_replication_slots", "false")
	for range 8 {
		r.Exec("UPDATE products SET price = price + 1", "SELECT pg_switch_wal()")
	}
	r.Exec("CHECKPOINT")
	r.Await("SELECT wal_status FROM pg_replication_slots", "lost")
	r.start()
	r.want("product:*")
	r.does("DELETE FROM products WHERE id = 1", "product:1")
}

func TestAPermanentSlotGetsPastARowThatCannotBeSent(t *testing.T) {
	admin := testdb.New(t)
	admin.Exec("CREATE DATABASE ascii_" + admin.Name + " ENCODING 'SQL_ASCII' TEMPLATE template0")
	r := newRig(t, testdb.Open(t, admin.Server, "ascii_"+admin.Name, "CREATE TABLE products (id int PRIMARY KEY, name text)"), byID)
	r.cfg.Permanent = true
	r.warm()
	r.does(`INSERT INTO products VALUES (1, E'caf\xe9')`, "product:*")
	r.does("INSERT INTO products VALUES (2, 'tea')", "product:2")
}

func TestTheServerDropsTheSlotOfAFollowerThatFrozeWhileItWasMade(t *testing.T) {
	r := newRig(t, testdb.Own(t, nil, products), byID)
	l, writer := testenv.Link(t, r.Server.Addr()), r.Session()
	r.cfg.Primary, r.cfg.tuning.silence = server(t, embedded.PostgresURL(l.Addr(), r.Name)), time.Second
	writer.Exec("BEGIN; UPDATE products SET price = 1")
	r.start()
	r.Await("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'walsender' AND wait_event = 'transactionid'", "1")
	l.Delay(link.Both, time.Hour)
	writer.Exec("COMMIT")
	r.awaitSlots("0")
	l.Close()
}

// A fleet in which every instance starts a follower must not use up max_connections.
func TestWaitingFollowersHoldNoConnections(t *testing.T) {
	r, _ := following(t, products, byID)
	r.start().await(Standby, "")
	r.cfg.tuning.retry = time.Hour
	for range 3 {
		r.start().await(Waiting, "")
	}
	r.Await("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'knell%'", "6")
}

func TestAnOutageOfBothServersCollapsesTheBacklog(t *testing.T) {
	r := newRig(t, testdb.New(t, products), byID)
	r.cfg.tuning.maxBacklog = 1000
	f := r.warm()
	r.ns.change(func() { r.ns.down = true })
	r.Exec("DELETE FROM products WHERE id = 1")
	f.await(Failing, "both servers are down")
	r.held(time.Now())
	r.ns.change(func() { r.ns.down = false })
	r.want("product:1")

	r.ns.change(func() { r.ns.down = true })
	r.Exec("INSERT INTO products SELECT generate_series(1001, 1600)", "INSERT INTO products SELECT generate_series(2001, 2600)")
	f.awaitRows(1201)
	r.held(time.Now())
	r.ns.change(func() { r.ns.down = false })
	r.want("product:*")
	f.wantCauses(decode.Start, decode.Backlog)
}

func TestAFollowerThatIsStuckGivesUpItsSlot(t *testing.T) {
	r := newRig(t, testdb.New(t, products), byID)
	r.cfg.tuning.maxDelay = time.Second
	r.warm()
	r.ns.change(func() { r.ns.down = true })
	r.Exec("DELETE FROM products WHERE id = 1")
	written := r.Text("SELECT pg_current_wal_lsn()")
	r.Await("SELECT restart_lsn >= '"+written+"' FROM pg_replication_slots WHERE database = current_database()", "true")
	r.ns.change(func() { r.ns.down = false })
	r.clears("SELECT 1", "product:*")
}

// The server waits for a replication client that has not confirmed everything.
func TestAStuckFollowerDoesNotHoldUpAShutdown(t *testing.T) {
	r := newRig(t, testdb.Own(t, nil, products), byID)
	f := r.warm()
	r.ns.change(func() { r.ns.down = true })
	r.Exec("DELETE FROM products WHERE id = 1")
	f.await(Failing, "both servers are down")
	if err := r.Server.Restart(testenv.Context(t), embedded.Fast); err != nil {
		t.Fatal(err)
	}
	r.Disconnect()
	r.awaitSlots("1")
	r.ns.change(func() { r.ns.down = false })
	r.want("product:*")
	f.wantCauses(decode.Start, decode.Gap)
}

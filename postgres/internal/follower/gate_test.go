package follower

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/pgdial"
)

// loadAtInvalidation plays a loader that reads the price just as it is invalidated.
func (r *rig) loadAtInvalidation(from *testdb.DB) <-chan string {
	loaded, conn := make(chan string, 1), from.Session().Conn()
	r.ns.change(func() {
		r.ns.observe = func() {
			var price string
			if err := conn.QueryRow(context.Background(), "SELECT price::text FROM products WHERE id = 1").Scan(&price); err != nil {
				price = err.Error()
			}
			loaded <- price
			r.ns.observe = nil
		}
	})
	return loaded
}

// With a synchronous standby that is away, a commit stays in the log and invisible until it is cancelled.
func TestALoaderNeverSeesTheOldRowAfterItsInvalidation(t *testing.T) {
	db := testdb.Own(t, []string{"synchronous_standby_names=away", "synchronous_commit=local"}, products)
	r := newRig(t, db, byID)
	f := r.warm()
	loaded, conn := r.loadAtInvalidation(db), db.Session().Conn()
	var writer sync.WaitGroup
	writer.Go(func() {
		// A subtransaction has an id of its own, which no snapshot lists.
		const sql = "SET synchronous_commit = on; BEGIN; SAVEPOINT s; UPDATE products SET price = 101 WHERE id = 1; COMMIT"
		if _, err := conn.Exec(testenv.Context(t), sql); err != nil {
			t.Error(err)
		}
	})
	f.awaitRows(1)
	// A later commit is visible first, and must not open the gate for the earlier.
	db.Exec("UPDATE products SET price = 201 WHERE id = 2")
	r.held(time.Now())
	db.Await("SELECT bool_and(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'", "true")
	writer.Wait()
	if r.want("product:1", "product:2"); <-loaded != "101" {
		t.Error("the loader got the old price")
	}
}

func TestReplicas(t *testing.T) {
	db := testdb.Own(t, nil, products)
	standby := db.Standby()
	r := newRig(t, db, byID)
	r.cfg.Replicas = []*pgdial.Server{server(t, standby.URL)}
	f := r.warm()

	standby.Exec("SELECT pg_wal_replay_pause()")
	standby.Await("SELECT pg_get_wal_replay_pause_state()", "paused")
	loaded := r.loadAtInvalidation(standby)
	r.Exec("UPDATE products SET price = 101 WHERE id = 1")
	since := time.Now()
	f.awaitRows(1)
	r.held(since)
	standby.Exec("SELECT pg_wal_replay_resume()")
	if r.want("product:1"); <-loaded != "101" {
		t.Error("a loader on the replica got the old price")
	}

	// A replica that restarts may show older rows for a while.
	if err := standby.Server.Stop(t.Context(), embedded.Immediate); err != nil {
		t.Fatal(err)
	}
	f.await(Failing, "replica")
	r.held(time.Now())
	if err := standby.Server.Restart(t.Context(), embedded.Immediate); err != nil {
		t.Fatal(err)
	}
	r.want("product:*")
	f.wantCauses(decode.Start, decode.Replica)

	r.cfg.Replicas = []*pgdial.Server{server(t, testdb.New(t).URL)}
	_ = r.refused("is not a physical standby")
}

func TestAFailoverLosesTheSlotAndClears(t *testing.T) {
	db := testdb.Own(t, nil, products)
	standby := db.Standby()
	r := newRig(t, db, byID)
	r.cfg.Primary = server(t, strings.Replace(db.URL, "@", "@"+standby.Server.Addr()+",", 1)).Primary()
	r.cfg.Replicas, r.cfg.Permanent = []*pgdial.Server{server(t, standby.URL)}, true
	f := r.warm()
	if err := db.Server.Stop(t.Context(), embedded.Immediate); err != nil {
		t.Fatal(err)
	}
	standby.Exec("SELECT pg_promote()")
	r.DB = standby
	r.want("product:*")
	r.does("DELETE FROM products WHERE id = 1", "product:1")
	f.wantCauses(decode.Start, decode.Gap)
}

func TestTheFollowerIsNeverASynchronousStandby(t *testing.T) {
	r := newRig(t, testdb.Own(t, nil, products), byID)
	f := r.warm()
	r.Exec("ALTER SYSTEM SET synchronous_standby_names = 'ANY 1 (s1, \"*\")'", "SELECT pg_reload_conf()")
	f.await(Failing, "synchronous_standby_names")
	r.awaitSlots("0")
	if err := r.refused("list the standbys by name"); !errors.Is(err, limits.ErrInvalid) {
		t.Errorf("%v is not ErrInvalid", err)
	}
	r.Exec("ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()")
	r.want("product:*")
}

// With ids of 64 bits, which never wrap, the answer is plain.
func FuzzSnapshot(f *testing.F) {
	f.Add(uint64(1<<32+5), uint16(11), int16(-11), "1:2:")
	f.Fuzz(func(t *testing.T, xmax uint64, back uint16, offset int16, other string) {
		_, _ = parseSnapshot(other) // It must not panic.
		xmax = xmax>>1 + 1<<17
		running, xid := xmax-1-uint64(back), xmax+uint64(offset)
		s, err := parseSnapshot(fmt.Sprintf("%d:%d:%[1]d", running, xmax))
		if want := xid < xmax && xid != running; err != nil || s.ended(uint32(xid)) != want {
			t.Fatalf("%+v, %v: ended(%d) is not %t", s, err, xid, want)
		}
	})
}

func TestSnapshotsAcrossWraparound(t *testing.T) {
	s, err := parseSnapshot("4294967290:4294967301:4294967290,4294967300")
	if err != nil {
		t.Fatal(err)
	}
	for xid, want := range map[uint32]bool{math.MaxUint32 - 6: true, math.MaxUint32 - 5: false, math.MaxUint32: true, 3: true, 4: false, 5: false, 6: false} {
		if s.ended(xid) != want {
			t.Errorf("ended(%d) is %t", xid, !want)
		}
	}
}

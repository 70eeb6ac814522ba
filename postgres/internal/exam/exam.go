// Package exam checks whether a database can be followed. It changes nothing.
package exam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/pgdial"
	"github.com/knell/knell/postgres/internal/rules"
)

// Finding is documented in package postgres.
type Finding struct{ Level, Check, Detail, Fix string }

// Exam is one run of the checks.
type Exam struct {
	Primary   *pgdial.Server
	Replicas  []*pgdial.Server
	Namespace string
	Permanent bool
	// Rules may be nil.
	Rules  *rules.Rules
	Report func(Finding)

	conn   *pgx.Conn
	server catalog.Server
}

func (e *Exam) report(level, check, detail, fix string) {
	e.Report(Finding{level, "postgres." + check, detail, strings.Join(strings.Fields(fix), " ")})
}

func (e *Exam) ok(check, format string, args ...any) {
	e.report("ok", check, fmt.Sprintf(format, args...), "")
}

// Fail reports each of the errors joined in err. The cure of a mistake follows a semicolon.
func (e *Exam) Fail(check string, err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok && check == "rules" {
		for _, err := range joined.Unwrap() {
			e.Fail(check, err)
		}
		return
	}
	// The driver gives a line for each attempt to connect.
	detail, fix := strings.ReplaceAll(err.Error(), "\n", ", then "), ""
	if errors.Is(err, limits.ErrInvalid) {
		detail, fix, _ = strings.Cut(err.Error(), "; ")
	}
	if check == "rules" {
		fix = cmp.Or(fix, "correct the file")
	}
	e.report("fail", check, detail, cmp.Or(fix, "check the URL, the password, the TLS files, pg_hba.conf, and that the server runs"))
}

// Run makes the checks.
func (e *Exam) Run(ctx context.Context) {
	var err error
	if e.conn, err = e.Primary.Connect(ctx); errors.Is(err, pgdial.ErrPooler) {
		e.Fail("pooler", err)
		return
	} else if err == nil {
		defer pgdial.Close(e.conn.PgConn())
		e.server, err = catalog.ReadServer(ctx, e.conn)
	}
	if err != nil {
		e.Fail("connection", err)
		return
	}
	e.ok("connection", "%s is PostgreSQL %s, with no pooler on the way", e.Primary, e.server.Version)
	if err := e.server.CheckWALLevel(); err != nil {
		e.Fail("wal_level", err)
	} else {
		e.ok("wal_level", "logical")
	}
	e.rights(ctx)
	e.slots(ctx)
	e.catalog(ctx)
	for _, replica := range e.Replicas {
		e.replica(ctx, replica)
	}
}

func (e *Exam) rights(ctx context.Context) {
	if err := e.server.CheckRole(); err != nil {
		e.Fail("rights", err)
		return
	}
	conn, err := e.Primary.Replicate(ctx, "knell", time.Minute)
	if err != nil {
		e.report("fail", "rights", "no replication connection: "+err.Error(), "connect with no proxy on the way, and raise max_wal_senders if all are in use")
		return
	}
	pgdial.Close(conn)
	var emits bool
	err = e.conn.QueryRow(ctx, `SELECT bool_and(has_function_privilege(oid, 'execute')) FROM pg_proc WHERE proname = 'pg_logical_emit_message'`).Scan(&emits)
	if err != nil {
		e.Fail("rights", err)
	} else if !emits {
		e.report("fail", "rights", e.server.Role+" may not send heartbeats", "grant it EXECUTE on the functions pg_logical_emit_message")
	} else {
		e.ok("rights", "%s can replicate and send heartbeats", e.server.Role)
	}
}

func (e *Exam) slots(ctx context.Context) {
	var name, held string
	var active bool
	ours := 0
	// ForEachRow returns the error.
	rows, _ := e.conn.Query(ctx, `SELECT slot_name::text, active, coalesce(pg_size_pretty(pg_current_wal_lsn() - restart_lsn), 'none')
FROM pg_replication_slots WHERE starts_with(slot_name, 'knell_') AND database = current_database() ORDER BY 1`)
	_, err := pgx.ForEachRow(rows, []any{&name, &active, &held}, func() error {
		if e.Rules == nil || strings.HasPrefix(name, catalog.Name(e.Namespace, e.Rules.Source, e.server.Database)) {
			ours++
		}
		if !active {
			e.report("warn", "slots", fmt.Sprintf("%s has no follower, and holds back %s of the log", name, held),
				fmt.Sprintf("start one with a permanent slot, or run: SELECT pg_drop_replication_slot('%s');", name))
		}
		return nil
	})
	switch room := e.server.FreeSlots + ours; {
	case err != nil:
		e.Fail("slots", err)
	case room < 1:
		e.report("fail", "slots", "no replication slot is free", "raise max_replication_slots by 2, and restart the server")
	case room < 2:
		e.report("warn", "slots", "there is no slot for a second follower, so each restart clears", "raise max_replication_slots, and restart the server")
	case e.Permanent && e.server.KeepsAllWAL:
		e.report("warn", "slots", "a permanent slot with no follower can fill the disk", "set max_slot_wal_keep_size")
	default:
		e.ok("slots", "knell holds %d, and %d are free", ours, e.server.FreeSlots)
	}
}

func (e *Exam) catalog(ctx context.Context) {
	r := cmp.Or(e.Rules, &rules.Rules{})
	name := catalog.Name(e.Namespace, r.Source, "")
	c, err := catalog.Read(ctx, e.conn, r, name)
	if err != nil {
		e.Fail("rules", err)
		return
	}
	if err := catalog.CheckStandbyNames(c.StandbyNames, "knell"); err != nil {
		e.Fail("standbys", err)
	}
	if e.Rules == nil {
		return
	}
	if problems := c.Problems(); len(problems) > 0 {
		for _, p := range problems {
			e.Fail("rules", p.Err)
		}
		return
	}
	e.ok("rules", "each table, column and replica identity suits them")
	sql := c.PublicationSQL(false)
	if len(sql) == 0 {
		e.ok("publication", "%s has every table", name)
	} else if may, err := c.MayPublish(ctx, e.conn); err != nil {
		e.Fail("publication", err)
	} else if may {
		e.ok("publication", "the follower will set up %s", name)
	} else {
		e.report("fail", "publication", e.server.Role+" may not set up "+name, "run this as the tables' owner:"+catalog.Script(sql))
	}
}

func (e *Exam) replica(ctx context.Context, replica *pgdial.Server) {
	conn, err := replica.Connect(ctx)
	if err != nil {
		e.Fail("replica", err)
		return
	}
	defer pgdial.Close(conn.PgConn())
	server, err := catalog.ReadServer(ctx, conn)
	if err == nil {
		err = server.CheckReplicaOf(e.server)
	}
	if err != nil {
		e.Fail("replica", fmt.Errorf("%s: %w", replica, err))
	} else {
		e.ok("replica", "%s has the primary's data", replica)
	}
}

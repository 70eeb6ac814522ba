package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/postgres"
)

const (
	source    = "main"
	updateRow = "UPDATE items SET version = version + 1 WHERE id = $1 RETURNING version"
)

// database is a PostgreSQL server with one table, and a connection for one goroutine.
type database struct {
	*embedded.Postgres
	l    *lab
	conn *pgx.Conn
}

// startDatabase fills the table with rows 0 to rows-1. The table fits in the
// server's memory, and no checkpoint or vacuum falls on one contender's turn.
func (l *lab) startDatabase(rows int, settings ...string) *database {
	settings = append(settings, "shared_buffers=256MB", "max_wal_size=8GB", "checkpoint_timeout=1h", "autovacuum=off")
	db := &database{l: l, Postgres: get(embedded.StartPostgres(l.ctx, embedded.PostgresConfig{Settings: settings}))}
	l.later(db.Close)
	db.conn = get(pgx.Connect(l.ctx, db.url()))
	l.later(func() error { return db.conn.Close(context.Background()) })
	db.exec("CREATE TABLE items (id int PRIMARY KEY, version int NOT NULL, body text NOT NULL) WITH (fillfactor = 80)")
	db.insert(rows)
	db.exec("VACUUM ANALYZE items")
	return db
}

func (db *database) url() string { return db.URL("postgres") }

func (db *database) exec(sql string) { get(db.conn.Exec(db.l.ctx, sql)) }

func (db *database) insert(rows int) {
	get(db.conn.Exec(db.l.ctx, "INSERT INTO items SELECT id, 0, $1 FROM generate_series(0, $2 - 1) id", value, rows))
}

func (db *database) number(query string) (n int64) {
	check(db.conn.QueryRow(db.l.ctx, query).Scan(&n))
	return n
}

// following has each row of the table invalidate its id in a cache.
func following(url, cache string) postgres.Config {
	return postgres.Config{URL: url, Rules: fmt.Appendf(nil, `{source: %s, tables: {items: {keys: ["%s:{id}"]}}}`, source, cache)}
}

// follow starts a follower, and waits until it has taken up one of its lasting states.
func (l *lab) follow(client *knell.Client, url, cache string) *postgres.Follower {
	f := get(postgres.Follow(l.ctx, client, following(url, cache)))
	l.later(f.Close)
	l.await("the follower's start", func() bool {
		stats := f.Stats()
		check(stats.Err)
		return stats.State != "starting"
	})
	return f
}

func (l *lab) await(what string, done func() bool) {
	for began := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if check(l.ctx.Err()); time.Since(began) > 2*time.Minute {
			check(errors.New("gave up waiting for " + what))
		}
	}
}

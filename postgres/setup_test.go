package postgres_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/postgres"
)

func check(t *testing.T, cfg postgres.Config) string {
	var text strings.Builder
	for _, f := range postgres.Check(testenv.Context(t), "shop", cfg) {
		fmt.Fprintf(&text, "%s %s: %s | %s\n", f.Level, f.Check, f.Detail, f.Fix)
	}
	return text.String()
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func TestADraftIsValidAsItIs(t *testing.T) {
	db := testdb.New(t, `CREATE TABLE brands (id int PRIMARY KEY); CREATE TABLE products (id int PRIMARY KEY, brand_id int REFERENCES brands);
CREATE SCHEMA "Sales"; CREATE TABLE "Sales"."a.b: {c}" (n int, "Order ""Id""" uuid, PRIMARY KEY ("Order ""Id""", n)) PARTITION BY HASH (n);
CREATE TABLE part PARTITION OF "Sales"."a.b: {c}" FOR VALUES WITH (MODULUS 1, REMAINDER 0); CREATE TABLE "null" (id int PRIMARY KEY);
CREATE TABLE "two
lines" (id int); CREATE TABLE floats (id float8 PRIMARY KEY); CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY)`)
	draft, err := postgres.Draft(t.Context(), "shop", "main", db.URL)
	must(t, err)
	contains(t, draft, "  products:\n    keys: [\"products:{id}\"]\n    # tags: [\"brand:{brand_id}\"]\n", "ALTER TABLE public.products REPLICA IDENTITY FULL;",
		`:{\"Order \"\"Id\"\"\"}:{n}"]`, "lines\" has no primary key", "floats has a key with no one text form", "scratch is unlogged")
	cfg := postgres.Config{URL: db.URL, Rules: []byte(draft)}
	contains(t, check(t, cfg), "ok postgres.rules", "ok postgres.publication: the follower will set up")

	_, sql, _ := strings.Cut(draft, "#   CREATE")
	sql, _, _ = strings.Cut(sql, "\n")
	db.Exec("CREATE" + sql)
	if report := check(t, cfg); !strings.Contains(report, "has every table") || strings.Contains(report, "fail") || strings.Contains(report, "warn") {
		t.Error(report)
	}
}

func TestCheckSaysWhatToChange(t *testing.T) {
	db := testdb.Own(t, []string{"wal_level=replica", "max_replication_slots=0", "synchronous_standby_names=*", "synchronous_commit=local"},
		products, "CREATE ROLE app LOGIN")
	cfg := postgres.Config{URL: strings.Replace(db.URL, "postgres@", "app@", 1), Rules: []byte(byID), Replicas: []string{testdb.New(t).URL}}
	contains(t, check(t, cfg), "fail postgres.wal_level", "ALTER SYSTEM SET wal_level = logical;", "fail postgres.rights", "ALTER ROLE app REPLICATION;",
		"fail postgres.slots", "fail postgres.standbys", "fail postgres.publication", "CREATE PUBLICATION", "fail postgres.replica")
	cfg.Rules = []byte(byID + "    tags: [\"price:{price}\"]\n")
	contains(t, check(t, cfg), "fail postgres.rules", "line 5", "| run: ALTER TABLE public.products REPLICA IDENTITY FULL;")

	client, err := knell.Open(t.Context(), knell.Config{})
	must(t, err)
	defer func() { must(t, client.Close()) }()
	cfg.StartDegraded = true
	if _, err := postgres.Follow(t.Context(), client, cfg); !errors.Is(err, knell.ErrInvalid) || !strings.Contains(err.Error(), "wal_level is replica") {
		t.Errorf("Follow returned %v", err)
	}
}

func TestCheckQuotesAServersErrorWholeOnOneLine(t *testing.T) {
	db := testdb.New(t)
	missing := "postgres://postgres@" + db.Server.Addr() + "/a;%20b?sslmode=prefer"
	for _, cfg := range []postgres.Config{{URL: missing}, {URL: db.URL, Replicas: []string{missing}}} {
		findings := postgres.Check(testenv.Context(t), "shop", cfg)
		f := findings[len(findings)-1]
		contains(t, f.Detail, `database "a; b" does not exist`)
		if contains(t, f.Fix, "check the URL"); strings.Contains(f.Detail, "\n") || strings.Count(f.Detail, "/a; b") != 1 {
			t.Errorf("got %q", f.Detail)
		}
	}
}

func TestCheckFindsAnAbandonedSlot(t *testing.T) {
	db := testdb.New(t, "SELECT pg_create_logical_replication_slot('knell_' || current_database(), 'pgoutput')")
	contains(t, check(t, postgres.Config{URL: db.URL, PermanentSlot: true}), "has no follower", "pg_drop_replication_slot('knell_"+db.Name, "max_slot_wal_keep_size")
}

// pooler passes one connection on under a process id of its own, as PgBouncer does.
func pooler(t *testing.T, target string) string {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server, err := net.Dial("tcp", target)
	must(t, err)
	var copying sync.WaitGroup
	t.Cleanup(func() { _, _ = ln.Close(), server.Close(); copying.Wait() })
	copying.Go(func() {
		client, err := ln.Accept()
		if err != nil {
			return
		}
		defer func() { _ = client.Close() }()
		copying.Go(func() { _, _ = io.Copy(server, client) })
		for from := pgproto3.NewFrontend(server, nil); ; {
			message, err := from.Receive()
			if err != nil {
				return
			} else if key, ok := message.(*pgproto3.BackendKeyData); ok {
				key.ProcessID++
			}
			data, _ := message.Encode(nil)
			_, _ = client.Write(data)
		}
	})
	return ln.Addr().String()
}

func TestAPoolerIsRefused(t *testing.T) {
	db := testdb.New(t)
	pooled := func() string { return embedded.PostgresURL(pooler(t, db.Server.Addr()), db.Name) }
	contains(t, check(t, postgres.Config{URL: pooled()}), "fail postgres.pooler", "give the address of PostgreSQL itself")
	if _, err := postgres.Draft(t.Context(), "shop", "main", pooled()); !errors.Is(err, knell.ErrInvalid) {
		t.Errorf("%v is not ErrInvalid", err)
	}
}

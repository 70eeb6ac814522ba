// Package pgdial makes the follower's connections. Its errors never quote a
// URL, since any part of a mistyped one may be a secret.
package pgdial

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/knell/knell/internal/limits"
)

// Timeout bounds a connection attempt, and each short query.
const Timeout = 10 * time.Second

// ErrPooler means that something between here and the server shares its sessions.
var ErrPooler = limits.Invalidf("address: a pooler such as PgBouncer answers; give the address of PostgreSQL itself")

// ErrUnreachable marks a failure to connect that may pass by itself.
var ErrUnreachable = errors.New("cannot reach PostgreSQL")

// Server is one database on one server, or on whichever of several is the primary.
type Server struct{ cfg *pgx.ConnConfig }

// Parse takes a URL, or libpq's key=value form, with libpq's variables and files.
func Parse(url string) (*Server, error) {
	if url = strings.TrimSpace(url); url == "" {
		return nil, limits.Invalidf("PostgreSQL URL: it is empty")
	}
	cfg, err := pgx.ParseConfig(url)
	if err != nil {
		why := "want postgres://user@host/database, with special characters percent-encoded"
		if strings.Contains(err.Error(), "failed to configure TLS") {
			why = "its sslmode is unknown, or a TLS file cannot be loaded"
		}
		return nil, limits.Invalidf("PostgreSQL URL: %s", why)
	}
	cfg.ConnectTimeout = cmp.Or(cfg.ConnectTimeout, Timeout)
	for name := range cfg.RuntimeParams {
		// An application's URL may carry the settings of its pool.
		if strings.HasPrefix(name, "pool_") || name == "replication" {
			delete(cfg.RuntimeParams, name)
		}
	}
	return &Server{cfg}, nil
}

// Primary returns a Server that passes over the standbys among its hosts.
func (s *Server) Primary() *Server {
	cfg := s.cfg.Copy()
	cfg.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	return &Server{cfg}
}

// Hosts counts the addresses in the URL.
func (s *Server) Hosts() int {
	hosts := map[string]bool{fmt.Sprint(s.cfg.Host, " ", s.cfg.Port): true}
	for _, other := range s.cfg.Fallbacks {
		hosts[fmt.Sprint(other.Host, " ", other.Port)] = true
	}
	return len(hosts)
}

func (s *Server) String() string {
	return net.JoinHostPort(s.cfg.Host, strconv.Itoa(int(s.cfg.Port))) + "/" + cmp.Or(s.cfg.Database, s.cfg.User)
}

// A role's own settings must not change text forms, or end a quiet session.
const commonSettings = `SET client_encoding = 'UTF8'; SET DateStyle = 'ISO'; SET TimeZone = 'UTC'; SET bytea_output = 'hex';
SET extra_float_digits = 3; SET search_path = pg_catalog; SET idle_session_timeout = 0; `

// Connect returns a session for queries. Its commits wait for no standby, and
// it waits only briefly for a lock.
func (s *Server) Connect(ctx context.Context) (*pgx.Conn, error) {
	return s.connect(ctx, map[string]string{"application_name": "knell"}, `SET synchronous_commit = local; SET lock_timeout = '1s';
SET statement_timeout = '10s'; SET jit = off; SET plan_cache_mode = force_generic_plan; SET default_transaction_isolation = 'read committed'`)
}

// Replicate returns a session for logical replication. The server ends it, and
// drops its temporary slot, if it is silent for longer than silence.
func (s *Server) Replicate(ctx context.Context, name string, silence time.Duration) (*pgconn.PgConn, error) {
	// wal_sender_timeout applies only once the stream has begun, and the slot is made before that.
	conn, err := s.connect(ctx, map[string]string{"application_name": name, "replication": "database"},
		fmt.Sprintf("SET statement_timeout = 0; SET lock_timeout = 0; SET wal_sender_timeout = %d; SET idle_session_timeout = %[1]d", silence.Milliseconds()))
	if err != nil {
		return nil, err
	}
	return conn.PgConn(), nil
}

func (s *Server) connect(ctx context.Context, params map[string]string, settings string) (*pgx.Conn, error) {
	cfg := s.cfg.Copy()
	for name, value := range params {
		cfg.RuntimeParams[name] = value
	}
	conn, err := pgx.ConnectConfig(ctx, cfg)
	if err != nil {
		if failed, ok := errors.AsType[*pgconn.ConnectError](err); ok {
			err = failed.Unwrap()
		}
		if code := Code(err); code == "" || code == cannotConnectNow {
			return nil, fmt.Errorf("%w at %s: %w", ErrUnreachable, s, err)
		}
		return nil, fmt.Errorf("PostgreSQL at %s refuses the connection: %w", s, err)
	}
	if err := prepare(ctx, conn.PgConn(), settings); err != nil {
		Close(conn.PgConn())
		return nil, fmt.Errorf("PostgreSQL at %s: %w", s, err)
	}
	return conn, nil
}

func prepare(ctx context.Context, conn *pgconn.PgConn, settings string) error {
	const oldest = 150000
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	// Nothing is set before this, since a pooler would hand the settings to others.
	results, err := conn.Exec(ctx, "SELECT pg_catalog.pg_backend_pid(), pg_catalog.current_setting('server_version_num')").ReadAll()
	if err != nil {
		return err
	}
	row := results[0].Rows[0]
	if string(row[0]) != strconv.Itoa(int(conn.PID())) {
		return ErrPooler
	}
	if version, _ := strconv.Atoi(string(row[1])); version < oldest {
		return limits.Invalidf("version: %s is too old; following needs 15 or later", conn.ParameterStatus("server_version"))
	}
	return conn.Exec(ctx, commonSettings+settings).Close()
}

// Close ends a session, and waits until the driver has let go of it.
func Close(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // The server may be gone.
	select {
	case <-conn.CleanupDone():
	case <-ctx.Done():
		_ = conn.Conn().Close()
	}
}

// SQLSTATE codes that the follower acts on.
const (
	DuplicateObject  = "42710"
	UndefinedObject  = "42704"
	ObjectInUse      = "55006"
	cannotConnectNow = "57P03"
)

// Code returns the SQLSTATE of an error from the server, or "".
func Code(err error) string {
	if failed, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failed.Code
	}
	return ""
}

//go:build unix

package commitlog

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/freeport"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/postgres"
)

// pgbouncer returns a URL that leads to a database through a pool of one session.
func pgbouncer(t *testing.T, db *testdb.DB, mode string) string {
	host, serverPort, err := net.SplitHostPort(db.Server.Addr())
	must(t, err)
	port, err := freeport.Pick()
	must(t, err)
	config := filepath.Join(t.TempDir(), "pgbouncer.ini")
	must(t, os.WriteFile(config, fmt.Appendf(nil, `[databases]
%s = host=%s port=%s user=postgres
[pgbouncer]
listen_addr = %[2]s
listen_port = %[4]d
unix_socket_dir =
auth_type = any
pool_mode = %s
default_pool_size = 1
`, db.Name, host, serverPort, port, mode), 0o600))
	cmd := exec.CommandContext(t.Context(), "pgbouncer", config)
	if os.Geteuid() == 0 { // It does not run as root.
		cmd.Args = append(cmd.Args, "--user", "nobody")
	}
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // It is killed.
	url := embedded.PostgresURL(freeport.Addr(port), db.Name)
	testenv.EventuallyNoError(t, "PgBouncer", func() error {
		_, err := settings(t, url)
		return err
	})
	return url
}

// settings returns those that an application would get from the pool.
func settings(t *testing.T, url string) (text string, err error) {
	conn, err := pgx.Connect(t.Context(), url+"&default_query_exec_mode=simple_protocol")
	if err != nil {
		return "", err
	}
	err = conn.QueryRow(t.Context(), "SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_settings WHERE name <> 'application_name'").Scan(&text)
	return text, errors.Join(err, conn.Close(t.Context()))
}

func TestSoakCommitLogRefusesPgBouncer(t *testing.T) {
	needSoak(t)
	if _, err := exec.LookPath("pgbouncer"); err != nil {
		t.Skip(err)
	}
	client, err := knell.Open(t.Context(), knell.Config{})
	must(t, err)
	defer func() { must(t, client.Close()) }()
	db := testdb.New(t, schema)
	for _, mode := range []string{"session", "transaction", "statement"} {
		t.Run(mode, func(t *testing.T) {
			const cure = "give the address of PostgreSQL itself"
			url := pgbouncer(t, db, mode)
			before, err := settings(t, url)
			must(t, err)
			for _, cfg := range []postgres.Config{{URL: url}, {URL: db.URL, Replicas: []string{url}}} {
				cfg.Rules, cfg.StartDegraded = []byte(rules), true
				findings := postgres.Check(testenv.Context(t), namespace, cfg)
				if last := findings[len(findings)-1]; last.Level != "fail" || last.Fix != cure {
					t.Errorf("the checks gave %+v", findings)
				}
				if _, err := postgres.Follow(testenv.Context(t), client, cfg); !errors.Is(err, knell.ErrInvalid) || !strings.Contains(err.Error(), cure) {
					t.Errorf("Follow returned %v", err)
				}
			}
			if after, err := settings(t, url); err != nil || after != before {
				t.Errorf("the pooled session's settings went from %s to %s (%v)", before, after, err)
			}
		})
	}
}

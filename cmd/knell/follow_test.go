//go:build unix

package main

import (
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/mdelapenya/tlscert"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/postgres"
)

const (
	productsTable = "CREATE TABLE products (id int PRIMARY KEY, price int); INSERT INTO products VALUES (1, 100), (2, 200)"
	productsRules = "source: main\ntables:\n  products:\n    keys: [\"products:{id}\"]\n"
	followerLeads = "the follower is active"
)

func TestFollowFromDraftToDryRun(t *testing.T) {
	db := testdb.New(t, productsTable)
	env := []string{"KNELL_POSTGRES=" + db.URL, "KNELL_NAMESPACE=shop"}
	draft := command(t, env, "follow", "init").exits(0, productsRules, "CREATE PUBLICATION").stdout.String()
	rules := tempFile(t, draft)

	text := command(t, env, "follow", "--rules", rules, "--dry-run").start().awaits(followerLeads)
	asJSON := command(t, env, "follow", "--rules", rules, "--dry-run", "--json").start().awaits(followerLeads)
	db.Exec("UPDATE products SET price = 1", "TRUNCATE products")
	text.awaits("rows: 2\n  invalidate key products:1\n  invalidate key products:2\n").awaits("  invalidate cache products\n  cleared because of: truncate\n")
	asJSON.awaits("truncate").signal(os.Interrupt).exits(0)
	text.signal(os.Interrupt).exits(0)
	if first := decode[postgres.Commit](asJSON)[0]; first.Rows != 2 || len(first.Changes[0].Keys) != 2 {
		t.Errorf("got %+v", first)
	}
	db.Await("SELECT count(*) + (SELECT count(*) FROM pg_replication_slots WHERE database = current_database()) FROM pg_publication", "0")

	command(t, env, "doctor", "--rules", rules).exits(0, "postgres.wal_level", "the follower will set up")
	wrong := tempFile(t, strings.Replace(productsRules, "{id}", "{price}", 1))
	command(t, env, "doctor", "--rules", wrong).exits(exitFailed, "REPLICA IDENTITY FULL")
	command(t, env, "follow", "--rules", wrong, "--dry-run").exits(exitUsage, wrong+", line 4", "\n  ALTER TABLE public.products REPLICA IDENTITY FULL;")
}

func TestFollowMistakes(t *testing.T) {
	rules, url := tempFile(t, productsRules), "postgres://app:hunter2@127.0.0.1:1/shop"
	for want, args := range map[string][]string{
		"give --namespace":         {"follow", "--postgres", url},
		"give --postgres":          {"follow", "-n", "shop"},
		"give --rules":             {"follow", "-n", "shop", "--postgres", url},
		"give --redis and --nats":  {"follow", "-n", "shop", "--postgres", url, "--rules", rules},
		"want postgres://":         {"follow", "init", "-n", "shop", "--postgres", "password=hunter2"},
		"percent-encode":           {"follow", "init", "-n", "shop", "--postgres", "postgres://app:hunter2/x@127.0.0.1/shop"},
		"--replica number 2":       {"follow", "-n", "shop", "--postgres", url, "--replica", url + " hunter2"},
		"give --follow-namespace":  {"serve", "--postgres", url, "--rules", rules},
		"is not among --namespace": {"serve", "--postgres", url, "--namespaces", "a", "--follow-namespace", "b"},
	} {
		command(t, nil, args...).exits(exitUsage, want).hides("hunter2")
	}
}

func TestServeFollowsAndAKilledFollowerIsReplaced(t *testing.T) {
	db, redis, nats := testdb.New(t, productsTable), testenv.Redis(t), testenv.NATS(t)
	env := []string{"KNELL_POSTGRES=" + db.URL, "KNELL_RULES=" + tempFile(t, productsRules), "KNELL_REDIS=redis://" + redis.Addr(), "KNELL_NATS=" + nats.URL()}
	first := command(t, env, "follow", "-n", "shop").start().awaits(followerLeads)
	s := serve(t, env, "--namespaces", "shop")
	s.awaits("the follower is standby")
	s.put(t, "products:1", "100", "")
	s.put(t, "products:2", "200", "")

	first.signal(syscall.SIGKILL)
	db.Exec("UPDATE products SET price = 1 WHERE id = 1")
	testenv.Eventually(t, "the invalidation", func() bool { return !s.holds(t, "products:1") })
	if !s.holds(t, "products:2") {
		t.Error("the takeover cleared the cache")
	}
	line := regexp.MustCompile(`main +\S+ +active +\S.* +[0-9A-F]+/[0-9A-F]{4,} `)
	testenv.Eventually(t, "the follower in status", func() bool {
		return line.MatchString(s.knell(t, "status").exits(0).stdout.String())
	})
	response, err := http.Get(s.HTTP + "/metrics")
	must(t, err)
	metrics, err := io.ReadAll(response.Body)
	must(t, errors.Join(err, response.Body.Close()))
	if http.DefaultClient.CloseIdleConnections(); !strings.Contains(string(metrics), "knell_follower_rows_total{") {
		t.Errorf("no follower in:\n%s", metrics)
	}
	s.signal(syscall.SIGTERM).exits(0)
	db.Await("SELECT count(*) FROM pg_replication_slots WHERE database = current_database()", "0")
}

// The leaf has no JetStream of its own, so a follower that left out the domain could not start.
func TestFollowersUseTheJetStreamDomain(t *testing.T) {
	_, leaf := testenv.LeafNATS(t, "")
	env := []string{
		"KNELL_POSTGRES=" + testdb.New(t, productsTable).URL, "KNELL_RULES=" + tempFile(t, productsRules),
		"KNELL_REDIS=redis://" + testenv.Redis(t).Addr(), "KNELL_NATS=" + leaf.URL(), "KNELL_JETSTREAM_DOMAIN=hub",
	}
	command(t, env, "follow", "-n", "shop").start().awaits(followerLeads).signal(os.Interrupt).exits(0)
	serve(t, env, "--namespaces", "shop").awaits(followerLeads).signal(os.Interrupt).exits(0)
}

func TestFollowWithTLSAndAPasswordFile(t *testing.T) {
	db := testdb.Own(t, nil, productsTable, "CREATE ROLE app SUPERUSER LOGIN PASSWORD 'a b+c&d@hunter2'")
	authority := tlscert.SelfSignedCA("authority")
	cert := tlscert.SelfSignedFromRequest(tlscert.Request{Name: "server", Host: "127.0.0.1", Parent: authority})
	// The server writes its own files, so that it owns them.
	data := db.Text("SELECT current_setting('data_directory')")
	for name, content := range map[string]string{
		"server.crt": string(cert.Bytes), "server.key": string(cert.KeyBytes), "pg_hba.conf": "hostssl all app 127.0.0.1/32 scram-sha-256",
	} {
		db.Exec("SELECT lo_export(" + db.Text("SELECT lo_from_bytea(0, '"+content+"')") + ", '" + filepath.Join(data, name) + "')")
	}
	must(t, os.Chmod(filepath.Join(data, "server.key"), 0o600))
	db.Exec("ALTER SYSTEM SET ssl = on")
	must(t, db.Server.Restart(t.Context(), embedded.Fast))

	follow := func(args ...string) *process {
		return command(t, nil, append([]string{"follow", "-n", "shop", "--rules", tempFile(t, productsRules), "--dry-run",
			"--postgres", "postgres://app:wrong@" + db.Server.Addr() + "/postgres"}, args...)...)
	}
	ca, password := "--postgres-ca="+tempFile(t, string(authority.Bytes)), "--postgres-password-file="+tempFile(t, "a b+c&d@hunter2\r\n")
	follow(ca, password).start().awaits(followerLeads).signal(os.Interrupt).exits(0).hides("hunter2")
	follow(ca).exits(exitFailed, "password authentication failed")
	follow("--postgres-ca="+tempFile(t, string(tlscert.SelfSignedCA("another").Bytes)), password).exits(exitFailed, "certificate").hides("hunter2")
}

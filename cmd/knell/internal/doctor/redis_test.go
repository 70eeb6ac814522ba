package doctor

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestEveryScriptedCommandIsChecked(t *testing.T) {
	files, err := filepath.Glob("../../../../l2/lua/*.lua")
	shared, _ := filepath.Glob("../../../../internal/keyspace/lua/*.lua")
	if err != nil || len(files) == 0 || len(shared) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, file := range append(files, shared...) {
		source, err := os.ReadFile(file)
		must(t, err)
		for _, call := range regexp.MustCompile(`redis\.p?call\('(\w+)'`).FindAllStringSubmatch(string(source), -1) {
			// Nobody who follows the advice needs TIME's stand-in.
			if call[1] != "PEXPIRETIME" && !slices.ContainsFunc(redisUses, func(u redisUse) bool { return strings.EqualFold(u.name(), call[1]) }) {
				t.Errorf("%s calls %s, which is not in redisUses", file, call[1])
			}
		}
	}
}

func TestFollowingTheACLAdviceIsEnough(t *testing.T) {
	t.Parallel()
	r, n := testenv.Redis(t, bounded...), testenv.NATS(t)
	admin, url := r.Client(t), "redis://app:hunter2@"+r.Addr()
	setUser := func(rules ...string) { must(t, admin.ACLSetUser(t.Context(), "app", rules...).Err()) }
	follow := func(report Report) {
		for _, f := range report.Findings {
			if rules, ok := strings.CutPrefix(f.Fix, "ACL SETUSER <user> "); ok {
				setUser(strings.Fields(rules)...)
			}
		}
		wantClean(t, examine(t, url, n.URL()))
	}

	setUser("on", ">hunter2")
	report := examine(t, url, n.URL())
	want(t, report, Fail, "redis.acl", "cannot run scripts")
	follow(report)

	setUser("-zmscore", "-info")
	report = examine(t, url, n.URL())
	want(t, report, Fail, "redis.acl", "~knell:{shop:* +zmscore")
	want(t, report, Warn, "redis.acl", "INFO is denied: a failover")
	want(t, report, Warn, "redis.eviction", "neither INFO nor CONFIG")
	follow(report)

	setUser("resetkeys", "~knell:{other:*")
	report = examine(t, url, n.URL())
	want(t, report, Fail, "redis.acl", "~knell:{shop:*")
	follow(report)

	must(t, admin.ACLLogReset(t.Context()).Err())
	work(t, url, n.URL(), knell.Config{Strict: true, MaxStaleness: 200 * time.Millisecond})
	denials, err := admin.ACLLog(t.Context(), 100).Result()
	must(t, err)
	for _, denial := range denials {
		// go-redis introduces itself with CLIENT, and does without.
		if !strings.HasPrefix(denial.Object, "client") {
			t.Errorf("an instance was denied %s", denial.Object)
		}
	}
}

func TestEvictionPolicies(t *testing.T) {
	t.Parallel()
	r, n := testenv.Redis(t), testenv.NATS(t)
	admin := r.Client(t)
	for _, c := range []struct {
		limit, policy string
		level         Level
		words         string
	}{
		{"0", "volatile-lru", Warn, "maxmemory is not set"},
		{"64mb", "noeviction", Warn, "nothing new is cached"},
		{"64mb", "allkeys-lfu", Warn, "evicting a head"},
		{"64mb", "volatile-ttl", OK, "volatile-ttl at 64 MiB"},
	} {
		must(t, admin.Do(t.Context(), "config", "set", "maxmemory", c.limit, "maxmemory-policy", c.policy).Err())
		want(t, examine(t, r.Addr(), n.URL()), c.level, "redis.eviction", c.words)
	}
}

func TestRedisFaults(t *testing.T) {
	t.Parallel()
	n := testenv.NATS(t)
	locked := testenv.Redis(t, "--requirepass", "right")
	want(t, examine(t, locked.Addr(), n.URL()), Fail, "redis.connection", "KNELL_REDIS_PASSWORD")
	want(t, examine(t, "redis://:wrong@"+locked.Addr(), n.URL()), Fail, "redis.connection", "KNELL_REDIS_PASSWORD")

	renamed := testenv.Redis(t, "--rename-command", "UNLINK", "", "--rename-command", "INFO", "")
	report := examine(t, renamed.Addr(), n.URL())
	want(t, report, Fail, "redis.acl", "UNLINK is renamed")
	want(t, report, Warn, "redis.acl", "INFO is renamed")
	want(t, report, Warn, "redis.eviction", "maxmemory is not set")

	replica := testenv.Redis(t, "--replicaof", "127.0.0.1", strconv.Itoa(locked.Port()))
	want(t, examine(t, replica.Addr(), n.URL()), Fail, "redis.role", "replica")
}

func TestEachPrimaryOfAClusterIsChecked(t *testing.T) {
	t.Parallel()
	cluster, n := testenv.RedisCluster(t, 0, bounded...), testenv.NATS(t)
	addrs := cluster.Addrs()
	url := "redis+cluster://" + strings.Join(addrs, ",")
	wantClean(t, examine(t, url, n.URL()))
	want(t, examine(t, addrs[0], n.URL()), Fail, "redis.connection", "use the scheme redis+cluster")

	work(t, url, n.URL(), knell.Config{Partitions: 1})
	must(t, testenv.RedisClient(t, addrs[1]).ConfigSet(t.Context(), "maxmemory-policy", "noeviction").Err())
	report := examine(t, url, n.URL())
	want(t, report, Warn, "namespace.settings", "3 shards")
	for _, f := range report.Findings {
		if f.Check == "redis.eviction" && (f.Level == Warn) != (f.Node == addrs[1]) {
			t.Errorf("only %s has a bad policy, but: %+v", addrs[1], f)
		}
	}
	want(t, report, Warn, "redis.eviction", "noeviction")
}

package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/keyspace"
)

type redisExam struct {
	exam
	shards int
}

func (e *redisExam) run(ctx context.Context, dialer RedisDialer) {
	const check = "redis.connection"
	began := time.Now()
	rdb, err := dialer.Connect(ctx)
	if err != nil {
		e.fail(check, err.Error(), connectionFix(err,
			"give the right user in the URL, and the password in KNELL_REDIS_PASSWORD (KNELL_SENTINEL_PASSWORD for sentinels)",
			"use rediss:// only with a TLS port; give its authority in --redis-ca, and --redis-cert and --redis-key if it asks for them"))
		return
	}
	defer func() { _ = rdb.Close() }() // Nothing is left to write.
	e.ok(check, "%v answered in %v", dialer, time.Since(began).Round(100*time.Microsecond))

	primaries, err := primariesOf(ctx, rdb)
	if err != nil {
		e.fail(check, "cannot list the cluster's primaries: "+err.Error(), "repair the cluster, and allow +cluster|slots")
		return
	}
	e.shards = len(primaries)
	for _, e.node = range slices.Sorted(maps.Keys(primaries)) {
		if node := primaries[e.node]; e.server(ctx, node) {
			e.eviction(ctx, node)
			e.acl(ctx, node, e.keyOn(ctx, rdb))
		}
	}
	e.node = ""

	settings, found, err := keyspace.RecordedSettings(ctx, rdb, e.namespace)
	if e.looked = err == nil; err != nil {
		e.fail("namespace.settings", "cannot read them from Redis: "+err.Error(), "let the user read "+keyPattern(e.namespace)+", on a healthy server")
	} else if found {
		e.settings = &settings
		e.otherHeads(ctx, rdb)
	}
	if e.traits(ctx, rdb) {
		e.trial(ctx, rdb)
	}
}

// otherHeads checks that each partition records the settings of the first. One
// that cannot be read is left to the check of the server.
func (e *redisExam) otherHeads(ctx context.Context, rdb redis.UniversalClient) {
	for p := 1; p < e.settings.Partitions; p++ {
		if other, found, _ := keyspace.PartitionSettings(ctx, rdb, e.namespace, p); found && other != *e.settings {
			e.fail("namespace.settings", fmt.Sprintf("partition 0 records %s, but partition %d records %s", describe(*e.settings), p, describe(other)),
				"stop the instances, and delete the keys "+keyPattern(e.namespace))
			return
		}
	}
}

// keyOn returns a key of the namespace that the current node serves, if there is one.
func (e *redisExam) keyOn(ctx context.Context, rdb redis.UniversalClient) []string {
	cluster, _ := rdb.(*redis.ClusterClient)
	for partition := range 4096 {
		key := fmt.Sprintf("knell:{%s:%d}:scratch", e.namespace, partition)
		if cluster == nil {
			return []string{key}
		} else if node, err := cluster.MasterForKey(ctx, key); err != nil || node.Options().Addr == e.node {
			return []string{key}
		}
	}
	return nil
}

// primariesOf returns a cluster's primaries by address, or the one server under "".
func primariesOf(ctx context.Context, rdb redis.UniversalClient) (map[string]redis.UniversalClient, error) {
	cluster, ok := rdb.(*redis.ClusterClient)
	if !ok {
		return map[string]redis.UniversalClient{"": rdb}, nil
	}
	var mu sync.Mutex
	primaries := map[string]redis.UniversalClient{}
	err := cluster.ForEachMaster(ctx, func(_ context.Context, node *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		primaries[node.Options().Addr] = node
		return nil
	})
	return primaries, err
}

// server checks the version and the role, and reports whether the node answers.
func (e *redisExam) server(ctx context.Context, node redis.UniversalClient) bool {
	hello := redis.NewMapStringInterfaceCmd(ctx, "hello")
	if node.Process(ctx, hello) != nil {
		if err := node.Ping(ctx).Err(); err != nil {
			e.fail("redis.connection", err.Error(), "make the address that this node announces reachable from here")
			return false
		}
	}
	version, _ := hello.Val()["version"].(string)
	e.version("redis.version", version, 7, 0)
	if role, _ := hello.Val()["role"].(string); role == "replica" {
		e.fail("redis.role", "this is a replica, which refuses writes and can hold invalidated values",
			"name the primary, or use a redis+sentinel:// URL")
	}
	return true
}

func (e *redisExam) eviction(ctx context.Context, node redis.UniversalClient) {
	const (
		check     = "redis.eviction"
		setPolicy = "CONFIG SET maxmemory-policy volatile-lru, which evicts entries and spares the heads"
	)
	// Hosted services often deny CONFIG, and ACLs INFO.
	memory := node.InfoMap(ctx, "memory").Val()["Memory"]
	policy, limitText := memory["maxmemory_policy"], memory["maxmemory"]
	if policy == "" {
		config := node.ConfigGet(ctx, "maxmemory*").Val()
		policy, limitText = config["maxmemory-policy"], config["maxmemory"]
	}
	limit, err := strconv.ParseInt(limitText, 10, 64)
	switch found := fmt.Sprintf("%s at %s", policy, mib(limit)); {
	case err != nil:
		e.warn(check, "neither INFO nor CONFIG GET gives the policy", "make sure that maxmemory is set, and that maxmemory-policy is volatile-lru")
	case limit == 0:
		e.warn(check, "maxmemory is not set, so only TTLs bound the cache", "CONFIG SET maxmemory to what the host can spare, and "+setPolicy)
	case policy == "noeviction":
		e.warn(check, found+": once it is full, invalidations still work but nothing new is cached", setPolicy)
	case strings.HasPrefix(policy, "allkeys-"):
		e.warn(check, found+": safe, but evicting a head empties its partition on every instance", setPolicy)
	default:
		e.ok(check, "%s", found)
	}
}

package doctor

import (
	"context"
	"errors"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
)

// traits examines each partition with the code that Open runs, and reports whether that passes.
func (e *redisExam) traits(ctx context.Context, rdb redis.UniversalClient) bool {
	const check = "redis.server"
	settings := coherence.Settings{Partitions: keyspace.DefaultPartitions(rdb)}
	if e.settings != nil {
		settings = *e.settings
	}
	space := keyspace.New(rdb, keyspace.Options{Namespace: e.namespace, Settings: settings})
	traits, err := space.Examine(ctx, 0)
	for p := 1; p < settings.Partitions && err == nil; p++ {
		_, err = space.Examine(ctx, p)
	}
	if err != nil {
		e.fail(check, "Open would fail: "+err.Error(), scriptFix(err))
		return false
	}
	for _, w := range traits.Weaknesses() {
		e.warn("redis.failover", w.What, w.Remedy)
	}
	found := []string{"it runs knell's scripts"}
	if traits.Relayed {
		found = append(found, "reads go through a script too, since a proxy may be in between")
	}
	if traits.Escaped {
		found = append(found, "braces in names are escaped, since it hashes by them")
	}
	if traits.NoTime {
		found = append(found, "scripts read its clock from an expiry, since they may not call TIME")
	}
	e.ok(check, "%s", strings.Join(found, "; "))
	return true
}

// trial finds what no ACL shows, such as the refusals of a proxy.
func (e *redisExam) trial(ctx context.Context, rdb redis.UniversalClient) {
	const check = "redis.trial"
	r, err := tryCalls(ctx, rdb, e.namespace)
	if err != nil {
		e.fail(check, err.Error(), scriptFix(err))
		return
	}
	e.ok(check, "an entry was stored, read and invalidated under keys of its own")
	without := func(what string, err error) {
		if err != nil {
			e.warn(check, what+": "+err.Error(), "do without, or have the server or its proxy allow it")
		}
	}
	without("keys cannot be listed", r.Scan)
	without("a tag's members cannot be listed", r.Members)
	without("WaitReplicas cannot be used", r.Wait)
	without("nothing new is cached", r.Room)
}

func scriptFix(err error) string {
	switch text := err.Error(); {
	case errors.Is(err, keyspace.ErrFormat):
		return "use the version of knell that the namespace's instances run"
	case errors.Is(err, keyspace.ErrNoRoom):
		return "give the server more memory, or let it evict"
	case strings.Contains(text, "WRONGTYPE"):
		return "delete what another program has stored under the namespace's keys"
	case deniedByACL(err):
		return "see redis.acl"
	}
	return "see \"Servers and services\" in docs/operations.md"
}

// deniedByACL knows the wording for a command in a script, too.
func deniedByACL(err error) bool {
	text := err.Error()
	return strings.Contains(text, "NOPERM") || strings.Contains(text, "user executing the script") || strings.Contains(text, "ACL failure")
}

package l2_test

import (
	"fmt"
	"reflect"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/l2"
)

// The braces must not move the key to another hash slot.
const key, cache, tag = "count:{kettle}", "count", "brand:7"

// user has a namespace to itself, and knows only the package's API and docs/protocol.md.
type user struct {
	*testing.T
	store      *l2.Store
	rdb        redis.UniversalClient
	namespace  string
	partitions int
}

var namespaces atomic.Int64

func open(t *testing.T, rdb redis.UniversalClient, partitions int) *user {
	t.Helper()
	u := &user{T: t, rdb: rdb, namespace: fmt.Sprint("shop", namespaces.Add(1)), partitions: partitions}
	var err error
	u.store, err = l2.Open(t.Context(), rdb, l2.Options{Namespace: u.namespace, Partitions: partitions})
	u.ok(err)
	return u
}

func record(value string, tags ...string) *l2.Record {
	return &l2.Record{Value: []byte(value), Tags: tags, TTL: time.Hour}
}

func (u *user) ok(err error) {
	u.Helper()
	if err != nil {
		u.Fatal(err)
	}
}

func equal[T any](u *user, what string, got, want T) {
	u.Helper()
	if !reflect.DeepEqual(got, want) {
		u.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func (u *user) get(key string) *l2.Reading {
	u.Helper()
	r, err := u.store.Get(u.Context(), key)
	u.ok(err)
	return r
}

func (u *user) holds(key, value string) *l2.Reading {
	u.Helper()
	r := u.get(key)
	equal(u, "the state of "+key, r.State, l2.Live)
	equal(u, "the value of "+key, string(r.Entry.Value), value)
	return r
}

func (u *user) fill(key string, seen *l2.Reading, r *l2.Record, want l2.FillStatus) l2.Filled {
	u.Helper()
	filled, err := u.store.Fill(u.Context(), key, seen, r)
	u.ok(err)
	equal(u, "the fill", filled.Status, want)
	return filled
}

func (u *user) set(w l2.Write, want l2.CommitStatus) l2.Commit {
	u.Helper()
	c, err := u.store.Set(u.Context(), w)
	u.ok(err)
	equal(u, "the write", c.Status, want)
	return c
}

// put stores a record, and reads it back.
func (u *user) put(key string, r *l2.Record) *l2.Reading {
	u.Helper()
	u.set(l2.Write{Key: key, Record: r}, l2.Committed)
	return u.holds(key, string(r.Value))
}

func (u *user) touch(key string, seen *l2.Reading, ttl, grace time.Duration, want bool) {
	u.Helper()
	touched, err := u.store.Touch(u.Context(), key, seen, ttl, grace)
	u.ok(err)
	equal(u, "the touch", touched, want)
}

func (u *user) invalidate(c coherence.Change) {
	u.Helper()
	u.ok(u.store.Invalidate(u.Context(), c))
}

func (u *user) partitionOf(key string) int { return coherence.PartitionOf(key, u.partitions) }

// keyIn returns the first key with a prefix that is in a partition.
func (u *user) keyIn(partition int, prefix string) string {
	for i := 0; ; i++ {
		if key := prefix + strconv.Itoa(i); u.partitionOf(key) == partition%u.partitions {
			return key
		}
	}
}

// inRedis returns the Redis key of something in the partition of the test's key.
func (u *user) inRedis(name string) string {
	return fmt.Sprintf("knell:{%s:%d}:%s", u.namespace, u.partitionOf(key), name)
}

func (u *user) evict(name string) {
	u.Helper()
	equal(u, "evicted keys", must(u.rdb.Del(u.Context(), u.inRedis(name)).Result()), 1)
}

// reaching has each kind of change that reaches the test's key with its tag, and the state that it leaves.
var reaching = []struct {
	change coherence.Change
	leaves l2.State
}{
	{coherence.Change{Keys: []string{key}}, l2.Missing},
	{coherence.Change{Tags: []string{tag}}, l2.TagInvalidated},
	{coherence.Change{Caches: []string{cache}}, l2.CacheCleared},
	{coherence.Change{All: true}, l2.NamespaceCleared},
}

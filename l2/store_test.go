package l2_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/testkit/redisproxy"
	"github.com/knell/knell/internal/testkit/testenv"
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

func TestStore(t *testing.T) {
	t.Parallel()
	promises := map[string]func(*user){
		"records come back whole":         recordsComeBackWhole,
		"invalidations hold":              invalidationsHold,
		"tags reach every partition":      tagsReachEveryPartition,
		"other names do no harm":          otherNamesDoNoHarm,
		"soft changes expire":             softChangesExpire,
		"the later load wins":             laterLoadWins,
		"lost tombstones refuse a fill":   lostTombstonesRefuseAFill,
		"read is good for a fill":         readIsGoodForAFill,
		"compare-and-set":                 compareAndSet,
		"compare-and-set minds all tags":  compareAndSetMindsTagsOfBoth,
		"compare-and-set loses no update": compareAndSetLosesNoUpdate,
		"failures have no position":       failuresHaveNoPosition,
		"other readings do no harm":       otherReadingsDoNoHarm,
		"touch extends":                   touchExtends,
		"touch revives nothing":           touchRevivesNothing,
		"the log has the changes":         logHasTheChanges,
		"stat gives sizes":                statGivesSizes,
		"a lost head ends the epoch":      lostHeadEndsTheEpoch,
		"a lost stamp is a miss":          lostStampIsAMiss,
		"damage is a miss":                damageIsAMiss,
		"large changes":                   largeChanges,
	}
	for name, layout := range map[string]struct {
		cluster    bool
		partitions int
	}{"one partition": {false, 1}, "four partitions": {false, 4}, "cluster": {true, 16}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var rdb redis.UniversalClient
			if layout.cluster {
				rdb = testenv.RedisCluster(t, 0).Client(t)
			} else {
				rdb = testenv.Redis(t).Client(t)
			}
			for name, promise := range promises {
				t.Run(name, func(t *testing.T) { promise(open(t, rdb, layout.partitions)) })
			}
		})
	}
}

func recordsComeBackWhole(u *user) {
	for _, r := range []l2.Record{
		{Value: []byte("\x00\xff"), Tags: []string{tag, "é {x}"}, Compressed: true, Fingerprint: math.MaxUint64, ContentType: "a/b", TTL: time.Hour, Grace: time.Minute},
		{Value: []byte{}, Absent: true, Grace: time.Hour},
		{Value: []byte{}, TTL: 100 * 365 * 24 * time.Hour, Grace: 100 * 365 * 24 * time.Hour, ContentType: strings.Repeat("c", 256)},
	} {
		c := u.set(l2.Write{Key: key, Record: &r}, l2.Committed)
		got := u.holds(key, string(r.Value))
		equal(u, "the record", got.Entry.Record, r)
		equal(u, "the version", got.Entry.Version, c.Version)
		equal(u, "the head", got.Head, c.Position)
		equal(u, "expired", got.Entry.Expired, r.TTL == 0)
		if written := time.UnixMilli(got.Entry.Fresh).Add(-r.TTL); time.Since(written).Abs() > testenv.Patience {
			u.Fatalf("a TTL of %v counts from %v", r.TTL, written)
		}
	}
	u.set(l2.Write{Key: key}, l2.Committed)
	equal(u, "after a write of no record", u.get(key).State, l2.Missing)
	u.set(l2.Write{Key: key, Record: &l2.Record{TTL: 1}}, l2.Committed)
	testenv.Eventually(u, "the shortest life to end", func() bool { return u.get(key).State == l2.Missing })
}

func invalidationsHold(u *user) {
	for _, c := range reaching {
		before := u.put(key, record("old", "other", tag))
		u.invalidate(c.change)
		u.fill(key, before, record("slow", "other", tag), l2.Refused)
		after := u.get(key)
		equal(u, "the state", after.State, c.leaves)
		equal(u, "the tag", after.Tag, strings.Join(c.change.Tags, ""))

		// A neighbour makes the stamps anew, which must not revive the entry.
		u.put(u.keyIn(after.Head.Partition, "count:"), record("v", tag))
		equal(u, "the state with new stamps", u.get(key).State, c.leaves)

		filled := u.fill(key, after, record("new", tag), l2.Stored)
		now := u.holds(key, "new")
		equal(u, "the fill", filled, l2.Filled{Status: l2.Stored, Position: now.Head, Version: now.Entry.Version})
	}
	before := u.get(key)
	u.put(key, record("written"))
	u.fill(key, before, record("slow"), l2.Refused)
}

func tagsReachEveryPartition(u *user) {
	for _, c := range reaching[1:] {
		for p := range u.partitions {
			u.put(u.keyIn(p, "count:"), record("v", tag))
		}
		u.invalidate(c.change)
		for p := range u.partitions {
			equal(u, "the state", u.get(u.keyIn(p, "count:")).State, c.leaves)
		}
	}
}

func otherNamesDoNoHarm(u *user) {
	before := u.put(key, record("v", tag))
	u.invalidate(coherence.Change{Keys: []string{tag, cache}, Tags: []string{key, cache}, Caches: []string{"counts"}})
	open(u.T, u.rdb, u.partitions).invalidate(coherence.Change{All: true})
	u.holds(key, "v")
	u.touch(key, before, 2*time.Hour, 0, true)
	u.fill(key, before, record("loaded", tag), l2.Stored)
}

func softChangesExpire(u *user) {
	for _, c := range reaching[:3] {
		before := u.put(key, record("old", tag))
		c.change.Soft = true
		u.invalidate(c.change)
		u.fill(key, before, record("slow", tag), l2.Refused)
		stale := u.holds(key, "old")
		if e := stale.Entry; !e.Expired || e.Fresh >= before.Entry.Fresh || e.Dead != before.Entry.Dead {
			u.Fatalf("%+v made %+v of %+v", c.change, e, before.Entry)
		}
		u.fill(key, stale, record("new", tag), l2.Stored)
		equal(u, "expired after a new load", u.holds(key, "new").Entry.Expired, false)
	}
}

func laterLoadWins(u *user) {
	early := u.get(key)
	u.fill(key, early, record("first"), l2.Stored)
	u.fill(key, early, record("as early"), l2.Outrun)
	u.fill(key, u.holds(key, "first"), record("later"), l2.Stored)
	u.fill(key, early, record("first"), l2.Outrun)
	u.holds(key, "later")
}

func lostTombstonesRefuseAFill(u *user) {
	before := u.get(key)
	u.invalidate(coherence.Change{Tags: []string{"other"}})
	u.evict("tombstones")
	u.fill(key, before, record("v"), l2.Late)
	u.fill(key, u.get(key), record("v"), l2.Stored)
}

func readIsGoodForAFill(u *user) {
	for p := range u.partitions {
		a, b := u.keyIn(p, "a:"), u.keyIn(p, "b:")
		readings := must(u.store.Read(u.Context(), l2.Query{Key: a}, l2.Query{Key: b}))
		u.fill(b, &readings[1], record("v", tag), l2.Stored)
		readings = must(u.store.Read(u.Context(), l2.Query{Key: a}, l2.Query{Key: b, Tags: []string{"wrong"}}))
		equal(u, "the readings", readings, []l2.Reading{*u.get(a), *u.holds(b, "v")})
	}
}

func compareAndSet(u *user) {
	absent := u.get(key)
	u.set(l2.Write{Key: key, Record: record("first"), Seen: absent}, l2.Committed)
	u.set(l2.Write{Key: key, Record: record("second"), Seen: absent}, l2.Conflict)
	u.set(l2.Write{Key: key, Seen: absent}, l2.Conflict)
	u.set(l2.Write{Key: key, Seen: u.holds(key, "first")}, l2.Committed)
	u.set(l2.Write{Key: key, Record: record("absent again"), Seen: absent}, l2.Conflict)

	absent = u.get(key)
	u.fill(key, absent, record("loaded"), l2.Stored)
	u.set(l2.Write{Key: key, Record: record("v"), Seen: absent}, l2.Conflict)

	for _, c := range reaching {
		seen := u.put(key, record("old", tag))
		u.invalidate(c.change)
		dead := u.get(key)
		if got := must(u.store.Set(u.Context(), l2.Write{Key: key, Record: record("v"), Seen: seen})); got.Status != l2.Conflict {
			u.Fatalf("after %+v: got %+v", c.change, got)
		}
		equal(u, "after a conflict", u.get(key), dead)
		u.set(l2.Write{Key: key, Record: record("new", tag), Seen: dead}, l2.Committed)
		u.holds(key, "new")
	}

	seen := u.get(key)
	u.put(key, record("newer"))
	u.evict("tombstones")
	u.set(l2.Write{Key: key, Record: record("v"), Seen: seen}, l2.Unknown)
	u.holds(key, "newer")
}

func compareAndSetMindsTagsOfBoth(u *user) {
	for invalidated, want := range map[string]l2.CommitStatus{"old": l2.Conflict, "new": l2.Conflict, "other": l2.Committed} {
		seen := u.put(key, record("v", "old"))
		u.invalidate(coherence.Change{Tags: []string{invalidated}})
		u.set(l2.Write{Key: key, Record: record("w", "new"), Seen: seen}, want)
	}
}

func compareAndSetLosesNoUpdate(u *user) {
	const writers, each = 4, 10
	var all sync.WaitGroup
	for range writers {
		all.Go(func() {
			for done := 0; done < each; {
				seen := must(u.store.Get(u.Context(), key))
				w := l2.Write{Key: key, Record: record(string(seen.Entry.Value) + "+"), Seen: seen}
				if must(u.store.Set(u.Context(), w)).Status == l2.Committed {
					done++
				}
			}
		})
	}
	all.Wait()
	u.holds(key, strings.Repeat("+", writers*each))
}

func failuresHaveNoPosition(u *user) {
	before := u.get(key)
	u.put(key, record("v"))
	equal(u, "a refused fill", u.fill(key, before, record("w"), l2.Refused), l2.Filled{Status: l2.Refused})
	c := u.set(l2.Write{Key: key, Record: record("w"), Seen: before}, l2.Conflict)
	equal(u, "a conflict's position", c.Position, coherence.Position{})
	equal(u, "a conflict's version", c.Version, coherence.Version{})
}

func otherReadingsDoNoHarm(u *user) {
	p := u.partitionOf(key)
	u.put(key, record("v"))
	near, far := u.put(u.keyIn(p, "near:"), record("n")), u.put(u.keyIn(p+1, "far:"), record("f"))
	foreign := open(u.T, u.rdb, u.partitions).put(key, record("v"))
	before := u.get(key)
	for _, seen := range []*l2.Reading{{}, near, far, foreign} {
		u.set(l2.Write{Key: key, Record: record("w"), Seen: seen}, l2.Conflict)
		u.touch(key, seen, 2*time.Hour, 0, false)
	}
	u.fill(key, &l2.Reading{}, record("w"), l2.Moved)
	u.fill(key, foreign, record("w"), l2.Moved)
	if u.partitions > 1 {
		u.fill(key, far, record("w"), l2.Moved)
	}
	equal(u, "the key", u.get(key), before)
}

func touchExtends(u *user) {
	before := u.put(key, record("v", tag))
	u.touch(key, before, time.Minute, 0, true)
	equal(u, "after a shorter TTL", u.get(key), before)

	u.touch(key, before, 5*time.Hour, time.Hour, true)
	e := u.holds(key, "v").Entry
	if e.Fresh < before.Entry.Fresh+(4*time.Hour).Milliseconds() || e.Grace != time.Hour || e.Version != before.Entry.Version {
		u.Fatalf("got %+v from %+v", e, before.Entry)
	}
	for _, name := range []string{"e:" + key, "t:" + tag, "c:" + cache} {
		if left := must(u.rdb.PTTL(u.Context(), u.inRedis(name)).Result()); left < 6*time.Hour-testenv.Patience {
			u.Errorf("%s has %v left", name, left)
		}
	}
}

func touchRevivesNothing(u *user) {
	u.touch(key, u.get(key), time.Hour, 0, false)
	replaced := u.put(key, record("old"))
	u.fill(key, replaced, record("new"), l2.Stored)
	u.touch(key, replaced, 2*time.Hour, 0, false)
	for _, c := range reaching {
		for _, soft := range []bool{false, !c.change.All} {
			before := u.put(key, record("v", tag))
			c.change.Soft = soft
			u.invalidate(c.change)
			after := u.get(key)
			u.touch(key, before, 2*time.Hour, 0, false)
			u.touch(key, after, 2*time.Hour, 0, false)
			equal(u, "the key", u.get(key), after)
		}
	}
}

func logHasTheChanges(u *user) {
	p, soft := u.partitionOf(key), coherence.Change{Tags: []string{tag}, Caches: []string{cache}, Soft: true}
	written := u.set(l2.Write{Key: key, Record: record("v")}, l2.Committed)
	u.fill(key, u.get(key), record("not logged"), l2.Stored)
	u.invalidate(soft)
	u.invalidate(coherence.Change{})
	u.invalidate(coherence.Change{All: true})

	log := must(u.store.Log(u.Context(), p, 0, math.MaxUint64))
	changes := make([]coherence.Change, len(log))
	for i, row := range log {
		if u.ok(json.Unmarshal(row.Payload, &changes[i])); time.Since(row.At).Abs() > testenv.Patience {
			u.Errorf("committed at %v", row.At)
		}
	}
	equal(u, "the changes", changes, []coherence.Change{{Keys: []string{key}}, soft, {All: true}})
	equal(u, "the write's position", log[0].Position, written.Position)
	equal(u, "one entry", must(u.store.Log(u.Context(), p, written.Position.Seq+1, written.Position.Seq+1)), log[1:2])
	equal(u, "entries in a range that runs backwards", len(must(u.store.Log(u.Context(), p, 3, 1))), 0)
	u.evict("log")
	equal(u, "entries after an eviction", len(must(u.store.Log(u.Context(), p, 0, math.MaxUint64))), 0)
}

func names(n, size int) (list []string) {
	for i := range n {
		list = append(list, fmt.Sprintf("%0*d", size, i))
	}
	return list
}

func statGivesSizes(u *user) {
	p := u.partitionOf(key)
	keys := []string{key, u.keyIn(p, "large:"), u.keyIn(p, "tagged:"), u.keyIn(p, "missing:")}
	u.put(keys[0], record("abc", tag))
	u.put(keys[1], record(strings.Repeat("v", 1<<20)))
	u.put(keys[2], record("abcde", names(1000, 256)...))
	u.invalidate(coherence.Change{Tags: []string{tag}})
	readings, sizes, err := private.Of(u.store).Stat(u.Context(), p, keys)
	u.ok(err)
	equal(u, "the sizes", sizes, []int{3, 1 << 20, 5, 0})
	for i, key := range keys {
		want := u.get(key)
		want.Entry.Value = nil
		equal(u, key, &readings[i], want)
	}
}

func lostHeadEndsTheEpoch(u *user) {
	before := u.put(key, record("old"))
	u.evict("head")
	u.fill(key, before, record("slow"), l2.Moved)
	u.touch(key, before, 2*time.Hour, 0, false)
	after := u.get(key)
	equal(u, "the state", after.State, l2.OtherEpoch)
	u.fill(key, before, record("slow"), l2.Moved)
	u.set(l2.Write{Key: key, Record: record("slow"), Seen: before}, l2.Conflict)
	u.set(l2.Write{Key: key, Record: record("new"), Seen: after}, l2.Committed)
	u.holds(key, "new")
}

func lostStampIsAMiss(u *user) {
	for stamp, want := range map[string]l2.State{"t:" + tag: l2.TagInvalidated, "c:" + cache: l2.CacheCleared} {
		u.put(key, record("old", tag))
		u.evict(stamp)
		miss := u.get(key)
		equal(u, "the state", miss.State, want)
		u.fill(key, miss, record("new", tag), l2.Stored)
		u.holds(key, "new")
	}
}

func damageIsAMiss(u *user) {
	u.ok(u.rdb.Set(u.Context(), u.inRedis("e:"+key), "junk", 0).Err())
	miss := u.get(key)
	equal(u, "the state", miss.State, l2.Unreadable)
	u.set(l2.Write{Key: key, Record: record("v"), Seen: miss}, l2.Committed)
	u.holds(key, "v")
}

func largeChanges(u *user) {
	before := u.put(key, record("v"))
	u.put("tagged", record("v", tag))
	u.invalidate(coherence.Change{Keys: append(names(2500, 100), key), Tags: append(names(1001, 4), tag)})
	equal(u, "by the last key", u.get(key).State, l2.Missing)
	equal(u, "by the last tag", u.get("tagged").State, l2.TagInvalidated)
	u.fill(key, before, record("slow"), l2.Refused)
	u.invalidate(coherence.Change{Tags: names(1000, 128)}) // The largest single commit.
}

func TestFlushRefusesWhatWasReadBefore(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t).Client(t), 4)
	absent := u.get(key)
	live := u.put(key, record("old"))
	for _, seen := range []*l2.Reading{absent, live} {
		u.ok(u.rdb.FlushAll(t.Context()).Err())
		u.ok(u.rdb.ScriptFlush(t.Context()).Err())
		u.set(l2.Write{Key: key, Record: record("slow"), Seen: seen}, l2.Conflict)
		u.fill(key, seen, record("slow"), l2.Moved)
		equal(u, "the state", u.get(key).State, l2.Missing)
	}
	u.ok(u.rdb.FlushAll(t.Context()).Err())
	u.put(key, record("new"))
}

func TestFailoverIsNoticedByASetOrAnInvalidation(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t, "--enable-debug-command", "local").Client(t), 1)
	for _, notice := range []func(){
		func() { u.set(l2.Write{Key: "other"}, l2.Committed) },
		func() { u.invalidate(coherence.Change{Keys: []string{"other"}}) },
	} {
		u.put(key, record("old"))
		u.ok(u.rdb.Do(t.Context(), "debug", "change-repl-id").Err())
		u.fill("other", u.get("other"), record("v"), l2.Stored)
		u.holds(key, "old")
		notice()
		equal(u, "the state", u.get(key).State, l2.OtherEpoch)
	}
}

func TestFullRedisStillInvalidates(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t, "--maxmemory-policy", "noeviction").Client(t), 1)
	u.put("tagged", record("v", tag))
	seen := u.put(key, record("old"))
	u.ok(u.rdb.ConfigSet(t.Context(), "maxmemory", "1").Err())

	_, fillErr := u.store.Fill(t.Context(), key, seen, record("v"))
	_, touchErr := u.store.Touch(t.Context(), key, seen, 2*time.Hour, 0)
	if !errors.Is(fillErr, l2.ErrNoRoom) || !errors.Is(touchErr, l2.ErrNoRoom) {
		t.Fatalf("fill: %v; touch: %v", fillErr, touchErr)
	}
	equal(u, "the version", u.set(l2.Write{Key: key, Record: record("new"), Seen: seen}, l2.Committed).Version, coherence.Version{})
	equal(u, "after the write", u.get(key).State, l2.Missing)
	u.invalidate(coherence.Change{Tags: []string{tag}})
	equal(u, "after the invalidation", u.get("tagged").State, l2.TagInvalidated)
	open(t, u.rdb, 4).invalidate(coherence.Change{All: true})
}

func TestSetThatIsOvertakenStoresNothing(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	u := open(t, server.Client(t), 1)
	var meanwhile atomic.Pointer[coherence.Change]
	addr := redisproxy.Start(t, server.Addr(), func(cmd redisproxy.Command, next func(redisproxy.Command) redisproxy.Reply) redisproxy.Reply {
		if cmd.IsScript() {
			if c := meanwhile.Swap(nil); c != nil {
				if err := u.store.Invalidate(t.Context(), *c); err != nil {
					t.Error(err)
				}
			}
		}
		return next(cmd)
	})
	slow := must(l2.Open(t.Context(), testenv.RedisClient(t, addr), l2.Options{Namespace: u.namespace}))
	for _, c := range reaching {
		u.put(key, record("old"))
		meanwhile.Store(&c.change)
		got := must(slow.Set(t.Context(), l2.Write{Key: key, Record: record("new", tag)}))
		if state := u.get(key).State; got.Status != l2.Committed || got.Version != (coherence.Version{}) || state != l2.Missing {
			t.Errorf("%+v: got %+v, and state %d", c.change, got, state)
		}
	}
}

func TestTagsInAQuerySaveARoundTrip(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	var commands atomic.Int64
	addr := redisproxy.Start(t, server.Addr(), func(cmd redisproxy.Command, next func(redisproxy.Command) redisproxy.Reply) redisproxy.Reply {
		commands.Add(1)
		return next(cmd)
	})
	u := open(t, testenv.RedisClient(t, addr), 1)
	u.put(key, record("v", tag))
	for want, tags := range map[int64][]string{1: {tag}, 2: nil} {
		commands.Store(0)
		equal(u, "the state", must(u.store.Read(t.Context(), l2.Query{Key: key, Tags: tags}))[0].State, l2.Live)
		equal(u, "commands", commands.Load(), want)
	}
}

func TestOpenKeepsTheNumberOfPartitions(t *testing.T) {
	t.Parallel()
	u := open(t, testenv.Redis(t).Client(t), 4)
	u.put(key, record("v"))
	for _, partitions := range []int{0, 1, 8} {
		if _, err := l2.Open(t.Context(), u.rdb, l2.Options{Namespace: u.namespace, Partitions: partitions}); !errors.Is(err, coherence.ErrSettings) {
			t.Errorf("%d partitions: got %v", partitions, err)
		}
	}
	u.store = must(l2.Open(t.Context(), u.rdb, l2.Options{Namespace: u.namespace, Partitions: 4}))
	u.holds(key, "v")
}

func errorOf[T any](_ T, err error) error { return err }

func TestBadInputChangesNothing(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	u, ctx := open(t, server.Client(t), 4), t.Context()
	s, seen, p := u.store, u.put(key, record("v")), u.partitionOf(key)
	far, zero := u.keyIn(p+1, "far:"), new(l2.Store)
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": server.Addr()}})
	replicas := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr()}, ReadOnly: true})
	t.Cleanup(func() { u.ok(errors.Join(ring.Close(), replicas.Close())) })

	calls := map[string]func() error{
		"fill of no record":      func() error { return errorOf(s.Fill(ctx, key, seen, nil)) },
		"fill of no reading":     func() error { return errorOf(s.Fill(ctx, key, nil, record("v"))) },
		"touch of no reading":    func() error { return errorOf(s.Touch(ctx, key, nil, time.Hour, 0)) },
		"zero store get":         func() error { return errorOf(zero.Get(ctx, key)) },
		"zero store set":         func() error { return errorOf(zero.Set(ctx, l2.Write{Key: key, Seen: seen})) },
		"zero store fill":        func() error { return errorOf(zero.Fill(ctx, key, seen, record("v"))) },
		"zero store touch":       func() error { return errorOf(zero.Touch(ctx, key, seen, time.Hour, 0)) },
		"zero store invalidate":  func() error { return zero.Invalidate(ctx, coherence.Change{All: true}) },
		"zero store log":         func() error { return errorOf(zero.Log(ctx, 0, 1, 2)) },
		"read of two partitions": func() error { return errorOf(s.Read(ctx, l2.Query{Key: key}, l2.Query{Key: far})) },
	}
	add := func(what string, which int, call func() error) { calls[fmt.Sprint(what, " ", which)] = call }
	for i, rdb := range []redis.UniversalClient{nil, (*redis.Client)(nil), ring, replicas} {
		add("client", i, func() error { return errorOf(l2.Open(ctx, rdb, l2.Options{Namespace: "a"})) })
	}
	for i, opts := range []l2.Options{
		{}, {Namespace: "a:b"}, {Namespace: strings.Repeat("n", 65)}, {Namespace: "a", Partitions: -1}, {Namespace: "a", Partitions: coherence.MaxPartitions + 1},
	} {
		add("options", i, func() error { return errorOf(l2.Open(ctx, u.rdb, opts)) })
	}
	for i, partition := range []int{-1, 4} {
		add("log of partition", i, func() error { return errorOf(s.Log(ctx, partition, 1, 2)) })
	}
	changes := []coherence.Change{{All: true, Soft: true}, {Caches: []string{cache, "a:b"}}, {Keys: []string{key}, Tags: []string{""}}}
	for i, bad := range []string{"", "\xff", strings.Repeat("k", 1025)} {
		changes = append(changes, coherence.Change{Keys: []string{key, bad}})
		add("get of key", i, func() error { return errorOf(s.Get(ctx, bad)) })
		add("read of key", i, func() error { return errorOf(s.Read(ctx, l2.Query{Key: bad})) })
		add("set of key", i, func() error { return errorOf(s.Set(ctx, l2.Write{Key: bad, Seen: seen})) })
		add("fill of key", i, func() error { return errorOf(s.Fill(ctx, bad, seen, record("v"))) })
		add("touch of key", i, func() error { return errorOf(s.Touch(ctx, bad, seen, time.Hour, 0)) })
	}
	for i, c := range changes {
		add("invalidation", i, func() error { return s.Invalidate(ctx, c) })
	}
	lifetimes := []*l2.Record{{}, {TTL: -1, Grace: time.Hour}, {TTL: time.Hour, Grace: -1}, {TTL: math.MaxInt64}, {Grace: math.MaxInt64}}
	for i, r := range lifetimes {
		add("touch for lifetime", i, func() error { return errorOf(s.Touch(ctx, key, seen, r.TTL, r.Grace)) })
	}
	for i, r := range slices.Concat(lifetimes, []*l2.Record{
		record("v", ""), record("v", strings.Repeat("t", 257)), record("v", names(1001, 4)...), {TTL: time.Hour, ContentType: strings.Repeat("c", 257)},
	}) {
		add("fill of record", i, func() error { return errorOf(s.Fill(ctx, key, seen, r)) })
		add("set of record", i, func() error { return errorOf(s.Set(ctx, l2.Write{Key: key, Record: r})) })
	}

	for name, call := range calls {
		if err := call(); !errors.Is(err, l2.ErrInvalid) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	if err := s.Invalidate(cancelled, coherence.Change{All: true}); !errors.Is(err, context.Canceled) {
		t.Errorf("with a context that has ended: got %v", err)
	}
	equal(u, "the key", u.get(key), seen)
}

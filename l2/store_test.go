package l2_test

import (
	"encoding/json"
	"fmt"
	"math"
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

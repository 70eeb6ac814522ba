package hostedredis

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

// Redis's LRU clock counts seconds, so those policies need a rate at which the cache
// takes several to turn over. The default ones need none, and so are quick.
var (
	rate     = flag.Int("rate", 0, "the most loads a second of TestIndexesYieldToEntries")
	policies = flag.String("policies", "allkeys-lfu,volatile-ttl", "its eviction policies")
	memoryMB = flag.Int("maxmemory", 9, "its limit in MiB")
	turnover = flag.Int("turnover", 2, "how many times that much it writes")
)

// overfill loads more values of 1 KB than fit, and returns how many live entries Redis keeps.
func overfill(t *testing.T, policy string, tags ...string) (entries int) {
	w := newWorld(t, "--maxmemory", fmt.Sprint(*memoryMB, "mb"), "--maxmemory-policy", policy)
	w.ctx = t.Context()
	client := w.join(w.admin).client
	cache, err := knell.New(client, "product", knell.Options[int, []byte]{
		TTL: time.Hour, MaxEntries: 100,
		LoadMany: func(ctx context.Context, ids []int) (map[int][]byte, error) {
			knell.Tag(ctx, tags...)
			values := map[int][]byte{}
			for _, id := range ids {
				values[id] = make([]byte, 1000)
				_, _ = rand.NewChaCha8([32]byte{byte(id)}).Read(values[id]) // It never fails.
			}
			return values, nil
		},
	})
	must(t, err)
	ids, written := make([]int, 50), *memoryMB**turnover*1000
	for first, began := 0, time.Now(); first < written; first += len(ids) {
		if *rate > 0 {
			time.Sleep(time.Until(began.Add(time.Duration(first) * time.Second / time.Duration(*rate))))
		}
		for i := range ids {
			ids[i] = first + i
		}
		_, err := cache.GetMany(w.ctx, ids...)
		must(t, err)
	}
	entries = len(w.admin.Keys(w.ctx, prefix+"e:*").Val())
	if len(tags) > 0 { // The loss of a stamp or an index would show here.
		entries, err = client.CountTag(w.ctx, tags[0])
		must(t, err)
	}
	t.Logf("%d tags: %d entries of %d, and %d rows in an index", len(tags), entries, written, w.admin.ZCard(w.ctx, prefix+"m:a").Val())
	must(t, client.Sync(w.ctx))
	equal(t, "heads lost", client.Stats().EpochChanges, 0)
	equal(t, "entries were evicted", entries > 0 && entries < written/2, true)
	return entries
}

func TestIndexesYieldToEntries(t *testing.T) {
	for policy := range strings.SplitSeq(*policies, ",") {
		t.Run(policy, func(t *testing.T) {
			if plain, tagged := overfill(t, policy), overfill(t, policy, "a", "b", "c"); tagged*100 < plain*70 {
				t.Errorf("%d entries with tags, and %d without", tagged, plain)
			}
		})
	}
}

func (n *node) put(tag string, keys ...string) {
	n.t.Helper()
	for _, key := range keys {
		must(n.t, n.Set(n.ctx, key, "v", knell.WithTags(tag)))
	}
}

func (n *node) counts(tag string, want int, wantErr error) {
	n.t.Helper()
	if got, err := n.client.CountTag(n.ctx, tag); got != want || !errors.Is(err, wantErr) {
		n.t.Fatalf("%s: got %d and %v, want %d and %v", tag, got, err, want, wantErr)
	}
}

func TestTidyingKeepsTheRowOfEveryEntry(t *testing.T) {
	w := newWorld(t)
	n := w.join(w.admin)
	for i := range 600 {
		if n.put("red", fmt.Sprint(i)); i%3 != 0 {
			must(t, w.admin.Del(w.ctx, fmt.Sprint(prefix, "e:c:", i)).Err())
		}
	}
	testenv.Eventually(t, "rows to go", func() bool {
		n.put("red", "0")
		return w.admin.ZCard(w.ctx, prefix+"m:red").Val() < 300
	})
	n.counts("red", 200, nil)
}

func TestListingSaysThatItIsIncomplete(t *testing.T) {
	w := newWorld(t)
	n := w.join(w.admin)
	n.counts("red", 0, nil)
	n.put("red", "a", "b")
	n.counts("red", 2, nil)

	must(t, w.admin.Del(w.ctx, prefix+"m:red").Err())
	n.counts("red", 0, knell.ErrIncomplete)
	n.put("red", "c")
	n.counts("red", 1, knell.ErrIncomplete)

	must(t, n.client.InvalidateTags(w.ctx, "red"))
	n.counts("red", 0, nil)
	n.put("red", "d")
	n.counts("red", 1, nil)
}

func TestListingIsCompleteOnceTheLostRowsWouldHaveExpired(t *testing.T) {
	w := newWorld(t)
	n := w.join(w.admin)
	must(t, n.Set(w.ctx, "brief", "v", knell.WithTags("red"), knell.WithTTL(300*time.Millisecond)))
	must(t, w.admin.Del(w.ctx, prefix+"m:red").Err())
	n.put("red", "lasting")
	testenv.Eventually(t, "the listing to be complete", func() bool {
		count, err := n.client.CountTag(w.ctx, "red")
		return count == 1 && err == nil
	})
}

func TestClientWithoutTagIndexes(t *testing.T) {
	w := newWorld(t)
	lean, listing := w.join(w.admin, func(cfg *knell.Config) { cfg.NoTagIndex = true }), w.join(w.admin)
	lean.put("red", "a", "b")
	lean.reads("loaded", "old")
	equal(t, "indexes", len(w.admin.Keys(w.ctx, prefix+"m:*").Val()), 0)
	lean.counts("red", 2, nil)
	listing.counts("red", 0, knell.ErrIncomplete)
	listing.reads("a", "v", knell.FromL2)

	listing.put("blue", "c")
	listing.counts("blue", 1, nil)
	lean.put("blue", "d")
	lean.counts("blue", 2, nil)
	listing.counts("blue", 1, knell.ErrIncomplete)

	must(t, listing.client.InvalidateTags(w.ctx, "red", "blue"))
	lean.sync().reads("a", "old", knell.FromLoader)
	lean.counts("blue", 0, nil)
	listing.counts("blue", 0, nil)
}

// The first release gives an index that it makes anew only the TTL of its own entry.
func TestIndexLastsAsLongAsItsNewestRow(t *testing.T) {
	w := newWorld(t)
	n := w.join(w.admin)
	must(t, n.Set(w.ctx, "lasting", "v", knell.WithTags("red"), knell.WithTTL(10*time.Hour)))
	must(t, w.admin.Expire(w.ctx, prefix+"m:red", time.Minute).Err())
	must(t, n.Set(w.ctx, "later", "v", knell.WithTags("red"), knell.WithTTL(2*time.Hour)))
	equal(t, "the index outlasts an hour", w.admin.TTL(w.ctx, prefix+"m:red").Val() > time.Hour, true)
}

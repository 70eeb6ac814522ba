package scenarios

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
)

func TestLocalOnly(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	private := withOptions(func(o *knell.Options[int, string]) { o.LocalOnly = true })
	a, b := f.join(private), f.join(private)
	f.db.put(1, "secret", "user:7")
	a.expect(1, "secret", knell.FromLoader)
	b.expect(1, "secret", knell.FromLoader)
	b.expect(1, "secret", knell.FromL1)

	f.db.put(1, "changed", "user:7")
	must(t, f.publisher().InvalidateTags(f.ctx, "user:7"))
	a.sync()
	b.sync()
	b.expect(1, "changed", knell.FromLoader)

	must(t, a.Set(f.ctx, 1, "mine"))
	b.sync()
	a.expect(1, "mine", knell.FromL1)
	b.expect(1, "changed", knell.FromLoader)
	equal(t, "entries in Redis", len(f.rdb.Keys(f.ctx, testPrefix+"e:*").Val()), 0)
	wantText(t, a.CompareAndDelete(f.ctx, 1, knell.Version{}), "LocalOnly")
}

func TestImmutableValuesNeedNoLease(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(withoutNATS, withOptions(func(o *knell.Options[int, string]) { o.Immutable, o.NotFoundTTL = true, 100*testStaleness }))
	f.db.put(1, "blob")
	a.expect(1, "blob")
	wantErr(t, second(a.Get(f.ctx, 2)), knell.ErrNotFound)
	a.cutRedis()
	a.pause()

	f.db.put(2, "uploaded")
	a.expect(1, "blob", knell.FromL1)
	a.expect(2, "uploaded", knell.FromLoader)
}

func newOn[V any](t *testing.T, f *fleet, opts knell.Options[int, V], setups ...setup) *knell.Cache[int, V] {
	t.Helper()
	return cacheOn(f.join(setups...), opts)
}

func cacheOn[V any](n *node, opts knell.Options[int, V]) *knell.Cache[int, V] {
	n.t.Helper()
	c, err := knell.New(n.client, "c", opts)
	must(n.t, err)
	return c
}

func TestChangedTypeIsAMiss(t *testing.T) {
	t.Parallel()
	type before struct{ Price int }
	type after struct{ Cents int }
	f := newFleet(t)
	must(t, newOn(t, f, knell.Options[int, before]{}).Set(f.ctx, 1, before{5}))
	c := newOn(t, f, knell.Options[int, after]{Load: func(context.Context, int) (after, error) { return after{500}, nil }})
	got, err := c.Get(f.ctx, 1)
	must(t, err)
	equal(t, "value", got, after{500})
	equal(t, "decode errors", c.Stats().DecodeErrors, 1)

	item, err := newOn(t, f, knell.Options[int, after]{}).Peek(f.ctx, 1)
	must(t, err)
	equal(t, "value in L2", item.Value, after{500})
}

func TestCodecsAndCompression(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	long := strings.Repeat("knell ", 10_000)
	for key, c := range []codec.Codec[string]{codec.JSON[string](), codec.MessagePack[string](), codec.Raw[string]()} {
		must(t, newOn(t, f, knell.Options[int, string]{Codec: c, CompressAbove: 100}).Set(f.ctx, key, long))
		if size := f.rdb.StrLen(f.ctx, fmt.Sprint(testPrefix, "e:c:", key)).Val(); size > 1000 {
			t.Fatalf("%s: the entry takes %d bytes", c.Name(), size)
		}
		got, err := newOn(t, f, knell.Options[int, string]{Codec: c}).Get(f.ctx, key)
		must(t, err)
		equal(t, c.Name()+" round trip", got == long, true)
	}

	capped := newOn(t, f, knell.Options[int, string]{}, withConfig(func(cfg *knell.Config) { cfg.MaxValueBytes = 2000 }))
	wantErr(t, second(capped.Get(f.ctx, 0)), knell.ErrMiss)
	equal(t, "decode errors", capped.Stats().DecodeErrors, 1)
}

type panickyCodec struct{ codec.Codec[string] }

func (panickyCodec) Encode(string) ([]byte, error) { panic("encode") }
func (panickyCodec) Decode([]byte) (string, error) { panic("decode") }

func TestFaultyCodecFailsNoRead(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	must(t, f.join().Set(f.ctx, 1, "in L2"))
	f.db.put(1, "loaded")
	a := f.join(withOptions(func(o *knell.Options[int, string]) { o.Codec = panickyCodec{codec.JSON[string]()} }))
	a.expect(1, "loaded", knell.FromLoader)
	stats := a.Stats()
	equal(t, "decode and encode errors", [2]int64{stats.DecodeErrors, stats.EncodeErrors}, [2]int64{1, 1})
}

func TestCopyOnRead(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		opts knell.Options[int, []int]
		want int
	}{
		"shared":   {want: 2},
		"by codec": {knell.Options[int, []int]{CopyOnRead: true}, 0},
		"by Copy":  {knell.Options[int, []int]{Copy: slices.Clone[[]int]}, 0},
	} {
		n := lone(t, newTable())
		c, err := knell.New(n.client, "c", test.opts)
		must(t, err)
		given := []int{0}
		must(t, c.Set(n.ctx, 1, given))
		given[0]++
		read, err := c.Get(n.ctx, 1)
		must(t, err)
		read[0]++
		many, err := c.GetMany(n.ctx, 1)
		must(t, err)
		equal(t, name, many[1][0], test.want)
	}
}

func TestBudgetsHoldTogetherAndResize(t *testing.T) {
	t.Parallel()
	a := lone(t, newTable(), withOptions(func(o *knell.Options[int, string]) { o.MaxEntries, o.MaxBytes = 100, 1<<20 }))
	churn := func(from, size int) knell.CacheStats {
		for key := range 1000 {
			must(t, a.Set(a.ctx, from+key, strings.Repeat("v", size)))
		}
		return a.Stats()
	}
	within := func(what string, got, least, most int64) {
		t.Helper()
		if got < least || got > most {
			t.Fatalf("%s: %d, want %d to %d", what, got, least, most)
		}
	}
	within("small entries", churn(0, 10).Entries, 90, 100)
	must(t, a.Clear(a.ctx))
	engineOf(a.Cache).Sweep()
	within("bytes of large entries", churn(1000, 50_000).Bytes, 1<<19, 1<<20)

	must(t, a.Resize(5, 0))
	within("entries after shrinking", a.Stats().Entries, 5, 5)
	within("keys listed", int64(len(slices.Collect(a.Keys()))), 5, 5)
	must(t, a.Resize(0, 100<<20))
	within("entries after growing", churn(2000, 10).Entries, 1005, 1005)

	must(t, a.Clear(a.ctx))
	engineOf(a.Cache).Sweep()
	equal(t, "what is left", [2]int64{a.Stats().Entries, a.Stats().Bytes}, [2]int64{})
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// inOwnProcess reports whether the test runs alone, and otherwise runs it so.
func inOwnProcess(t *testing.T) bool {
	const alone = "KNELL_TEST_ALONE"
	if os.Getenv(alone) != "" {
		return true
	}
	self, err := os.Executable()
	must(t, err)
	cmd := exec.CommandContext(t.Context(), self, "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(cmd.Environ(), alone+"=1")
	out, err := cmd.CombinedOutput()
	t.Logf("%s", out)
	must(t, err)
	return false
}

func TestHeapStaysWithinMaxBytes(t *testing.T) {
	t.Parallel()
	// What earlier tests leave behind can be freed between the two readings.
	if !inOwnProcess(t) {
		return
	}
	type document struct {
		Title  string
		Fields map[string]string
	}
	const budget = 4 << 20
	for _, shape := range []struct{ title, fields, tags int }{{8, 0, 0}, {8, 0, 3}, {1100, 5, 1}} {
		client := lone(t, newTable()).client
		c, err := knell.New(client, "c", knell.Options[string, *document]{
			MaxBytes: budget, LocalOnly: true,
			Load: func(ctx context.Context, key string) (*document, error) {
				d := &document{Title: strings.Repeat("t", shape.title)}
				for i := range shape.fields {
					if d.Fields == nil {
						d.Fields = make(map[string]string)
					}
					d.Fields[fmt.Sprint("field", i)] = fmt.Sprint(key, i)
				}
				for i := range shape.tags {
					knell.Tag(ctx, fmt.Sprint(key, "/", i))
				}
				return d, nil
			},
		})
		must(t, err)
		before := liveHeap()
		_, err = c.Get(t.Context(), "first")
		must(t, err)
		for i := range 10 * budget / c.Stats().Bytes {
			_, err := c.Get(t.Context(), fmt.Sprint("key", i))
			must(t, err)
		}
		stats := c.Stats()
		used := liveHeap() - before
		t.Logf("%+v: %d entries, heap %.2f of MaxBytes", shape, stats.Entries, float64(used)/budget)
		if used > budget*5/4 || used < budget/4 {
			t.Errorf("%+v: live heap grew by %d for a budget of %d", shape, used, budget)
		}
		if cells := clientEngine(client).Cells[0].Len(); int64(cells) != stats.Entries*int64(shape.tags) {
			t.Errorf("%+v: %d cells for %d entries", shape, cells, stats.Entries)
		}
	}
}

func TestHitsDoNotAllocate(t *testing.T) {
	a := lone(t, newTable())
	texts, err := knell.New(a.client, "texts", knell.Options[string, int]{})
	must(t, err)
	must(t, a.Set(a.ctx, 1000, "value", knell.WithTags("a", "b", "c")))
	must(t, texts.Set(a.ctx, "key", 1))
	equal(t, "allocations", testing.AllocsPerRun(1000, func() {
		_, _ = a.Get(a.ctx, 1000)
		_, _ = texts.Get(a.ctx, "key")
	}), 0)
	equal(t, "hits", a.Stats().L1Hits+texts.Stats().L1Hits, 2002)
}

func TestRoundTrips(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var sent atomic.Int64
	counted := beforeRedis(func(redis.Cmder) { sent.Add(1) })
	a, b, lockless := f.join(withoutNATS, counted), f.join(withoutNATS, counted), f.join(withoutNATS, withoutLock, counted)
	f.script("lock")
	fills := f.script("fill")
	// By chance a fill has its tag's index tidied, in the background. No read waits for that.
	a.redis.on(func(cmd redis.Cmder) bool {
		return !fills(cmd) && slices.Contains(cmd.Args(), any(testPrefix+"m:brand:7"))
	}, func(func() error) error { return redis.ErrClosed })
	f.db.put(1, "value")
	f.db.put(2, "value", "brand:7")
	f.db.put(3, "value")
	for _, step := range []struct {
		what  string
		n     *node
		key   int
		trips int64
	}{
		{"miss, lock and fill", a, 1, 3}, {"the same with a tag", a, 2, 3}, {"miss and fill", lockless, 3, 2},
		{"L2 hit", b, 1, 1}, {"L2 hit with a tag", b, 2, 2}, {"L1 hit", b, 2, 0},
	} {
		before := sent.Load()
		step.n.get(step.key)
		equal(t, step.what, sent.Load()-before, step.trips)
	}
}

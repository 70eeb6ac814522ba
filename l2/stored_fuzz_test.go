package l2

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/testkit/testenv"
)

// Both Go and Lua read what Redis holds. These targets put any bytes in one key of
// a real server. Where the two disagree about them, a partition is stuck or stale.

const (
	fuzzEpoch = "00000000000000ab"
	fuzzHead  = "1 " + fuzzEpoch + " 5 0 9 00000000000000cd 7 0 0 0 0 0000000000000000 - 1/1s/strict"
	fuzzKey   = "c:k"
	// fuzzPrefix starts the name of each key in Redis.
	fuzzPrefix = "knell:{fuzz:0}:"
)

var fuzzKnown = keyspace.Known{Position: coherence.Position{Epoch: 0xab}}

type fuzzRig struct {
	*testing.T
	rdb   *redis.Client
	store *Store
}

// newFuzzRig returns what gives each input a namespace that holds only fuzzHead.
func newFuzzRig(f *testing.F) func(*testing.T) fuzzRig {
	rdb := testenv.Redis(f).Client(f, func(o *redis.Options) { o.ReadTimeout = testenv.Patience })
	return func(t *testing.T) fuzzRig {
		store := newStore(rdb, keyspace.Options{Namespace: "fuzz", Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second, Strict: true}})
		r := fuzzRig{t, rdb, store}
		r.check(rdb.FlushAll(t.Context()).Err())
		r.put(fuzzPrefix+"head", fuzzHead)
		return r
	}
}

func (r fuzzRig) check(err error) {
	if r.Helper(); err != nil {
		r.Fatal(err)
	}
}

func (r fuzzRig) put(key, value string) { r.check(r.rdb.Set(r.Context(), key, value, time.Hour).Err()) }

func (r fuzzRig) read() *Reading {
	readings, err := r.store.Read(r.Context(), Query{fuzzKey, []string{"t"}})
	r.check(err)
	return &readings[0]
}

func (r fuzzRig) renew(renewal keyspace.Renewal) keyspace.Renewed {
	renewal.Known = fuzzKnown
	renewed, err := r.store.space().Renew(r.Context(), renewal)
	r.check(err)
	return renewed
}

func (r fuzzRig) invalidate(c coherence.Change) keyspace.Commit {
	return fuzzCall(r, private.Of(r.store).Commit(fuzzKnown, keyspace.Invalidation{Change: c, Payload: []byte("{}")}))
}

func fuzzCall[T any](r fuzzRig, call keyspace.Call[T]) T {
	out, err := call.Do(r.Context(), r.store.space())
	r.check(err)
	return out
}

func (r fuzzRig) lock(holder string, force bool) keyspace.Locked {
	seen := r.read()
	return fuzzCall(r, r.store.space().Lock(fuzzKey, holder, seen.Head.Epoch, seen.Entry.Version, time.Hour, force))
}

// works checks that a load ends in a hit, and that an invalidation then holds.
func (r fuzzRig) works() {
	writer := r.store.space().NewID()
	locked := r.lock(writer, false)
	if locked.Status != keyspace.Held {
		r.Fatalf("the lock is %s", locked.Status)
	}
	filled := fuzzCall(r, private.Of(r.store).Fill(fuzzKey, writer, locked.Head.Claim(), &Record{Value: []byte("v"), Tags: []string{"t"}, TTL: time.Hour}))
	if got := r.read(); got.State != Live || got.Entry.Expired || got.Entry.Version != filled.Version {
		r.Fatalf("the fill is %+v, and a read gives %+v", filled, got)
	}
	r.expires(coherence.Change{Tags: []string{"t"}})
}

func (r fuzzRig) expires(c coherence.Change) {
	c.Soft = true
	r.invalidate(c)
	if got := r.read(); (got.State == Live || got.State == Unchecked) && !got.Entry.Expired {
		r.Fatalf("%+v is fresh after %+v", got, c)
	}
}

func FuzzStoredHead(f *testing.F) {
	for _, edit := range [][2]string{
		{"", ""}, {"1 ", "2 "}, {"strict", "bounded"}, {"strict", "strict x"}, {fuzzEpoch, "ab"}, {"ab", "AB"}, {"ab", "00"}, {"ab", "ab0000000000000000"},
		{" 5 0 ", " 5 6 "}, {" 5 ", " 99999999999999999999 "}, {" 9 ", " 281474976710656 "}, {"cd", "cd0000000000000000"}, {" 7 0 ", " 7 6 "},
	} {
		f.Add(strings.Replace(fuzzHead, edit[0], edit[1], 1))
	}
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, head string) {
		r := rig(t)
		r.put(fuzzPrefix+"head", head)
		renewed, err := r.store.space().Renew(t.Context(), keyspace.Renewal{})
		if err != nil && (errors.Is(err, keyspace.ErrFormat) || !strings.HasSuffix(head, " 1/1s/strict")) && r.rdb.Get(t.Context(), fuzzPrefix+"head").Val() == head {
			return // It is taken for another's, and left alone.
		}
		r.check(err)
		if read := r.read().Head; read != renewed.Head.Position {
			t.Fatalf("a read has %+v, and a renewal %+v", read, renewed.Head)
		}
		r.works()
	})
}

func FuzzStoredStamp(f *testing.F) {
	for _, rest := range []string{"", " 3 0 0", " 3 4 1790000000000", " 3 0", " 3 0 0 x", " 6 0 0", " 3 6 0", " 3 0 99999999999999999999"} {
		f.Add(fuzzEpoch+rest, true)
		f.Add("AB"+rest, false)
	}
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, stamp string, ofCache bool) {
		r := rig(t)
		key, change := fuzzPrefix+"t:t", coherence.Change{Tags: []string{"t"}}
		if ofCache {
			key, change = fuzzPrefix+"c:c", coherence.Change{Caches: []string{"c"}}
		}
		r.put(key, stamp)
		r.works()
		r.put(key, stamp)
		r.works()
		r.expires(change)
	})
}

func FuzzStoredStampedRun(f *testing.F) {
	for _, rest := range []string{"", " 3 5", " 3 4", " 3 6", " 6 5", " 99999999999999999999 5", " 3 5 x"} {
		f.Add(fuzzEpoch + rest)
	}
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, record string) {
		r := rig(t)
		r.put(fuzzPrefix+"stamped", record)
		pinned := fuzzCall(r, r.store.space().Pin([]keyspace.Inputs{{Position: r.read().Head, Keys: []string{fuzzKey}}}, time.Hour))
		for _, step := range []struct {
			key  string
			want coherence.Verdict
		}{{"c:other", coherence.Valid}, {fuzzKey, coherence.Dead}} {
			r.invalidate(coherence.Change{Keys: []string{step.key}})
			if got, err := r.store.space().Check(t.Context(), 0, pinned.Inputs); err != nil || got[0].Verdict != step.want {
				t.Fatalf("after %s is invalidated: %+v, %v", step.key, got, err)
			}
		}
	})
}

func FuzzStoredEntry(f *testing.F) {
	body := string((&Record{Value: []byte("old")}).body())
	for _, header := range []string{testHeader, strings.Replace(testHeader, "ab", "AB", 1), strings.Replace(testHeader, "cd", "CD", 1), "1x" + testHeader[2:], "2" + testHeader[1:], "1f"} {
		f.Add(header + body)
	}
	f.Add(testHeader + string(new(private.With(Record{}, keyspace.Derivation{Inputs: []keyspace.Inputs{{Position: fuzzKnown.Position, Keys: []string{"c:a"}}}})).body()))
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, entry string) {
		r := rig(t)
		r.put(fuzzPrefix+"c:c", fuzzEpoch+" 0 0 0")
		r.put(fuzzPrefix+"e:"+fuzzKey, entry)
		// If Lua saw another write than Go did, every attempt would be told to read again.
		if locked := r.lock(r.store.space().NewID(), false); locked.Status != keyspace.Held {
			t.Fatalf("the lock is %s", locked.Status)
		}
		r.expires(coherence.Change{Keys: []string{fuzzKey}})
	})
}

func FuzzStoredLock(f *testing.F) {
	for _, lock := range []string{"", "0123456789abcdef " + fuzzEpoch + " 5", "0123456789abcdefb " + fuzzEpoch + " 5", "a " + fuzzEpoch + " 99999999999999999999", "a b"} {
		f.Add(lock)
	}
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, lock string) {
		r, me := rig(t), "f00dfeed5eed0001"
		holder := func() keyspace.Holder {
			holders, err := r.store.space().LockHolders(t.Context(), 0, []string{fuzzKey})
			r.check(err)
			return holders[0]
		}
		r.put(fuzzPrefix+"l:"+fuzzKey, lock)
		locked := r.lock(me, false)
		if locked.Status == keyspace.Busy {
			// A waiter polls for the holder that the script named.
			if got := holder(); got != locked.Holder || got.Name == "" {
				t.Fatalf("Lua has %+v, and Go %+v", locked.Holder, got)
			}
			locked = r.lock(me, true)
		}
		_, err := r.store.space().Send(t.Context(), []keyspace.Invocation{r.store.space().HoldBlocked(fuzzKey, me, time.Hour)})
		if got := holder(); err != nil || locked.Status != keyspace.Held || got != (keyspace.Holder{Name: me, Blocked: true}) {
			t.Fatalf("the lock is %s, by %+v: %v", locked.Status, got, err)
		}
	})
}

func FuzzStoredProgress(f *testing.F) {
	const prefix = fuzzEpoch + " 00000000000000cd 7 "
	for _, at := range []string{"", "1790000000000000", "1e5", "-1", " 5", "0x10", "nan", "99999999999999999999"} {
		f.Add(prefix + at)
	}
	rig, whole := newFuzzRig(f), regexp.MustCompile(`^`+prefix+`(\d{1,18})$`)
	f.Fuzz(func(t *testing.T, progress string) {
		r, want := rig(t), keyspace.Progress{Stream: 0xcd, Seq: 7}
		if m := whole.FindStringSubmatch(progress); m != nil {
			want.Time, _ = strconv.ParseInt(m[1], 10, 64)
		}
		r.put(fuzzPrefix+"progress", progress)
		if got := r.renew(keyspace.Renewal{}).Head.Requests; got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

func FuzzStoredOperation(f *testing.F) {
	for _, op := range []string{`1 {"v":1}`, "1 ", "1", "x y", "1 a\nb\x00", "99999999999999999999 a"} {
		f.Add(op)
	}
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, op string) {
		r, want := rig(t), map[string]string{}
		if since, payload, ok := strings.Cut(op, " "); ok && since != "" && strings.Trim(since, "0123456789") == "" {
			want["op"] = payload
		}
		r.check(r.rdb.HSet(t.Context(), fuzzPrefix+"ops", "op", op).Err())
		if got := r.renew(keyspace.Renewal{Instance: "a"}); !maps.Equal(got.Unfinished, want) || len(got.Registry.Leases) != 1 {
			t.Fatalf("got %+v, want %q", got, want)
		}
	})
}

func FuzzStoredLogRow(f *testing.F) {
	f.Add(fuzzEpoch, "1790000000000", "{}")
	f.Add("ab 7", "9", "")
	f.Add("ab", "9 x", "\x00")
	f.Add("", "-1", "x")
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, epoch, at, payload string) {
		r := rig(t)
		r.check(r.rdb.XAdd(t.Context(), &redis.XAddArgs{Stream: fuzzPrefix + "log", ID: "5-1", Values: []string{"e", epoch, "t", at, "c", payload}}).Err())
		var want, got []string
		e, badEpoch := coherence.ParseEpoch(epoch)
		if _, badTime := strconv.ParseUint(at, 10, 64); badEpoch == nil && badTime == nil {
			want = append(want, fmt.Sprint(e, 5, payload))
		}
		next := r.invalidate(coherence.Change{All: true}).Position
		rows, err := r.store.Log(t.Context(), 0, 1, next.Seq)
		for _, row := range rows {
			got = append(got, fmt.Sprint(row.Epoch, row.Seq, string(row.Payload)))
		}
		if want = append(want, fmt.Sprint(next.Epoch, 6, "{}")); err != nil || !slices.Equal(got, want) {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
	})
}

// A Strict sender must find exactly the instances that a plain map holds.
func FuzzRegistry(f *testing.F) {
	f.Add([]byte{0, 8, 16, 24, 32, 40, 48, 56, 1, 10, 3, 4, 5, 0}, "other")
	f.Add([]byte{6, 0, 2, 7}, "!")
	rig := newFuzzRig(f)
	f.Fuzz(func(t *testing.T, steps []byte, stranger string) {
		r, leases := rig(t), map[string]bool{}
		var last keyspace.Registry
		complete := false
		for _, step := range steps[:min(len(steps), 24)] {
			name, other := fmt.Sprint("i", step>>3&7), fmt.Sprint("i", step>>5)
			renewal := keyspace.Renewal{Instance: name}
			switch step & 7 {
			case 1:
				r.check(r.store.space().Deregister(t.Context(), 0, name, "another id"))
				delete(leases, name)
				renewal.Instance = ""
			case 2:
				renewal.Complete, complete = last.ID, last.ID != ""
			case 3:
				renewal.Lapsed = map[string]string{other: last.Leases[other]}
				delete(leases, other)
			case 4:
				renewal.Lapsed = map[string]string{other: "an older token"}
			case 5:
				r.check(r.rdb.Del(t.Context(), fuzzPrefix+"leases").Err())
				leases, last, complete = map[string]bool{}, keyspace.Registry{}, false
			case 6:
				if stranger != "!id" && stranger != "!settled" {
					r.check(r.rdb.HSet(t.Context(), fuzzPrefix+"leases", stranger, "!id").Err())
					leases[stranger] = true
				}
			}
			if renewal.Instance != "" {
				leases[name] = true
			}
			sample, whole := r.renew(renewal).Registry, r.invalidate(coherence.Change{All: true}).Registry
			if !slices.Equal(slices.Sorted(maps.Keys(whole.Leases)), slices.Sorted(maps.Keys(leases))) || whole.Complete != complete || (last.ID != "" && whole.ID != last.ID) {
				t.Fatalf("after %+v came %+v; want %v, complete %t", last, whole, leases, complete)
			}
			for instance, token := range sample.Leases {
				if whole.Leases[instance] != token || sample.ID != whole.ID {
					t.Fatalf("%+v is no sample of %+v", sample, whole)
				}
			}
			last = whole
		}
	})
}

package l2

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newStore(rdb *redis.Client, opts keyspace.Options) *Store {
	return new(private.With(Store{}, calls{keyspace.New(rdb, opts)}))
}

// raced returns a store, its first claim, and its claim after the key c:0 was invalidated.
func raced(t *testing.T, rdb *redis.Client, namespace string) (s *Store, before, after keyspace.Claim) {
	s = must(Open(t.Context(), rdb, Options{Namespace: namespace}))
	before = private.Of(must(s.Get(t.Context(), "c:0"))).Claim()
	must(s.Set(t.Context(), Write{Key: "c:0"}))
	return s, before, private.Of(must(s.Get(t.Context(), "c:0"))).Claim()
}

// step is a lock or a fill, and the way to read its status.
type step struct {
	script keyspace.Invocation
	status func(keyspace.Reply) (string, error)
}

func lockStep(s *Store, key string, writer uint64, epoch coherence.Epoch) step {
	call := s.space().Lock(key, keyspace.Hex16(writer), epoch, coherence.Version{}, time.Hour, false)
	return step{call.Invocation, func(r keyspace.Reply) (string, error) {
		locked, err := call.Result(r)
		return string(locked.Status), err
	}}
}

func fillStep(s *Store, key string, writer uint64, claim keyspace.Claim, record *Record) step {
	call := private.Of(s).Fill(key, keyspace.Hex16(writer), claim, record)
	return step{call.Invocation, func(r keyspace.Reply) (string, error) {
		filled, err := call.Result(r)
		return string(filled.Status), err
	}}
}

// send makes the steps in one round trip.
func send(t *testing.T, s *Store, steps ...step) (statuses []string, errs []error) {
	var scripts []keyspace.Invocation
	for _, step := range steps {
		scripts = append(scripts, step.script)
	}
	for i, reply := range must(s.space().Send(t.Context(), scripts)) {
		status, err := steps[i].status(reply)
		statuses, errs = append(statuses, status), append(errs, err)
	}
	return statuses, errs
}

func TestMergedCallsEndAsSingleOnesDo(t *testing.T) {
	rdb, seen := testenv.Redis(t).Client(t), map[string]bool{}
	for seed := range uint64(40) {
		outcome := func(batch int) (results []string) {
			s, before, after := raced(t, rdb, fmt.Sprint(seed, "-", batch))
			dice := rand.New(rand.NewPCG(seed, 0))
			var locks, fills []step
			for i := range uint64(12) {
				key, claim := fmt.Sprint("c:", dice.IntN(5)), []keyspace.Claim{before, after, after, {}}[dice.IntN(4)]
				tags := []string{"a", "b", "c"}[dice.IntN(4):]
				r := &Record{Value: []byte{byte('a' + i)}, Tags: tags, TTL: time.Duration(1+dice.IntN(3)) * time.Hour}
				claim.Began = dice.Uint64N(4)
				locks, fills = append(locks, lockStep(s, key, i, claim.Epoch)), append(fills, fillStep(s, key, i, claim, r))
			}
			for steps := range slices.Chunk(slices.Concat(locks, fills[:9]), batch) {
				statuses, errs := send(t, s, steps...)
				for _, status := range must(statuses, errors.Join(errs...)) {
					results, seen[status] = append(results, status), true
				}
			}
			for i := range 5 {
				key := fmt.Sprint("c:", i)
				r := must(s.Read(t.Context(), Query{Key: key}))[0]
				results = append(results, fmt.Sprintf("%d %s %v", r.State, string(r.Entry.Value), must(s.space().LockHolders(t.Context(), 0, []string{key}))))
				for _, tag := range r.Entry.Tags {
					for _, record := range s.space().Partitions[0].AppendTagKeys(nil, []string{tag}) {
						if left := rdb.PTTL(t.Context(), record).Val(); left < r.Entry.TTL-time.Minute {
							t.Errorf("seed %d: %s lasts %v, and its entry %v", seed, record, left, r.Entry.TTL)
						}
					}
					if !slices.Contains(must(s.space().Members(t.Context(), 0, tag, 0, 100, 0)).Keys, key) {
						t.Errorf("seed %d: %s is not in the index of %s", seed, key, tag)
					}
				}
			}
			return results
		}
		if singly, merged := outcome(1), outcome(100); !slices.Equal(singly, merged) {
			t.Errorf("seed %d:\nsingly %v\nmerged %v", seed, singly, merged)
		}
	}
	for _, status := range []string{"held", "busy", "changed", "stored", "refused", "outrun", "moved"} {
		if !seen[status] {
			t.Errorf("no call was %s", status)
		}
	}
}

// Releasing the first one's lock would be a write, after which Redis lets a script use more memory.
func TestMergedFillsRespectAFullRedis(t *testing.T) {
	rdb := testenv.Redis(t).Client(t)
	s, before, after := raced(t, rdb, "shop")
	r := &Record{Value: []byte("v"), TTL: time.Hour}
	send(t, s, lockStep(s, "c:0", 1, after.Epoch))
	must(rdb.ConfigSet(t.Context(), "maxmemory", "1").Result())
	_, errs := send(t, s, fillStep(s, "c:0", 1, before, r), fillStep(s, "c:1", 2, after, r))
	if state := must(s.Get(t.Context(), "c:1")).State; state != Missing || !errors.Is(errs[1], ErrNoRoom) {
		t.Errorf("the entry's state is %v, after %v", state, errs)
	}
}

// A fill that fails is kept in L1, so one that was overtaken must still hear of that.
func TestFullRedisFailsOnlyTheCallsThatWrite(t *testing.T) {
	rdb := testenv.Redis(t).Client(t)
	s, before, after := raced(t, rdb, "shop")
	r := &Record{Value: []byte("v"), TTL: time.Hour}
	send(t, s, lockStep(s, "c:2", 1, after.Epoch))
	must(rdb.ConfigSet(t.Context(), "maxmemory", "1").Result())
	statuses, errs := send(t, s,
		fillStep(s, "c:0", 2, before, r), fillStep(s, "c:1", 3, after, r), lockStep(s, "c:2", 4, after.Epoch), lockStep(s, "c:3", 5, after.Epoch))
	for i, want := range []string{"refused", "busy"} {
		if errs[2*i] != nil || statuses[2*i] != want {
			t.Errorf("got %q and error %v, want %s", statuses[2*i], errs[2*i], want)
		}
		if err := errs[2*i+1]; !errors.Is(err, ErrNoRoom) {
			t.Errorf("the write beside the %s call: got error %v", want, err)
		}
	}
}

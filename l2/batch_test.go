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
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// raced returns a store, its first head, and its head after the key c:0 was invalidated.
func raced(t *testing.T, rdb *redis.Client, namespace string) (s *Store, before, after Head) {
	s = New(rdb, Options{Namespace: namespace, Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second}})
	before = must(s.Renew(t.Context(), Renewal{})).Head
	must(s.Set(t.Context(), Known{}, Write{Key: "c:0", Payload: []byte("{}"), Since: before.Position}))
	return s, before, must(s.Read(t.Context(), 0, Query{Key: "c:0"}))[0].Head
}

func TestMergedCallsEndAsSingleOnesDo(t *testing.T) {
	rdb, seen := testenv.Redis(t).Client(t), map[string]bool{}
	for seed := range uint64(40) {
		outcome := func(batch int) (results []string) {
			s, before, after := raced(t, rdb, fmt.Sprint(seed, "-", batch))
			dice := rand.New(rand.NewPCG(seed, 0))
			var locks, fills []Invocation
			for i := range 12 {
				key, writer, head := fmt.Sprint("c:", dice.IntN(5)), hex16(uint64(i)), []Head{before, after, after, {}}[dice.IntN(4)]
				tags := []string{"a", "b", "c"}[dice.IntN(4):]
				r := &Record{Value: []byte(writer), Tags: tags, TTL: time.Duration(1+dice.IntN(3)) * time.Hour}
				locks = append(locks, s.Lock(key, writer, &Reading{Head: head}, time.Hour, false).Invocation)
				fills = append(fills, s.Fill(key, writer, Claim{head.Position, dice.Uint64N(4)}, r).Invocation)
			}
			for calls := range slices.Chunk(slices.Concat(locks, fills[:9]), batch) {
				for _, reply := range must(s.Send(t.Context(), calls)) {
					status := must(reply.fields, reply.err)[0]
					results, seen[status] = append(results, status), true
				}
			}
			for i := range 5 {
				key := fmt.Sprint("c:", i)
				r := must(s.Read(t.Context(), 0, Query{Key: key}))[0]
				results = append(results, fmt.Sprintf("%d %s %v", r.State, string(r.Entry.Value), must(s.LockHolders(t.Context(), 0, []string{key}))))
				for _, tag := range r.Entry.Tags {
					for _, record := range []string{s.parts[0].stamp(tag), s.parts[0].members(tag)} {
						if left := rdb.PTTL(t.Context(), record).Val(); left < r.Entry.TTL-time.Minute {
							t.Errorf("seed %d: %s lasts %v, and its entry %v", seed, record, left, r.Entry.TTL)
						}
					}
					if !slices.Contains(must(s.Members(t.Context(), 0, tag, 0, 100, 0)).Keys, key) {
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
	must(s.Send(t.Context(), []Invocation{s.Lock("c:0", hex16(1), &Reading{Head: after}, time.Hour, false).Invocation}))
	must(rdb.ConfigSet(t.Context(), "maxmemory", "1").Result())
	replies := must(s.Send(t.Context(), []Invocation{
		s.Fill("c:0", hex16(1), before.Claim(), r).Invocation, s.Fill("c:1", hex16(2), after.Claim(), r).Invocation,
	}))
	if state := must(s.Read(t.Context(), 0, Query{Key: "c:1"}))[0].State; state != Missing || !errors.Is(replies[1].err, ErrNoRoom) {
		t.Errorf("the entry's state is %v, after %+v", state, replies[1])
	}
}

package redismodel

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/knell/knell/internal/testkit/testenv"
)

func stopped() time.Time { return time.Unix(1790000000, 123456789) }

func evalOn(t *testing.T, s *Server, source string, args ...any) string {
	return answer(direct(s).Eval(t.Context(), source, nil, args...))
}

func TestTimeIsTheClocks(t *testing.T) {
	equal(t, "TIME", evalOn(t, New(stopped, 1), `return redis.call('TIME')`), `["1790000000" "123456"]`)
}

func TestKeysExpire(t *testing.T) {
	now := stopped()
	p := newPair(t, func() time.Time { return now })
	p.eval(`
redis.call('SET', 'kept', 'v', 'PX', 1) redis.call('SET', 'kept', 'v')
redis.call('SET', 'text', 'v', 'PX', 50) redis.call('SET', 'text', 'w', 'KEEPTTL') redis.call('SETRANGE', 'text', 0, 'x')
redis.call('ZADD', 'old', 1, 'a') redis.call('PEXPIRE', 'old', 50) redis.call('RENAME', 'old', 'set')`)
	now = now.Add(50 * time.Millisecond)
	equal(t, "keys in their last millisecond", p.server.Keys(), []string{"kept", "set", "text"})
	equal(t, "PTTL then", evalOn(t, p.server, `return redis.call('PTTL', 'text')`), "0")
	now = now.Add(time.Millisecond)
	testenv.Eventually(t, "the keys to expire", func() bool { return p.real.Exists(p.ctx, "text", "set").Val() == 0 })
	p.sameData()
	p.eval(`return { redis.call('DEL', 'text'), redis.call('SET', 'set', 'v', 'KEEPTTL'), redis.call('PTTL', 'set') }`)
}

func TestClone(t *testing.T) {
	const change = `
redis.call('SET', 'text', ARGV[1], 'PX', ARGV[1] * 3600000) redis.call('HSET', 'hash', 'f', ARGV[1])
redis.call('ZADD', 'set', ARGV[1], 'm') redis.call('XADD', 'log', ARGV[1], 'f', 'v') redis.call('XTRIM', 'log', 'MINID', ARGV[1])`
	contents := func(s *Server) (all []string) {
		for _, key := range s.Keys() {
			all = append(all, evalOn(t, s, dump, key))
		}
		return all
	}
	id := func(s *Server) string { return direct(s).Info(t.Context(), "replication").Val() }

	s := New(stopped, 1)
	evalOn(t, s, change, 1)
	before, a, b := contents(s), s.Clone(), s.Clone()
	evalOn(t, s, change, 2)
	equal(t, "the original changed", contents(s)[0] != before[0], true)
	equal(t, "the clone's contents", contents(a), before)
	equal(t, "the clone lacks scripts", errors.Is(direct(a).EvalSha(t.Context(), sha1Hex(change), nil).Err(), redis.ErrNoScript), true)

	s.Flush()
	equal(t, "the clone's id", id(a), id(s))
	a.NewReplicationID()
	b.NewReplicationID()
	s.NewReplicationID()
	equal(t, "different ids", len(map[string]bool{id(a): true, id(b): true, id(s): true}), 3)
}

const sample = `
for i = 1, 10 do redis.call('HSET', 'h', 'f' .. i, 'of f' .. i) end
return redis.call('HRANDFIELD', 'h', 6, 'WITHVALUES')`

func TestSamplesReachEveryField(t *testing.T) {
	p := newPair(t, stopped)
	for _, client := range []redis.UniversalClient{p.model, p.real} {
		seen := map[string]bool{}
		for range 100 {
			flat, err := client.Eval(p.ctx, sample, nil).StringSlice()
			must(t, err)
			distinct := map[string]bool{}
			for i := 0; i < len(flat); i += 2 {
				equal(t, "value", flat[i+1], "of "+flat[i])
				seen[flat[i]], distinct[flat[i]] = true, true
			}
			equal(t, "sizes of a sample", []int{len(flat), len(distinct)}, []int{12, 6})
		}
		equal(t, "fields seen", len(seen), 10)
	}
}

func TestTheSeedDecides(t *testing.T) {
	var histories [8]string
	var all sync.WaitGroup
	for i := range histories {
		all.Go(func() {
			s := New(stopped, uint64(i%2))
			for range 100 {
				histories[i] += evalOn(t, s, sample) + evalOn(t, s, `return redis.call('INFO', 'replication')`)
				s = s.Clone()
				s.NewReplicationID()
			}
		})
	}
	all.Wait()
	for i, history := range histories {
		equal(t, fmt.Sprint("history ", i, " is like the first"), history == histories[0], i%2 == 0)
	}
}

func TestGapsPanic(t *testing.T) {
	for _, source := range []string{
		`redis.pcall('LPUSH', 'k', 'v')`, `redis.pcall('SET', 'k', 'v', 'NX')`, `return math.random()`, `return pairs({})`,
		`return cjson.encode(1)`, `leak = 1`, `redis.call = nil`, `return string.match('a', '%b()')`,
		`return string.format('%q', 'a')`, "#!lua\nreturn 1",
	} {
		func() {
			defer func() { equal(t, source, strings.Contains(fmt.Sprint(recover()), "not modelled"), true) }()
			evalOn(t, New(stopped, 1), source)
		}()
	}
}

func TestClient(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	ctx, s := t.Context(), New(stopped, 1)
	var trips []int
	var fault error
	client := Client(func(_ context.Context, cmds []redis.Cmder) error {
		trips = append(trips, len(cmds))
		for _, cmd := range cmds {
			s.Process(cmd)
		}
		return fault
	})
	pipeline := func() []error {
		pipe := client.Pipeline()
		absent, set := pipe.Get(ctx, "absent"), pipe.Set(ctx, "k", "v", 0)
		_, err := pipe.Exec(ctx)
		return []error{err, absent.Err(), set.Err()}
	}
	equal(t, "errors", pipeline(), []error{redis.Nil, redis.Nil, nil})
	equal(t, "value", client.Get(ctx, "k").Val(), "v")
	fault = errors.New("the reply was lost")
	equal(t, "errors of a lost pipeline", pipeline(), []error{fault, fault, fault})
	equal(t, "error of a lost command", client.Get(ctx, "k").Err(), fault)
	equal(t, "round trips", trips, []int{2, 1, 2, 1})
}

func TestASecondRunReplacesTheResult(t *testing.T) {
	s, cmd := New(stopped, 1), redis.NewStringCmd(t.Context(), "get", "k")
	s.Process(cmd)
	equal(t, "first result", cmd.Err(), error(redis.Nil))
	evalOn(t, s, `redis.call('SET', 'k', 'v')`)
	s.Process(cmd)
	equal(t, "second result", answer(cmd), `"v"`)
}

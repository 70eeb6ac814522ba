package redismodel

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// shapes are commands in which each lower-case word stands for one of its choices.
var shapes = []string{
	"DEL key key", "UNLINK key", "EXISTS key key", "RENAME key key", "PEXPIRE key ttl", "PTTL absent",
	"GET key", "GET", "GETEX key", "MGET key key key", "STRLEN key", "GETRANGE key index index", "SETRANGE key index text",
	"SET key text", "SET key text PX ttl", "SET key text EX seconds", "SET key text KEEPTTL", "SET key text KEEPTTL PX ttl",
	"SET key text PX",
	"HSET key text text", "HSET key text text text text", "HSET key text text text", "HSETNX key text text",
	"HGET key text", "HGETALL key", "HLEN key", "HDEL key text text", "HRANDFIELD key everything WITHVALUES",
	"ZADD key score text", "ZADD key score text score text score text", "ZADD key score text score", "ZCARD key",
	"ZSCORE key text", "ZMSCORE key text text", "ZCOUNT key limit limit", "ZRANGE key index index",
	"ZRANGE key index index WITHSCORES", "ZREMRANGEBYRANK key index index",
	"XADD key id text text", "XADD key id text text text text", "XADD key id text text text", "XLEN key",
	"XRANGE key bound bound", "XRANGE key bound bound COUNT index", "XRANGE key bound bound COUNT", "XTRIM key MINID id",
}

var choices = map[string][]string{
	"key":        {"a", "b", "c", "d", "e", "f\x00\xff"},
	"absent":     {"absent"},
	"text":       {"", "!", "x", "y", "10", "\x00\xff\r\n", "some longer text"},
	"ttl":        {"3600000", "7200000", "36000000", "0", "-1", "1.5", "9223372036854775807"},
	"seconds":    {"3600", "7200", "0", "-1", "", "x", "9223372036854775807"},
	"index":      {"0", "0", "1", "2", "3", "20", "-1", "-1", "-2", "-4", "-20", "01", "+1", "-0", ""},
	"everything": {"0", "100", "x"},
	"score":      {"-1", "0", "1", "1", "2", "3", "0.1", "1e3", "1790000000000123", "1e17", "inf", "-inf", "nan", "x", ""},
	"limit":      {"-inf", "+inf", "0", "1", "(1", "2", "(3", "0.1", "x"},
	"id":         {"0-0", "0-1", "1", "1-1", "1-2", "2-1", "3-1", "4-1", "5-1", "9-1", "10-1", "11-1", "x", "1-", "-"},
	"bound":      {"-", "-", "+", "+", "1", "1-1", "(1-1", "(2", "3-1", "10", "(0-0", "(-", "x"},
}

func randomCommand(random *rand.Rand, shapes []string) []any {
	var words []any
	for word := range strings.FieldsSeq(shapes[random.IntN(len(shapes))]) {
		if from, ok := choices[word]; ok {
			word = from[random.IntN(len(from))]
		}
		words = append(words, word)
	}
	return words
}

// runCommands takes "call" or "pcall", then commands, each after its length.
const runCommands = `
local run, replies, at = redis[ARGV[1]], {}, 2
while at <= #ARGV do
  local last = at + ARGV[at]
  local reply = run(unpack(ARGV, at + 1, last))
  replies[#replies + 1] = { type(reply), reply }
  at = last + 1
end
return replies`

func TestRandomCommandsInScripts(t *testing.T) {
	p := newPair(t, time.Now)
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		// With every type in play, most commands would meet the wrong one.
		favoured := []string{"SET key text"}
		for _, shape := range shapes {
			if shape[0] == "GHZX"[seed%4] || seed%4 == 0 && shape[0] == 'S' {
				favoured = append(favoured, shape, shape, shape, shape)
			}
		}
		favoured = append(favoured, shapes...)
		p.flush()
		for step := range 300 {
			if step%50 == 0 || step%50 == 40 {
				p.setFull(step%50 == 40)
				p.sameData()
			}
			args := []any{[]string{"call", "pcall", "pcall"}[random.IntN(3)]}
			for range 1 + random.IntN(4) {
				words := randomCommand(random, favoured)
				args = append(append(args, len(words)), words...)
			}
			p.eval(runCommands, args...)
		}
		p.sameData()
	}
}

func TestRandomCommandsFromClients(t *testing.T) {
	p, random := newPair(t, time.Now), rand.New(rand.NewPCG(1, 0))
	pick := func(kind string) string { return choices[kind][random.IntN(len(choices[kind]))] }
	for step := range 3000 {
		if step%50 == 0 || step%50 == 40 {
			p.setFull(step%50 == 40)
			p.sameData()
		}
		p.eval(`return redis.pcall(unpack(ARGV))`, randomCommand(random, []string{"XADD key id text text", "HSET key text text"})...)
		key, other, text, from, to := pick("key"), pick("key"), pick("text"), pick("bound"), pick("bound")
		ttl := []time.Duration{0, redis.KeepTTL, time.Hour, time.Hour + time.Millisecond}[random.IntN(4)]
		call, count := random.IntN(9), random.Int64N(3)
		p.same(func(c redis.UniversalClient) redis.Cmder {
			switch call {
			case 0:
				return c.Get(p.ctx, key)
			case 1:
				return c.MGet(p.ctx, key, other)
			case 2:
				return c.Set(p.ctx, key, []byte(text), ttl)
			case 3:
				return c.Del(p.ctx, key, other)
			case 4:
				return c.Unlink(p.ctx, key)
			case 5:
				return c.HDel(p.ctx, key, text)
			case 6:
				return c.XRange(p.ctx, key, from, to)
			case 7:
				return c.XRangeN(p.ctx, key, from, to, count)
			default:
				return c.Do(p.ctx, "GET", key, other)
			}
		})
	}
}

func TestLargeSortedSet(t *testing.T) {
	p, random := newPair(t, time.Now), rand.New(rand.NewPCG(1, 0))
	call := func(words ...any) { t.Helper(); must(t, p.eval(`return redis.call(unpack(ARGV))`, words...).Err()) }
	for round := range 200 {
		words := []any{"ZADD", "z"}
		for range 100 {
			words = append(words, round-random.IntN(2)*random.IntN(round+1), strconv.Itoa(random.IntN(8000)))
		}
		call(words...)
		rank := random.IntN(2) * random.IntN(4000)
		call("ZRANGE", "z", rank, rank+random.IntN(300), "WITHSCORES")
		call("ZCOUNT", "z", fmt.Sprint("(", random.IntN(round+1)), random.IntN(round+1))
		if round%5 == 0 {
			call("ZREMRANGEBYRANK", "z", rank, rank+random.IntN(300))
		}
	}
	p.sameData()
}

func TestScriptsMustBeLoaded(t *testing.T) {
	p := newPair(t, time.Now)
	const source = `return { KEYS, ARGV }`
	bySHA := func(c redis.UniversalClient) redis.Cmder {
		return c.EvalSha(p.ctx, sha1Hex(source), []string{"k"}, 1, int64(-2), uint64(1<<63), 0.5, true, false, nil, []byte{0})
	}
	equal(t, "NOSCRIPT", redis.HasErrorPrefix(p.same(bySHA).Err(), "NOSCRIPT"), true)
	p.eval(source)
	p.flush()
	must(t, p.same(bySHA).Err())
	for _, keys := range []string{"-1", "2", "x"} {
		p.same(func(c redis.UniversalClient) redis.Cmder { return c.Do(p.ctx, "EVAL", source, keys, "k") })
	}
}

func TestFullMemory(t *testing.T) {
	p := newPair(t, time.Now)
	p.setFull(true)
	for source, refused := range map[string]bool{
		`return redis.call('SET', 'k', 'v')`:                               true,
		`redis.call('GET', 'k') return redis.call('SET', 'k', 'v')`:        true,
		`redis.pcall('SET', 'k', 'v') return redis.pcall('SET', 'k', 'v')`: true,
		`redis.call('DEL', 'absent') return redis.call('SET', 'k', 'v')`:   false,
	} {
		equal(t, source, redis.IsOOMError(p.eval(source).Err()), refused)
	}
}

func TestDeniedInfo(t *testing.T) {
	p := newPair(t, time.Now)
	const idLength = `return #string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)\r\n')`
	equal(t, "length of the id", p.eval(idLength).Val(), any(int64(40)))
	p.denyInfo(true)
	equal(t, "call failed", p.eval(idLength).Err() != nil, true)
	equal(t, "pcall's reply", p.eval(`return type(redis.pcall('INFO', 'replication'))`).Val(), "table")
	p.same(func(c redis.UniversalClient) redis.Cmder { return c.Info(p.ctx, "replication") })
	p.denyInfo(false)
	must(t, p.eval(idLength).Err())
}

package redismodel

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

// Each line is a script.
const snippets = `
return
return nil
return true
return false
return 3.99, 2
return -3.99
return 'a\0\255'
return { 1, 'two', { 3, false, true }, nil, 5 }
return { ok = 'FINE' }
return { err = 'MINE broken' }
return { err = 'two\nlines' }
return { { err = 'MINE broken' }, { ok = 'FINE' } }
return redis.error_reply('ERR too many')
return redis.error_reply('-MINE too many')
return redis.error_reply('word')
return redis.error_reply(1)
return { redis.sha1hex(''), redis.sha1hex('a\0b'), redis.sha1hex(12) }
error('KNELL_FORMAT 2 ')
error('100%d')
error('bare', 0)
error({ err = 'MINE broken' })
return redis.call()
return redis.pcall('GET', {})
return redis.pcall('GET', nil)
return { redis.pcall('SET', 'k', 'v').ok, redis.pcall('HLEN', 'k').err, type(redis.pcall('GET', 'k').ok) }
redis.call('SET', 'k', 1790000000000123) return redis.call('GET', 'k')
redis.call('SET', 'k', 0.1) return redis.call('GET', 'k')
redis.call('SET', 'k', 1e17) return redis.call('GET', 'k')
local t = redis.call('TIME') return { #t, type(t[1]), #t[1], t[2] + 0 < 1000000 }
return string.format('%d %d %d %d %d', 1790000000000123, 2^53, -1, 3.99, '12')
return string.format('%012x %012x %x %x %05d %5d|%4s|%%', 1790000000000, 255.5, 2^53, -1, -42, 42, 'a')
return string.format('%s %s %s %s', 1790000000000123, 0.1, 'a\0b', string.rep('a\0', 50))
return { tostring(1790000000000123), tostring(1e14), tostring(99999999999999), tostring(1/3), tostring(nil), tostring(1/0) }
return { 1790000000000123 .. '', 'a' .. 1/3 .. 'b' .. 12, 1 .. 2, 'a' .. string.match('bc', '(.)(.)') }
return { '010' + 0, '0x10' * 1, ' 5 ' - 1, '1e2' / 4, '7' % -3, '2' ^ 3, -'010' }
return { 7 % -3, -7 % 3, math.floor(-0.5), math.ceil(0.5), math.abs(-2), math.max(1, 3, 2), math.min('010', 20), math.floor('010') }
return { string.len('a\0'), #'\255', string.char(0, 255), ('ab'):rep(2), ('abc'):sub(2), select('#', 1, nil) }
local t = { 1, 2 } table.insert(t, 3) table.insert(t, 1, 0) table.remove(t, 2) return t
local t = {} for i, v in ipairs({ 'a', false, 'c', nil, 'e' }) do t[#t + 1] = { i, v } end return t
return { unpack({ 1, 2, 3 }, 2) }
return { select('#', unpack({}, 1, 3)), select('#', unpack({ 1 }, 3)) }
local t = {} for i = 1, 7999 do t[i] = i end return select('#', unpack(t))
local t = {} for i = 1, 7990 do t[i] = i end return redis.call('ZADD', 'large', unpack(t))
local t = { a = 1, b = nil } t.c, t[1] = 2, 3 return { t.a, t.b or 'none', t.c, #t }
local t = { a = 1, b = nil } return { t.c or 'none', #t }
local all = {} for i = 1, 3 do all[i] = { n = i } end return { all[1].n, all[2].n, all[3].n }
local string, type = { sub = function() return 'own' end }, 1 return { string.sub('abc', 1), type }
local a, b = 1, 2 a, b = b, a return { a, b }
local a, b, c = 1, 2, 3 a, b, c = c + 1, a + 1, b + 1 return { a, b, c }
local t, a = { x = 1, y = 2 }, 3 t.x, t.y, a = a, t.x, t.y return { t.x, t.y, a }
local t, i = {}, 1 t[i], i = 20, i + 1 i, t[i] = i + 1, 30 return { t, i }
local a, b = 'xy', 1 a, b = string.match(a, '(.)(.)') return { a, b }
local function f(a, b) local c = 'c' b = a .. b .. c return { a, b, c } end return f('a', 'b')
local function f(a) local c = 'c' a = { x = a, y = c } return { a.x, a.y, c } end return f('a')
local function f(a) local c = 5 a = math.max(a, c) return { a, c } end return f(7)
local a, b = false, 2 a = a or b b = a and b + 1 or b return { a, b, not a or b }
local t = { 1, 2, x = 3 } return { #t, t[1], t[2], t.x }
local fs = {} for i = 1, 3 do local n = i fs[i] = function() return n end if i == 2 then break end end return { fs[1](), fs[2]() }
local n, t = 0, {} repeat local done = n > 1 n = n + 1 t[n] = n until done return t
local function f(...) return 'a' .. ... end return f('b', 'c')
local function f(unpack) return unpack end for _, tonumber in ipairs({ 2 }) do return { f(1), tonumber } end
`

func TestLua(t *testing.T) {
	p := newPair(t, time.Now)
	// The second round meets whatever the first left behind.
	for range 2 {
		for source := range strings.Lines(strings.TrimSpace(snippets)) {
			p.eval(source)
		}
	}
}

func TestErrorsNameTheirLine(t *testing.T) {
	p := newPair(t, time.Now)
	for _, fault := range []string{`error('x')`, `redis.call('RENAME', 'absent', 'k')`} {
		err := p.eval("local function f()\n  " + fault + "\nend\nf()").Err()
		equal(t, "the line is named", strings.HasSuffix(err.Error(), "user_script:2."), true)
	}
}

// The wording of Lua's own errors is gopher-lua's.
func TestFaultyScriptsFailOnBoth(t *testing.T) {
	p := newPair(t, time.Now)
	for _, source := range []string{
		`return (`, `return nil + 1`, `return 'x' + 1`, `return 'a' .. nil`, `return 'a' .. {}`, `return 1 < '2'`,
		`local t return t.x`, `return string.format('%d', 'x')`, `return string.format('%s', nil)`,
		`return string.sub(false, 1)`, `return string.match(nil, 'x')`, `return tonumber()`, `return math.max(1, nil)`,
		`local t = {} for i = 1, 8000 do t[i] = i end return select('#', unpack(t))`,
	} {
		got, want := p.model.Eval(p.ctx, source, nil).Err(), p.real.Eval(p.ctx, source, nil).Err()
		if got == nil || want == nil || got.Error()[:16] != want.Error()[:16] {
			t.Errorf("%s\nmodel: %v\nRedis: %v", source, got, want)
		}
	}
}

func TestToNumber(t *testing.T) {
	p := newPair(t, time.Now)
	for _, text := range []string{
		"", " ", "0", "010", "-1", "+1", " 12 ", "1.5", ".5", "5.", "1e3", "1e", "0x1F", "0x", "0b1", "1_0", "ff", "FF", "12x",
		"inf", "-inf", "1e999", "0001a0c4d2e3", "9007199254740993", "ffffffffffffffff", "18446744073709551616", "1 2",
	} {
		p.eval(`return { tostring(tonumber(ARGV[1])), tostring(tonumber(ARGV[1], 16)) }`, text)
	}
}

func TestSub(t *testing.T) {
	must(t, newPair(t, time.Now).eval(`
local parts = {}
for i = -6, 6 do
  parts[#parts + 1] = string.sub('a\0\255d', i)
  for j = -6, 6 do parts[#parts + 1] = string.sub('a\0\255d', i, j) end
end
return parts`).Err())
}

func TestRandomPatterns(t *testing.T) {
	p, random := newPair(t, time.Now), rand.New(rand.NewPCG(1, 0))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	for range 3000 {
		pattern := ""
		for range 1 + random.IntN(4) {
			item := pick("a", "1", " ", ".", "%d", "%x", "%S", "%s", "%a", "%W", "%p", "%z", "%u", "%l", "%c", "%.", "[fx]", "[^a-f]", "[%d-]", "[]a]")
			if pattern += item + pick("", "", "+", "+", "*", "-", "?"); random.IntN(4) == 0 {
				pattern = "(" + pattern + ")"
			}
		}
		args := []any{pick("", "^") + pattern + pick("", "$"), pick("1", "1", "1", "3", "-2", "20")}
		for range 8 {
			subject := ""
			for range random.IntN(8) {
				subject += pick("a", "a", "f", "x", "F", "1", "1", " ", "\n", ".", "-", "]", "\x00", "\xff")
			}
			args = append(args, subject)
		}
		must(t, p.eval(`
local found = {}
for i = 3, #ARGV do found[i - 2] = { string.match(ARGV[i], ARGV[1], ARGV[2]) } end
return found`, args...).Err())
	}
}

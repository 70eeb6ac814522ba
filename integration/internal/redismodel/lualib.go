package redismodel

import (
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// maxCStack bounds the arguments and results of one of Lua 5.1's C functions.
const maxCStack = 8000

type functions = map[string]lua.LGFunction

// openLibraries takes from gopher-lua the functions that are like Lua 5.1's,
// and replaces those that differ or are slow.
func (in *interpreter) openLibraries() {
	l := in.state
	for _, open := range []lua.LGFunction{lua.OpenBase, lua.OpenString, lua.OpenTable, lua.OpenMath} {
		l.Push(l.NewFunction(open))
		l.Call(0, 0)
	}
	stock := l.G.Global
	library := func(from lua.LValue, kept string, own functions) *lua.LTable {
		table := l.SetFuncs(l.NewTable(), own)
		for name := range strings.FieldsSeq(kept) {
			table.RawSetString(name, l.GetField(from, name))
		}
		missing := func(l *lua.LState) int { panic(gap("%q in Lua", l.Get(2).String())) }
		table.Metatable = l.SetFuncs(l.NewTable(), functions{"__index": missing, "__newindex": missing})
		return table
	}
	globals := library(stock, "ipairs select type", functions{
		"error": in.error, "tonumber": tonumber, "tostring": tostring, "unpack": unpack,
	})
	text := library(stock.RawGetString("string"), "char len rep", functions{
		"format": in.format, "match": in.match, "sub": sub,
	})
	globals.RawSetString("string", text)
	globals.RawSetString("table", library(stock.RawGetString("table"), "insert remove", nil))
	globals.RawSetString("math", library(lua.LNil, "", functions{
		"abs": unary(math.Abs), "ceil": unary(math.Ceil), "floor": unary(math.Floor),
		"max": fold(math.Max), "min": fold(math.Min),
	}))
	globals.RawSetString("redis", library(lua.LNil, "", functions{
		"call": in.call, "pcall": in.pcall, "error_reply": in.errorReply, "sha1hex": sha1hex,
	}))
	l.G.Global, l.Env = globals, globals

	// By itself gopher-lua would read "010" + 0 as octal.
	meta := l.SetFuncs(l.NewTable(), functions{
		"__add": fold(func(a, b float64) float64 { return a + b }),
		"__sub": fold(func(a, b float64) float64 { return a - b }),
		"__mul": fold(func(a, b float64) float64 { return a * b }),
		"__div": fold(func(a, b float64) float64 { return a / b }),
		"__mod": fold(func(a, b float64) float64 { return a - math.Floor(a/b)*b }),
		"__pow": fold(math.Pow),
		"__unm": unary(func(a float64) float64 { return -a }),
	})
	// A script may index a reply that is a string to learn that it is no table.
	meta.RawSetString("__index", l.NewFunction(func(l *lua.LState) int {
		l.Push(text.RawGet(l.Get(2)))
		return 1
	}))
	l.SetMetatable(lua.LString(""), meta)
}

func unary(op func(float64) float64) lua.LGFunction {
	return func(l *lua.LState) int {
		l.Push(lua.LNumber(op(checkNumber(l, 1))))
		return 1
	}
}

func fold(op func(a, b float64) float64) lua.LGFunction {
	return func(l *lua.LState) int {
		result := checkNumber(l, 1)
		for arg := 2; arg <= l.GetTop(); arg++ {
			result = op(result, checkNumber(l, arg))
		}
		l.Push(lua.LNumber(result))
		return 1
	}
}

const spaces = " \t\n\v\f\r"

func asNumber(v lua.LValue) (float64, bool) {
	switch v := v.(type) {
	case lua.LNumber:
		return float64(v), true
	case lua.LString:
		if n, ok := parseDigits(string(v)); ok {
			return float64(n), true
		}
		return parseFloat(strings.Trim(string(v), spaces))
	default:
		return 0, false
	}
}

func checkNumber(l *lua.LState, arg int) float64 {
	n, ok := asNumber(l.Get(arg))
	if !ok {
		l.TypeError(arg, lua.LTNumber)
	}
	return n
}

func optionalInt(l *lua.LState, arg, otherwise int) int {
	if l.Get(arg) == lua.LNil {
		return otherwise
	}
	return int(checkNumber(l, arg))
}

func checkString(l *lua.LState, arg int) string {
	switch v := l.Get(arg).(type) {
	case lua.LString:
		return string(v)
	case lua.LNumber:
		return formatFloat(float64(v), luaDigits)
	default:
		l.TypeError(arg, lua.LTString)
		return ""
	}
}

func (in *interpreter) error(l *lua.LState) int {
	v := l.Get(1)
	if lua.LVCanConvToString(v) && optionalInt(l, 2, 1) > 0 {
		v = lua.LString(l.Where(optionalInt(l, 2, 1)) + " " + checkString(l, 1))
	}
	in.raise(v)
	return 0
}

func tonumber(l *lua.LState) int {
	var n float64
	var ok bool
	if base := optionalInt(l, 2, 10); base == 10 {
		n, ok = asNumber(l.CheckAny(1))
	} else {
		n, ok = parseUnsigned(strings.Trim(checkString(l, 1), spaces), base)
	}
	if ok {
		l.Push(lua.LNumber(n))
	} else {
		l.Push(lua.LNil)
	}
	return 1
}

// parseUnsigned is C's strtoul, which wraps a negative number and caps a large one.
func parseUnsigned(s string, base int) (float64, bool) {
	s, negative := strings.CutPrefix(s, "-")
	if !negative {
		s = strings.TrimPrefix(s, "+")
	}
	if base == 16 && (strings.HasPrefix(s, "0x") || strings.HasPrefix(s, "0X")) {
		s = s[2:]
	}
	n, err := strconv.ParseUint(s, base, 64)
	if err != nil {
		return float64(n), n == math.MaxUint64
	}
	if negative {
		n = -n
	}
	return float64(n), true
}

func tostring(l *lua.LState) int {
	switch v := l.CheckAny(1); v.Type() {
	case lua.LTString, lua.LTNumber:
		l.Push(lua.LString(checkString(l, 1)))
	case lua.LTNil, lua.LTBool:
		l.Push(lua.LString(v.String()))
	default:
		panic(gap("the address of a %s", v.Type()))
	}
	return 1
}

func unpack(l *lua.LState) int {
	table := l.CheckTable(1)
	first, last := optionalInt(l, 2, 1), optionalInt(l, 3, table.Len())
	n := max(last-first+1, 0)
	if n+l.GetTop() > maxCStack {
		l.RaiseError("too many results to unpack")
	}
	for i := range n {
		l.Push(table.RawGetInt(first + i))
	}
	return n
}

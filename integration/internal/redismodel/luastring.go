package redismodel

import (
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// position turns an index that counts from the end into one from the start.
func position(i, size int) int {
	if i < 0 {
		return max(i+size+1, 0)
	}
	return i
}

func sub(l *lua.LState) int {
	s := checkString(l, 1)
	last := min(position(optionalInt(l, 3, -1), len(s)), len(s))
	first := max(position(int(checkNumber(l, 2)), len(s)), 1)
	l.Push(lua.LString(s[min(first-1, last):last]))
	return 1
}

func (in *interpreter) concat(l *lua.LState) int {
	in.buffer = in.buffer[:0]
	for i := range l.GetTop() {
		in.buffer = append(in.buffer, checkString(l, i+1)...)
	}
	l.Push(lua.LString(in.buffer))
	return 1
}

func (in *interpreter) match(l *lua.LState) int {
	s, source := checkString(l, 1), checkString(l, 2)
	p := in.patterns[source]
	if p == nil {
		p = compilePattern(source)
		in.patterns[source] = p
	}
	var marks marks
	if !p.find(s, min(max(position(optionalInt(l, 3, 1), len(s))-1, 0), len(s)), &marks) {
		l.Push(lua.LNil)
		return 1
	}
	for i := range p.captures {
		l.Push(lua.LString(s[marks[2*i]:marks[2*i+1]]))
	}
	return p.captures
}

// format has %d, %x and %s, with a width that may be filled with zeros.
func (in *interpreter) format(l *lua.LState) int {
	layout, out, arg := checkString(l, 1), in.buffer[:0], 1
	for i := 0; i < len(layout); i++ {
		if layout[i] != '%' {
			out = append(out, layout[i])
			continue
		}
		i++
		zeros, width := strings.HasPrefix(layout[i:], "0"), 0
		for ; i < len(layout) && layout[i]-'0' <= 9; i++ {
			width = width*10 + int(layout[i]-'0')
		}
		start := len(out)
		switch layout[i:min(i+1, len(layout))] {
		case "%":
			out = append(out, '%')
			continue
		case "d":
			out = strconv.AppendInt(out, int64(checkNumber(l, arg+1)), 10)
		case "x":
			out = strconv.AppendUint(out, unsigned(checkNumber(l, arg+1)), 16)
		case "s":
			out, zeros = append(out, printable(checkString(l, arg+1))...), false
		default:
			panic(gap("the format %q", layout))
		}
		out, arg = pad(out, start, width, zeros), arg+1
	}
	in.buffer = out
	l.Push(lua.LString(out))
	return 1
}

func unsigned(f float64) uint64 {
	if f < 0 {
		return uint64(int64(f))
	}
	return uint64(f)
}

// printable is what %s shows: Lua hands a short string to C, which stops at a zero byte.
func printable(s string) string {
	if len(s) < 100 {
		s, _, _ = strings.Cut(s, "\x00")
	}
	return s
}

// pad widens out[start:] on the left.
func pad(out []byte, start, width int, zeros bool) []byte {
	missing, filler := width-(len(out)-start), byte(' ')
	if missing <= 0 {
		return out
	}
	if zeros {
		if filler = '0'; out[start] == '-' {
			start++
		}
	}
	out = append(out, make([]byte, missing)...)
	copy(out[start+missing:], out[start:])
	for i := range missing {
		out[start+i] = filler
	}
	return out
}

package redismodel

import (
	"math"
	"strings"
)

const maxCaptures = 32

// marks holds the start and the end of each capture.
type marks [2 * maxCaptures]int

type byteSet [256]bool

// step takes from least to most bytes of a set or, without a set, records a mark.
type step struct {
	set         *byteSet
	least, most int
	lazy        bool
	mark        int
}

// pattern is a Lua pattern without %b, %f, back references or position
// captures. gopher-lua's would be compiled again on every call.
type pattern struct {
	steps            []step
	captures         int
	fromStart, toEnd bool
}

func compilePattern(source string) *pattern {
	p := &pattern{}
	var rest string
	var open []int
	for rest, p.fromStart = strings.CutPrefix(source, "^"); rest != ""; {
		switch {
		case rest == "$":
			p.toEnd, rest = true, ""
		case rest[0] == '(' && !strings.HasPrefix(rest, "()") && p.captures < maxCaptures:
			p.steps, open, rest = append(p.steps, step{mark: 2 * p.captures}), append(open, p.captures), rest[1:]
			p.captures++
		case rest[0] == ')' && len(open) > 0:
			p.steps, open, rest = append(p.steps, step{mark: 2*open[len(open)-1] + 1}), open[:len(open)-1], rest[1:]
		default:
			st := step{set: new(byteSet), least: 1, most: 1}
			var ok bool
			if rest, ok = st.set.parse(rest); !ok {
				panic(gap("the pattern %q", source))
			}
			rest = st.parseRepeat(rest)
			p.steps = append(p.steps, st)
		}
	}
	if len(open) > 0 {
		panic(gap("the pattern %q", source))
	}
	if p.captures == 0 {
		p.steps, p.captures = append(append([]step{{mark: 0}}, p.steps...), step{mark: 1}), 1
	}
	return p
}

func (st *step) parseRepeat(s string) (rest string) {
	switch s[:min(1, len(s))] {
	case "?":
		st.least = 0
	case "+":
		st.most = math.MaxInt
	case "*", "-":
		st.least, st.most, st.lazy = 0, math.MaxInt, s[0] == '-'
	default:
		return s
	}
	return s[1:]
}

// parse fills the set from the start of s.
func (set *byteSet) parse(s string) (rest string, ok bool) {
	switch s[0] {
	case '(', ')':
		return "", false
	case '.':
		set.invert()
	case '%':
		return s[min(2, len(s)):], len(s) > 1 && set.addEscaped(s[1])
	case '[':
		return set.parseBrackets(s[1:])
	default:
		set[s[0]] = true
	}
	return s[1:], true
}

func (set *byteSet) parseBrackets(s string) (rest string, ok bool) {
	s, inverted := strings.CutPrefix(s, "^")
	for first := true; len(s) > 0; first = false {
		switch {
		case s[0] == ']' && !first:
			if inverted {
				set.invert()
			}
			return s[1:], true
		case s[0] == '%':
			if len(s) < 2 || !set.addEscaped(s[1]) {
				return "", false
			}
			s = s[2:]
		case len(s) > 2 && s[1] == '-' && s[2] != ']':
			set.addRange(s[0], s[2])
			s = s[3:]
		default:
			set[s[0]], s = true, s[1:]
		}
	}
	return "", false
}

// classes gives each class as the ends of its ranges.
var classes = map[byte]string{
	'a': "azAZ", 'c': "\x00\x1f\x7f\x7f", 'd': "09", 'l': "az", 'p': "!/:@[`{~",
	's': "\t\r  ", 'u': "AZ", 'w': "azAZ09", 'x': "09afAF", 'z': "\x00\x00",
}

func (set *byteSet) addEscaped(c byte) bool {
	upper := 'A' <= c && c <= 'Z'
	name := c
	if upper {
		name += 'a' - 'A'
	}
	ranges, isClass := classes[name]
	if !isClass {
		set[c] = true
		return c != 'b' && c != 'f' && (c < '0' || c > '9')
	}
	var class byteSet
	for ; ranges != ""; ranges = ranges[2:] {
		class.addRange(ranges[0], ranges[1])
	}
	for b, in := range class {
		set[b] = set[b] || in != upper
	}
	return true
}

func (set *byteSet) addRange(first, last byte) {
	for b := int(first); b <= int(last); b++ {
		set[b] = true
	}
}

func (set *byteSet) invert() {
	for b := range set {
		set[b] = !set[b]
	}
}

// find looks for the first match at or after an offset.
func (p *pattern) find(s string, from int, m *marks) bool {
	for at := from; at <= len(s); at++ {
		if matched := p.match(p.steps, s, at, m); matched || p.fromStart {
			return matched
		}
	}
	return false
}

func (p *pattern) match(steps []step, s string, at int, m *marks) bool {
	for i := range steps {
		st := &steps[i]
		if st.set == nil {
			m[st.mark] = at
			continue
		}
		n, limit := 0, min(st.most, len(s)-at)
		for n < limit && st.set[s[at+n]] {
			n++
		}
		if n < st.least {
			return false
		}
		// Every length but the last to be tried needs a way back.
		length, last, next := n, st.least, -1
		if st.lazy {
			length, last, next = st.least, n, 1
		}
		for ; length != last; length += next {
			if p.match(steps[i+1:], s, at+length, m) {
				return true
			}
		}
		at += last
	}
	return !p.toEnd || at == len(s)
}

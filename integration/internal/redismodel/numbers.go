package redismodel

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// parseInteger is as strict as Redis: no plus sign and no leading zero.
func parseInteger(s string) (int64, bool) {
	n, err := strconv.ParseInt(s, 10, 64)
	return n, err == nil && (s == "0" || s[0] != '+' && strings.TrimPrefix(s, "-")[0] != '0')
}

// parseRange reads the two ends of a range of offsets or ranks.
func parseRange(from, to string) (first, last int64, ok bool) {
	first, firstOK := parseInteger(from)
	last, lastOK := parseInteger(to)
	return first, last, firstOK && lastOK
}

// parseFloat is C's strtod, on the whole of s.
func parseFloat(s string) (float64, bool) {
	if n, ok := parseDigits(s); ok {
		return float64(n), true
	}
	if strings.Contains(s, "_") {
		return 0, false
	}
	if strings.ContainsAny(s, "xX") && !strings.ContainsAny(s, "pP") {
		s += "p0"
	}
	f, err := strconv.ParseFloat(s, 64)
	return f, err == nil || errors.Is(err, strconv.ErrRange)
}

// parseDigits is the fast path for nearly every number that a script reads.
func parseDigits(s string) (n int64, ok bool) {
	for i := range len(s) {
		digit := s[i] - '0'
		if digit > 9 {
			return 0, false
		}
		n = n*10 + int64(digit)
	}
	return n, len(s) > 0 && len(s) <= 18
}

// Redis writes a double with exactDigits, and Lua with luaDigits.
const exactDigits, luaDigits = 17, 14

// formatFloat is C's %.<digits>g.
func formatFloat(f float64, digits int) string {
	switch {
	case f != 0 && f == math.Trunc(f) && math.Abs(f) < 1e14:
		return strconv.FormatInt(int64(f), 10)
	case math.IsInf(f, 1):
		return "inf"
	case math.IsInf(f, -1):
		return "-inf"
	default:
		return strconv.FormatFloat(f, 'g', digits, 64)
	}
}

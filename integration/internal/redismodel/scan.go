package redismodel

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// maxCompactSet is the size up to which Redis scans a sorted set in one step.
const maxCompactSet = 128

// scanStep is the arguments of one step of a scan.
type scanStep struct {
	cursor uint64
	count  int64
	glob   string
}

// parseScan returns null for a fault if there is none.
func parseScan(args []string) (st scanStep, fault reply) {
	cursor, err := strconv.ParseUint(args[0], 10, 64)
	if err != nil {
		return st, failure("ERR invalid cursor")
	}
	st = scanStep{cursor, 10, "*"}
	for options := args[1:]; len(options) > 0; options = options[2:] {
		switch option := strings.ToLower(options[0]); {
		case len(options) == 1:
			return st, badSyntax
		case option == "match":
			st.glob = options[1]
		case option == "count":
			var ok bool
			if st.count, ok = parseInteger(options[1]); !ok {
				return st, notInteger
			}
			if st.count < 1 {
				return st, badSyntax
			}
		default:
			panic(gap("a scan with %q", option))
		}
	}
	return st, null
}

// page returns the step's names and the next cursor. A cursor is a place in the
// order of their hashes, so a name that stays is found whatever else changes.
func (st scanStep) page(all iter.Seq[string]) (names []string, next uint64) {
	for name := range all {
		if xxhash.Sum64String(name) >= st.cursor {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, func(a, b string) int {
		return cmp.Or(cmp.Compare(xxhash.Sum64String(a), xxhash.Sum64String(b)), cmp.Compare(a, b))
	})
	if int64(len(names)) <= st.count {
		return names, 0
	}
	return names[:st.count], xxhash.Sum64String(names[st.count])
}

func scanned(next uint64, items []reply) reply {
	return array(bulk(strconv.FormatUint(next, 10)), array(items...))
}

func (s *Server) scan(args []string) reply {
	st, fault := parseScan(args)
	if fault.kind == kindError {
		return fault
	}
	keys, next := st.page(maps.Keys(s.keys))
	glob, items := compileGlob(st.glob), []reply(nil)
	for _, key := range keys {
		if s.find(key) != nil && glob.find(key, 0, new(marks)) {
			items = append(items, bulk(key))
		}
	}
	return scanned(next, items)
}

func (s *Server) zscan(args []string) reply {
	st, fault := parseScan(args[1:])
	if fault.kind == kindError {
		return fault
	}
	z, ok := lookup[*sortedSet](s, args[0])
	if !ok {
		return wrongType
	}
	var names []string
	var next uint64
	if z.size() > maxCompactSet {
		names, next = st.page(maps.Keys(z.scores))
	} else {
		for _, m := range z.between(0, -1) {
			names = append(names, m.name)
		}
	}
	glob, items := compileGlob(st.glob), []reply(nil)
	for _, name := range names {
		if glob.find(name, 0, new(marks)) {
			items = append(items, bulk(name), z.score(name))
		}
	}
	return scanned(next, items)
}

// compileGlob takes *, ? and backslashes, which is all that knell's globs have.
func compileGlob(glob string) *pattern {
	source := []byte{'^'}
	for i := 0; i < len(glob); i++ {
		switch c := glob[i]; c {
		case '*':
			source = append(source, ".*"...)
		case '?':
			source = append(source, '.')
		case '[':
			panic(gap("the glob %q", glob))
		default:
			if c == '\\' && i+1 < len(glob) {
				i++
			}
			if strings.IndexByte("^$()%.[]*+-?", glob[i]) >= 0 {
				source = append(source, '%')
			}
			source = append(source, glob[i])
		}
	}
	return compilePattern(string(source) + "$")
}

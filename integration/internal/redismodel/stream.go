package redismodel

import (
	"math"
	"slices"
	"sort"
	"strconv"
	"strings"
)

var badStreamID = failure("ERR Invalid stream ID specified as stream command argument")

type streamID struct{ ms, seq uint64 }

var topStreamID = streamID{math.MaxUint64, math.MaxUint64}

func (id streamID) before(o streamID) bool { return id.ms < o.ms || id.ms == o.ms && id.seq < o.seq }

func (id streamID) String() string {
	return strconv.FormatUint(id.ms, 10) + "-" + strconv.FormatUint(id.seq, 10)
}

// parseStreamID gives seq to an id that has only its first part.
func parseStreamID(s string, seq uint64) (streamID, bool) {
	if strings.HasSuffix(s, "*") || strings.HasPrefix(s, "(") {
		panic(gap("the stream id %q", s))
	}
	first, second, whole := strings.Cut(s, "-")
	ms, err := strconv.ParseUint(first, 10, 64)
	if whole && err == nil {
		seq, err = strconv.ParseUint(second, 10, 64)
	}
	return streamID{ms, seq}, err == nil
}

// parseBound reads an end of a range, which "(" leaves open.
func parseBound(s string, seq uint64) (id streamID, open, ok bool) {
	switch s {
	case "-":
		return streamID{}, false, true
	case "+":
		return topStreamID, false, true
	}
	s, open = strings.CutPrefix(s, "(")
	id, ok = parseStreamID(s, seq)
	return id, open, ok
}

// row never changes, so clones share its fields.
type row struct {
	id     streamID
	fields []field
}

// stream keeps its key and its last id when it is trimmed to nothing.
type stream struct {
	rows []row
	last streamID
}

func (x *stream) clone() value { return &stream{slices.Clone(x.rows), x.last} }

// below counts the rows before id and, if asked, the one at it.
func (x *stream) below(id streamID, orAt bool) int {
	return sort.Search(len(x.rows), func(i int) bool { return id.before(x.rows[i].id) || id == x.rows[i].id && !orAt })
}

func (s *Server) xadd(args []string) reply {
	for _, option := range []string{"nomkstream", "maxlen", "minid"} {
		if strings.EqualFold(args[1], option) {
			panic(gap("XADD %q", option))
		}
	}
	id, ok := parseStreamID(args[1], 0)
	switch {
	case !ok:
		return badStreamID
	case len(args)%2 != 0:
		return wrongArity("xadd")
	case id == streamID{}:
		return failure("ERR The ID specified in XADD must be greater than 0-0")
	}
	x, ok := lookup[*stream](s, args[0])
	if !ok {
		return wrongType
	}
	if x == nil {
		x = &stream{}
		s.findOrAdd(args[0]).value = x
	}
	if !x.last.before(id) {
		return failure("ERR The ID specified in XADD is equal or smaller than the target stream top item")
	}
	fields := make([]field, len(args)/2-1)
	for i := range fields {
		fields[i] = field{args[2*i+2], args[2*i+3]}
	}
	x.rows, x.last = append(x.rows, row{id, fields}), id
	return bulk(id.String())
}

func (s *Server) xlen(args []string) reply {
	x, ok := lookup[*stream](s, args[0])
	if !ok {
		return wrongType
	}
	if x == nil {
		return integer(0)
	}
	return integer(len(x.rows))
}

func (s *Server) xrange(args []string) reply {
	from, openFrom, fromOK := parseBound(args[1], 0)
	to, openTo, toOK := parseBound(args[2], math.MaxUint64)
	switch {
	case !fromOK || !toOK:
		return badStreamID
	case openFrom && from == topStreamID:
		return failure("ERR invalid start ID for the interval")
	case openTo && to == streamID{}:
		return failure("ERR invalid end ID for the interval")
	}
	count := int64(math.MaxInt64)
	for rest := args[3:]; len(rest) > 0; rest = rest[2:] {
		if len(rest) < 2 || !strings.EqualFold(rest[0], "count") {
			return badSyntax
		}
		var ok bool
		if count, ok = parseInteger(rest[1]); !ok {
			return notInteger
		}
	}
	x, ok := lookup[*stream](s, args[0])
	switch {
	case !ok:
		return wrongType
	case x == nil:
		return array()
	case count <= 0:
		return null
	}
	rows := x.rows[:x.below(to, !openTo)]
	rows = rows[min(x.below(from, openFrom), len(rows)):]
	items := make([]reply, min(int64(len(rows)), count))
	for i := range items {
		items[i] = array(bulk(rows[i].id.String()), fieldsReply(rows[i].fields))
	}
	return array(items...)
}

func (s *Server) xtrim(args []string) reply {
	if len(args) != 3 || !strings.EqualFold(args[1], "minid") {
		panic(gap("XTRIM %q", args[1:]))
	}
	id, ok := parseStreamID(args[2], 0)
	if !ok {
		return badStreamID
	}
	x, ok := lookup[*stream](s, args[0])
	if !ok {
		return wrongType
	}
	if x == nil {
		return integer(0)
	}
	n := x.below(id, false)
	clear(x.rows[:n])
	x.rows = x.rows[n:]
	return integer(n)
}

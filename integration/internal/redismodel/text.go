package redismodel

import (
	"math"
	"strings"
)

const maxTextBytes = 512 << 20

type text string

func (t text) clone() value { return t }

func (s *Server) get(args []string) reply {
	it := s.find(args[0])
	if it == nil {
		return null
	}
	if t, ok := it.value.(text); ok {
		return bulk(string(t))
	}
	return wrongType
}

func (s *Server) mget(keys []string) reply {
	values := make([]reply, len(keys))
	for i := range keys {
		if r := s.get(keys[i:]); r.kind == kindBulk {
			values[i] = r
		}
	}
	return array(values...)
}

func (s *Server) set(args []string) reply {
	var keep bool
	var amount string
	var unit int64 // in milliseconds
	for i := 2; i < len(args); i++ {
		switch option := args[i]; {
		case strings.EqualFold(option, "keepttl"):
			keep = true
		case strings.EqualFold(option, "px"):
			unit, i = 1, i+1
		case strings.EqualFold(option, "ex"): // go-redis's choice for whole seconds
			unit, i = 1000, i+1
		default:
			panic(gap("SET %q", option))
		}
		if i == len(args) || keep && unit != 0 {
			return badSyntax
		}
		amount = args[i]
	}
	var deadline int64
	if unit != 0 {
		ttl, ok := parseInteger(amount)
		if !ok {
			return notInteger
		}
		if ttl <= 0 || ttl > (math.MaxInt64-s.now.UnixMilli())/unit {
			return failure("ERR invalid expire time in 'set' command")
		}
		deadline = s.now.UnixMilli() + ttl*unit
	}
	it := s.findOrAdd(args[0])
	if it.value = text(args[1]); !keep {
		it.deadline = deadline
	}
	return okay
}

func (s *Server) strlen(args []string) reply {
	t, ok := lookup[text](s, args[0])
	if !ok {
		return wrongType
	}
	return integer(len(t))
}

func (s *Server) getrange(args []string) reply {
	first, last, ok := parseRange(args[1], args[2])
	if !ok {
		return notInteger
	}
	t, ok := lookup[text](s, args[0])
	if !ok {
		return wrongType
	}
	if first < 0 && last < 0 && first > last {
		return bulk("")
	}
	size := int64(len(t))
	if first < 0 {
		first = max(first+size, 0)
	}
	if last < 0 {
		last = max(last+size, 0)
	}
	if last = min(last, size-1); first > last {
		return bulk("")
	}
	return bulk(string(t[first : last+1]))
}

func (s *Server) setrange(args []string) reply {
	offset, ok := parseInteger(args[1])
	if !ok {
		return notInteger
	}
	if offset < 0 {
		return failure("ERR offset is out of range")
	}
	old, ok := lookup[text](s, args[0])
	patch := args[2]
	switch {
	case !ok:
		return wrongType
	case patch == "":
		return integer(len(old))
	case offset > int64(maxTextBytes-len(patch)):
		return failure("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
	}
	patched := make([]byte, max(len(old), int(offset)+len(patch)))
	copy(patched, old)
	copy(patched[offset:], patch)
	s.findOrAdd(args[0]).value = text(patched)
	return integer(len(patched))
}

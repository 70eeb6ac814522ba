package redismodel

import (
	"slices"
	"strings"
)

type field struct{ name, value string }

// hash keeps its fields in the order of their making, as a small one in Redis
// does. A nil hash is empty.
type hash struct{ fields []field }

func (h *hash) clone() value { return &hash{slices.Clone(h.fields)} }

func (h *hash) all() []field {
	if h == nil {
		return nil
	}
	return h.fields
}

func (h *hash) indexOf(name string) int {
	return slices.IndexFunc(h.all(), func(f field) bool { return f.name == name })
}

func fieldsReply(fields []field) reply {
	items := make([]reply, 0, 2*len(fields))
	for _, f := range fields {
		items = append(items, bulk(f.name), bulk(f.value))
	}
	return array(items...)
}

func (s *Server) hget(args []string) reply {
	h, ok := lookup[*hash](s, args[0])
	if !ok {
		return wrongType
	}
	if i := h.indexOf(args[1]); i >= 0 {
		return bulk(h.fields[i].value)
	}
	return null
}

func (s *Server) hgetall(args []string) reply {
	h, ok := lookup[*hash](s, args[0])
	if !ok {
		return wrongType
	}
	return fieldsReply(h.all())
}

func (s *Server) hlen(args []string) reply {
	h, ok := lookup[*hash](s, args[0])
	if !ok {
		return wrongType
	}
	return integer(len(h.all()))
}

func (s *Server) hrandfield(args []string) reply {
	if len(args) != 3 || strings.HasPrefix(args[1], "-") || !strings.EqualFold(args[2], "withvalues") {
		panic(gap("HRANDFIELD %q", args[1:]))
	}
	count, ok := parseInteger(args[1])
	if !ok {
		return notInteger
	}
	h, ok := lookup[*hash](s, args[0])
	if !ok {
		return wrongType
	}
	var sample []field
	for i, f := range h.all() {
		if s.random.Int64N(int64(len(h.fields)-i)) < count-int64(len(sample)) {
			sample = append(sample, f)
		}
	}
	return fieldsReply(sample)
}

func (s *Server) hset(args []string) reply {
	if len(args)%2 == 0 {
		return wrongArity("hset")
	}
	h, ok := lookup[*hash](s, args[0])
	if !ok {
		return wrongType
	}
	if h == nil {
		h = &hash{}
		s.findOrAdd(args[0]).value = h
	}
	before := len(h.fields)
	for rest := args[1:]; len(rest) > 0; rest = rest[2:] {
		if i := h.indexOf(rest[0]); i >= 0 {
			h.fields[i].value = rest[1]
		} else {
			h.fields = append(h.fields, field{rest[0], rest[1]})
		}
	}
	return integer(len(h.fields) - before)
}

func (s *Server) hsetnx(args []string) reply {
	if s.hget(args).kind == kindBulk {
		return integer(0)
	}
	return s.hset(args)
}

func (s *Server) hdel(args []string) reply {
	h, ok := lookup[*hash](s, args[0])
	if !ok {
		return wrongType
	}
	before := len(h.all())
	for _, name := range args[1:] {
		if i := h.indexOf(name); i >= 0 {
			h.fields = slices.Delete(h.fields, i, i+1)
		}
	}
	if len(h.all()) == 0 {
		delete(s.keys, args[0])
	}
	return integer(before - len(h.all()))
}

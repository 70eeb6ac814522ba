package redismodel

import "math"

// value is a text, a *hash, a *sortedSet or a *stream.
type value interface{ clone() value }

type item struct {
	value value
	// deadline is the key's last Unix millisecond, or zero if it has no TTL.
	deadline int64
}

func (it *item) expired(now int64) bool { return it.deadline != 0 && now > it.deadline }

func (s *Server) find(key string) *item {
	it := s.keys[key]
	if it != nil && it.expired(s.now.UnixMilli()) {
		delete(s.keys, key)
		return nil
	}
	return it
}

// findOrAdd returns a key's item, to which the caller must give a value.
func (s *Server) findOrAdd(key string) *item {
	it := s.find(key)
	if it == nil {
		it = &item{}
		s.keys[key] = it
	}
	return it
}

// lookup returns a key's value, or the zero value if it is missing. It reports
// false if the key holds another type.
func lookup[V value](s *Server, key string) (v V, ok bool) {
	it := s.find(key)
	if it == nil {
		return v, true
	}
	v, ok = it.value.(V)
	return v, ok
}

func (s *Server) del(keys []string) reply {
	n := 0
	for _, key := range keys {
		if s.find(key) != nil {
			delete(s.keys, key)
			n++
		}
	}
	return integer(n)
}

func (s *Server) exists(keys []string) reply {
	n := 0
	for _, key := range keys {
		if s.find(key) != nil {
			n++
		}
	}
	return integer(n)
}

func (s *Server) rename(args []string) reply {
	it := s.find(args[0])
	if it == nil {
		return failure("ERR no such key")
	}
	delete(s.keys, args[0])
	s.keys[args[1]] = it
	return okay
}

func (s *Server) pttl(args []string) reply {
	switch it := s.find(args[0]); {
	case it == nil:
		return integer(-2)
	case it.deadline == 0:
		return integer(-1)
	default:
		return integer(it.deadline - s.now.UnixMilli())
	}
}

func (s *Server) pexpire(args []string) reply {
	if len(args) > 2 {
		panic(gap("PEXPIRE %q", args[2:]))
	}
	ttl, ok := parseInteger(args[1])
	if !ok {
		return notInteger
	}
	now := s.now.UnixMilli()
	if ttl > math.MaxInt64-now {
		return failure("ERR invalid expire time in 'pexpire' command")
	}
	it := s.find(args[0])
	if it == nil {
		return integer(0)
	}
	if it.deadline = now + ttl; ttl <= 0 {
		delete(s.keys, args[0])
	}
	return integer(1)
}

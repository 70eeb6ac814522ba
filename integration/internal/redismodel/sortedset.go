package redismodel

import (
	"maps"
	"math"
	"slices"
	"strings"
)

// sortedSet is empty if it is nil, and only then.
type sortedSet struct {
	scores  map[string]float64
	ranking ranking
}

func (z *sortedSet) clone() value { return &sortedSet{maps.Clone(z.scores), z.ranking.clone()} }

func (z *sortedSet) size() int {
	if z == nil {
		return 0
	}
	return len(z.scores)
}

func (z *sortedSet) score(name string) reply {
	if z != nil {
		if score, ok := z.scores[name]; ok {
			return bulk(formatFloat(score, exactDigits))
		}
	}
	return null
}

// between returns the members from one rank to another. Negative ranks count
// from the top.
func (z *sortedSet) between(first, last int64) []member {
	size := int64(z.size())
	if first < 0 {
		first = max(first+size, 0)
	}
	if last < 0 {
		last += size
	}
	if last = min(last, size-1); first > last {
		return nil
	}
	return z.ranking.slice(int(first), int(last-first+1))
}

func parseScore(s string) (float64, bool) {
	score, ok := parseFloat(s)
	return score, ok && !math.IsNaN(score)
}

func (s *Server) zadd(args []string) reply {
	key, pairs := args[0], args[1:]
	if slices.Contains([]string{"nx", "xx", "gt", "lt", "ch", "incr"}, strings.ToLower(pairs[0])) {
		panic(gap("ZADD %q", pairs[0]))
	}
	if len(pairs)%2 != 0 {
		return badSyntax
	}
	members := make([]member, 0, 8)
	for ; len(pairs) > 0; pairs = pairs[2:] {
		score, ok := parseScore(pairs[0])
		if !ok {
			return failure("ERR value is not a valid float")
		}
		members = append(members, member{score, pairs[1]})
	}
	z, ok := lookup[*sortedSet](s, key)
	if !ok {
		return wrongType
	}
	if z == nil {
		z = &sortedSet{scores: map[string]float64{}}
		s.findOrAdd(key).value = z
	}
	before := z.size()
	for _, m := range members {
		if old, held := z.scores[m.name]; held && old == m.score {
			continue
		} else if held {
			z.ranking.remove(member{old, m.name})
		}
		z.scores[m.name] = m.score
		z.ranking.insert(m)
	}
	return integer(z.size() - before)
}

func (s *Server) zcard(args []string) reply {
	z, ok := lookup[*sortedSet](s, args[0])
	if !ok {
		return wrongType
	}
	return integer(z.size())
}

func (s *Server) zcount(args []string) reply {
	from, openFrom := strings.CutPrefix(args[1], "(")
	to, openTo := strings.CutPrefix(args[2], "(")
	low, lowOK := parseScore(from)
	high, highOK := parseScore(to)
	if !lowOK || !highOK {
		return failure("ERR min or max is not a float")
	}
	z, ok := lookup[*sortedSet](s, args[0])
	if !ok {
		return wrongType
	}
	if z == nil {
		return integer(0)
	}
	first := z.ranking.rank(func(m member) bool { return m.score > low || m.score == low && !openFrom })
	end := z.ranking.rank(func(m member) bool { return m.score > high || m.score == high && openTo })
	return integer(max(end-first, 0))
}

func (s *Server) zscore(args []string) reply {
	z, ok := lookup[*sortedSet](s, args[0])
	if !ok {
		return wrongType
	}
	return z.score(args[1])
}

func (s *Server) zmscore(args []string) reply {
	z, ok := lookup[*sortedSet](s, args[0])
	if !ok {
		return wrongType
	}
	scores := make([]reply, len(args)-1)
	for i, name := range args[1:] {
		scores[i] = z.score(name)
	}
	return array(scores...)
}

func (s *Server) zrange(args []string) reply {
	withScores := len(args) == 4 && strings.EqualFold(args[3], "withscores")
	if len(args) > 3 && !withScores {
		panic(gap("ZRANGE %q", args[3:]))
	}
	first, last, ok := parseRange(args[1], args[2])
	if !ok {
		return notInteger
	}
	z, ok := lookup[*sortedSet](s, args[0])
	if !ok {
		return wrongType
	}
	members := z.between(first, last)
	items := make([]reply, 0, 2*len(members))
	for _, m := range members {
		if items = append(items, bulk(m.name)); withScores {
			items = append(items, bulk(formatFloat(m.score, exactDigits)))
		}
	}
	return array(items...)
}

func (s *Server) zremrangebyrank(args []string) reply {
	first, last, ok := parseRange(args[1], args[2])
	if !ok {
		return notInteger
	}
	z, ok := lookup[*sortedSet](s, args[0])
	if !ok {
		return wrongType
	}
	members := z.between(first, last)
	for _, m := range members {
		delete(z.scores, m.name)
		z.ranking.remove(m)
	}
	if z.size() == 0 {
		delete(s.keys, args[0])
	}
	return integer(len(members))
}

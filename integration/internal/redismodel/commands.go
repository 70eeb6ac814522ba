package redismodel

import (
	"strconv"
	"strings"
)

type effect uint8

const (
	reads effect = iota
	writes
	// grows is a write that Redis refuses when its memory is full.
	grows
)

type command struct {
	name string
	// arity counts the name too. If negative, it is a minimum.
	arity  int
	effect effect
	// run gets the arguments after the name, and must not keep their slice.
	run func(s *Server, args []string) reply
}

// commands has each name in lower and in upper case, which saves converting.
var commands = index([]command{
	{"time", 1, reads, (*Server).time},
	{"info", -1, reads, (*Server).info},
	{"wait", 3, reads, (*Server).wait},

	{"del", -2, writes, (*Server).del},
	{"unlink", -2, writes, (*Server).del},
	{"exists", -2, reads, (*Server).exists},
	{"rename", 3, writes, (*Server).rename},
	{"pttl", 2, reads, (*Server).pttl},
	{"pexpire", -3, writes, (*Server).pexpire},
	{"scan", -2, reads, (*Server).scan},

	{"get", 2, reads, (*Server).get},
	{"getex", 2, writes, (*Server).get},
	{"mget", -2, reads, (*Server).mget},
	{"set", -3, grows, (*Server).set},
	{"strlen", 2, reads, (*Server).strlen},
	{"getrange", 4, reads, (*Server).getrange},
	{"setrange", 4, grows, (*Server).setrange},

	{"hget", 3, reads, (*Server).hget},
	{"hgetall", 2, reads, (*Server).hgetall},
	{"hlen", 2, reads, (*Server).hlen},
	{"hrandfield", -2, reads, (*Server).hrandfield},
	{"hset", -4, grows, (*Server).hset},
	{"hsetnx", 4, grows, (*Server).hsetnx},
	{"hdel", -3, writes, (*Server).hdel},

	{"zadd", -4, grows, (*Server).zadd},
	{"zcard", 2, reads, (*Server).zcard},
	{"zcount", 4, reads, (*Server).zcount},
	{"zscore", 3, reads, (*Server).zscore},
	{"zmscore", -3, reads, (*Server).zmscore},
	{"zrange", -4, reads, (*Server).zrange},
	{"zscan", -3, reads, (*Server).zscan},
	{"zremrangebyrank", 4, writes, (*Server).zremrangebyrank},

	{"xadd", -5, grows, (*Server).xadd},
	{"xlen", 2, reads, (*Server).xlen},
	{"xrange", -4, reads, (*Server).xrange},
	{"xtrim", -4, writes, (*Server).xtrim},
})

func index(list []command) map[string]*command {
	byName := map[string]*command{}
	for _, c := range list {
		byName[c.name], byName[strings.ToUpper(c.name)] = &c, &c
	}
	return byName
}

func commandNamed(name string) *command {
	c := commands[name]
	if c == nil {
		if c = commands[strings.ToLower(name)]; c == nil {
			panic(gap("the command %q", name))
		}
	}
	return c
}

func (c *command) accepts(words int) bool {
	return words == c.arity || c.arity < 0 && words >= -c.arity
}

// dispatch runs a client's command.
func (s *Server) dispatch(words []string) reply {
	if name := strings.ToLower(words[0]); name == "eval" || name == "evalsha" {
		return s.eval(name, words[1:])
	}
	switch c := commandNamed(words[0]); {
	case !c.accepts(len(words)):
		return wrongArity(c.name)
	case s.infoDenied && c.name == "info":
		return failure("NOPERM this user has no permissions to run the 'info' command")
	case s.full && c.effect == grows:
		return outOfMemory
	default:
		return c.run(s, words[1:])
	}
}

func (s *Server) time([]string) reply {
	return array(bulk(strconv.FormatInt(s.now.Unix(), 10)), bulk(strconv.Itoa(s.now.Nanosecond()/1000)))
}

// wait answers at once that there are no replicas. A simulation that has some
// sets the command's value itself.
func (*Server) wait([]string) reply { return integer(0) }

func (s *Server) info(args []string) reply {
	if len(args) != 1 || !strings.EqualFold(args[0], "replication") {
		panic(gap("INFO %q", args))
	}
	return bulk(s.replication)
}

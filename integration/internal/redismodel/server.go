// Package redismodel is a Redis in memory that runs knell's own Lua, for
// simulations. It has no goroutines and no clock of its own, and a seed decides
// all that Redis leaves to chance. Its tests hold it to a real server.
//
// It panics on a command, an option or a Lua library that it does not model:
// knell survives errors from Redis, so an error would hide the gap.
package redismodel

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
)

// Server is one Redis. It is not safe for concurrent use, but different servers
// may be used at once.
type Server struct {
	clock func() time.Time
	// now stands still during a command, as it does for expiry in a script.
	now    time.Time
	random *rand.Rand

	keys    map[string]*item
	scripts map[string]*script // by SHA-1

	replication      string // INFO's section
	full, infoDenied bool
}

// New returns an empty server.
func New(now func() time.Time, seed uint64) *Server {
	s := &Server{
		clock: now, random: rand.New(rand.NewPCG(seed, 0)),
		keys: map[string]*item{}, scripts: map[string]*script{},
	}
	s.NewReplicationID()
	return s
}

// Process runs one command, and sets its value or error.
func (s *Server) Process(cmd redis.Cmder) {
	s.now = s.clock()
	deliver(cmd, s.dispatch(arguments(cmd)))
}

// Clone returns a deep copy with the same replication id. Like a replica or a
// snapshot, it knows no scripts. Each clone has a seed of its own, so that two
// that are promoted get different ids.
func (s *Server) Clone() *Server {
	c := New(s.clock, s.random.Uint64())
	c.replication, c.full, c.infoDenied = s.replication, s.full, s.infoDenied
	for key, it := range s.keys {
		c.keys[key] = &item{it.value.clone(), it.deadline}
	}
	return c
}

// NewReplicationID changes master_replid, as a promotion or a restart does.
func (s *Server) NewReplicationID() {
	s.replication = fmt.Sprintf("# Replication\r\nrole:master\r\nconnected_slaves:0\r\nmaster_replid:%016x%016x%08x\r\n",
		s.random.Uint64(), s.random.Uint64(), s.random.Uint32())
}

// SetFull says whether maxmemory is reached, under noeviction. Commands that may
// grow memory then fail, except in a script that has already written.
func (s *Server) SetFull(full bool) { s.full = full }

// DenyInfo says whether an ACL denies INFO, to clients and to scripts.
func (s *Server) DenyInfo(denied bool) { s.infoDenied = denied }

// Keys returns the keys that have not expired, sorted.
func (s *Server) Keys() []string {
	now, keys := s.clock().UnixMilli(), make([]string, 0, len(s.keys))
	for key, it := range s.keys {
		if !it.expired(now) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// Evict removes a key.
func (s *Server) Evict(key string) { delete(s.keys, key) }

// Flush removes every key. Scripts and the replication id stay.
func (s *Server) Flush() { clear(s.keys) }

// gap is the panic for something that Redis has and the model lacks.
func gap(format string, args ...any) string {
	return "redismodel: not modelled: " + fmt.Sprintf(format, args...)
}

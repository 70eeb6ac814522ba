package control_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/l2"
)

var errDown = errors.New("out of reach")

// redisServer runs the real scripts. It has no INFO, so the machine takes any new
// epoch for a failover.
type redisServer struct {
	*miniredis.Miniredis
	store *l2.Store
	// down cuts off the machine, and not its peer.
	down bool
	// fault, if set, fails the calls that it gives an error for.
	fault func(control.RedisCall) error
}

func newRedis(t *testing.T, cfg control.Config) *redisServer {
	server := miniredis.RunT(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	t.Cleanup(func() { _ = client.Close() })
	return &redisServer{Miniredis: server, store: redisio.NewStore(keyspace.New(client, keyspace.Options{Namespace: "ns", Settings: cfg.Settings}))}
}

// evict removes the keys whose names end that way.
func (r *redisServer) evict(suffix string) {
	for _, key := range r.Keys() {
		if strings.HasSuffix(key, suffix) {
			r.Del(key)
		}
	}
}

func (s *script) store() *l2.Store {
	s.redis.SetTime(s.wallClock())
	return s.redis.store
}

func (s *script) space() *keyspace.Space { return private.Of(s.store()).Space }

// askRedis returns nil for an effect that is not a call to Redis.
func (s *script) askRedis(e control.Effect) control.Input {
	switch call, ok := e.(control.RedisCall); {
	case !ok:
		return nil
	case s.redis.down:
		return redisio.Failed(call, errDown)
	default:
		if s.redis.fault != nil {
			if err := s.redis.fault(call); err != nil {
				return redisio.Failed(call, err)
			}
		}
		return redisio.Perform(s.t.Context(), s.store(), call)
	}
}

// failOver moves the machine to an empty server, and returns the old one.
func (s *script) failOver() (old *redisServer) {
	old, s.redis = s.redis, newRedis(s.t, s.cfg)
	return old
}

func (s *script) head(partition int) keyspace.Head {
	s.t.Helper()
	var r keyspace.Renewal
	r.Partition = partition
	return s.peerRenews(r).Head
}

func (s *script) peerRenews(r keyspace.Renewal) keyspace.Renewed {
	s.t.Helper()
	r.Overdue = control.RetiredFor // The peer takes over no operation.
	renewed, err := s.space().Renew(s.t.Context(), r)
	equal(s.t, "the peer's renewal", err, nil)
	return renewed
}

// peerRegisters gives another Strict instance a new lease.
func (s *script) peerRegisters(name string) { s.peerRenews(keyspace.Renewal{Instance: name}) }

// peerReportsProgress tells Redis that all the requests in the stream are committed.
func (s *script) peerReportsProgress() {
	s.t.Helper()
	head := s.head(0)
	s.peerRenews(keyspace.Renewal{Known: keyspace.Known{Position: head.Position}, Requests: s.nats.end(), Replaces: &head.Requests.Stream})
}

// peerCommits commits in partition 0, and returns the event without publishing it.
func (s *script) peerCommits(names string) bus.Event {
	s.t.Helper()
	return s.peerCommitsOp(names, "")
}

// peerCommitsOp also leaves the record of an operation, unless op is empty.
func (s *script) peerCommitsOp(names, op string) bus.Event {
	s.t.Helper()
	peer := s.cfg
	peer.Instance = "peer"
	e := peer.Event(change(names), control.Origin{})
	commit, err := private.Of(s.store()).Commit(keyspace.Known{}, keyspace.Invalidation{Change: e.Change, Payload: e.Payload(), Op: op}).Do(s.t.Context(), private.Of(s.store()).Space)
	equal(s.t, "the peer's commit", err, nil)
	e.Position = commit.Position
	return e
}

// hasProgress wants the head to say that requests are committed up to a sequence.
func (s *script) hasProgress(seq uint64) {
	s.t.Helper()
	equal(s.t, "the head's progress", s.head(0).Requests.Seq, seq)
}

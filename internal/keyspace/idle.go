package keyspace

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Server returns the replication id in a partition's last renewal, so that calls to one
// server can share a round trip. It is empty if there is none, and behind a proxy.
func (s *Space) Server(partition int) string {
	if id := s.Partitions[partition].server.Load(); id != nil && *id != noID && !s.traits().Relayed {
		return *id
	}
	return ""
}

// mayConfirm reports whether plain commands can tell all that [Space.Confirm] needs.
func (s *Space) mayConfirm(partition int) bool {
	return s.Server(partition) != "" && !s.traits().NoTime && !s.noConfirm.Load()
}

// Confirm stands in for renewals on one server that have nothing to report. It runs no
// script, and takes one round trip. Each head is from a renewal that was [Renewed.Idle].
// A result is zero unless that head still stands, on the same primary.
func (s *Space) Confirm(ctx context.Context, heads []Head) ([]Renewed, error) {
	results := make([]Renewed, len(heads))
	node, err := s.primary(ctx, s.Partitions[heads[0].Partition])
	if err != nil {
		return nil, err
	}
	pipe, reads := node.Pipeline(), make([]*redis.StringCmd, len(heads))
	for i, h := range heads {
		// GETEX changes nothing, but counts as a write. So a proxy sends it to the
		// primary, and a server that would refuse the script refuses this too.
		reads[i] = Process(ctx, pipe, redis.NewStringCmd(ctx, "getex", s.Partitions[h.Partition].Head()))
	}
	replication, now := pipe.Info(ctx, "replication"), pipe.Time(ctx)
	cmds, err := pipe.Exec(ctx)
	// A connection that has merely gone stale says nothing of the server.
	if err != nil && !errors.As(err, new(redis.Error)) && !closed(err) {
		return nil, fmt.Errorf("read heads: %w", err)
	}
	for _, cmd := range cmds {
		if err := cmd.Err(); Rejected(err) && !errors.Is(err, redis.Nil) {
			s.noConfirm.Store(true)
		}
	}
	if now.Err() != nil || !strings.Contains(replication.Val(), "role:master") {
		return results, nil
	}
	server := replicationID(replication.Val())
	for i, was := range heads {
		head := ParseHead(was.Partition, reads[i].Val())
		head.Requests.Time = was.Requests.Time
		if d := head.details(); head.Position == was.Position && head.Requests == was.Requests && d.server == server && d.settings == s.settings {
			results[i] = Renewed{Head: head, Now: now.Val(), Idle: true}
		}
	}
	return results, nil
}

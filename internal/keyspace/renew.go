package keyspace

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
)

// Renewal is a head read, and what the reader reports with it.
type Renewal struct {
	Known
	// EndEpoch is an epoch to replace if the head still has it.
	EndEpoch coherence.Epoch
	// Requests is how far the reader knows that no request awaits a commit.
	Requests Progress
	// Replaces, if not nil, moves a head that follows that stream to Requests.
	Replaces *uint64
	// Published is how far the reader has seen the known epoch's events on the bus.
	Published uint64
	// Overdue is the age at which the reader takes over an unfinished operation.
	Overdue time.Duration
	// Instance, if set, registers a lease under that name.
	Instance string
	// Complete names a registry that the reader has known for a whole lease.
	Complete string
	// Lapsed are registrations to remove if their tokens are unchanged.
	Lapsed map[string]string
}

// Renewed is the result of a head read.
type Renewed struct {
	Head Head
	// Now is Redis's clock.
	Now time.Time
	// Unfinished maps operations that the reader must finish to their payloads.
	Unfinished map[string]string
	// Registry holds a sample of the registered leases.
	Registry Registry
	// Idle is set if no upkeep is left, so that [Space.Confirm] will do until the head moves.
	Idle bool
}

// Renew reads a partition's head, and starts an epoch if there is none or the
// server's history has changed.
func (s *Space) Renew(ctx context.Context, r Renewal) (Renewed, error) {
	examines := s.Options.Examined != nil
	if examines && s.examined.Load() == nil {
		if _, err := s.Examine(ctx, r.Partition); err != nil {
			return Renewed{}, err
		}
	}
	renewed, err := s.renewAndIdentify(ctx, r)
	// Instances must agree on escaping, also after a move to another kind of server.
	if err == nil && examines && s.traits().Relayed && r.Epoch != 0 && r.Epoch != renewed.Head.Epoch {
		_, err = s.Examine(ctx, r.Partition)
	}
	return renewed, err
}

// renewAndIdentify brings the script the replication id, if that cannot see it and it is news.
func (s *Space) renewAndIdentify(ctx context.Context, r Renewal) (Renewed, error) {
	if s.traits().Identity != FromClient {
		return s.renew(ctx, r, noID)
	}
	replication := s.startInfo(ctx, s.Partitions[r.Partition], "replication")
	renewed, err := s.renew(ctx, r, noID)
	info, infoErr := replication()
	switch id := replicationID(info); {
	case err != nil || infoErr != nil:
		return Renewed{}, cmp.Or(err, infoErr)
	case id == noID: // Examining again reports what is weaker now.
		_, err = s.Examine(ctx, r.Partition)
		return renewed, cmp.Or(err, errNoID)
	case id != renewed.Head.Server():
		return s.renew(ctx, r, id)
	}
	return renewed, nil
}

var errNoID = errors.New("INFO gave no replication id")

func (s *Space) renew(ctx context.Context, r Renewal, id string) (Renewed, error) {
	p, replaces := s.Partitions[r.Partition], ""
	if r.Replaces != nil {
		replaces = Hex16(*r.Replaces)
	}
	args := s.EpochArgs(s.NewID(), r.Known, id, r.EndEpoch.String(), Hex16(r.Requests.Stream), r.Requests.Seq, r.Requests.Time, replaces,
		r.Published, Millis(r.Overdue), r.Instance, r.Complete)
	for _, instance := range slices.Sorted(maps.Keys(r.Lapsed)) {
		args = append(args, instance, r.Lapsed[instance])
	}
	reply, err := s.Run(ctx, Invocation{renewScript, p.shared, args})
	if err != nil {
		return Renewed{}, err
	}
	if len(reply) < 5 {
		return Renewed{}, Unexpected(reply)
	}
	f := Fields{Rest: strings.Join(reply[1:5], " ")}
	out := Renewed{Head: ParseHead(p.Index, reply[0]), Now: time.UnixMicro(int64(f.Number(10)))}
	claimed, rest := f.Number(10), reply[5:]
	out.Head.Requests.Time = int64(f.Number(10))
	p.server.Store(new(out.Head.Server()))
	out.Idle = f.Number(10) == 0 && s.mayConfirm(p.Index)
	if f.Bad || out.Head.Epoch == 0 || claimed > uint64(len(rest)) {
		return Renewed{}, Unexpected(reply)
	}
	out.Unfinished, out.Registry = pairs(rest[:claimed]), parseRegistry(rest[claimed:])
	return out, nil
}

func pairs(flat []string) map[string]string {
	if len(flat) == 0 {
		return nil
	}
	m := make(map[string]string, len(flat)/2)
	for i := 0; i+1 < len(flat); i += 2 {
		m[flat[i]] = flat[i+1]
	}
	return m
}

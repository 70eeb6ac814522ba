package l2

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
)

// Renewal is a head read, and what the reader reports with it.
type Renewal struct {
	Known
	// Condemned is an epoch to replace if the head still has it.
	Condemned coherence.Epoch
	// Vouched is how far the reader knows that no request awaits a commit.
	Vouched Progress
	// Replaces, if not nil, moves a head that follows that stream to Vouched.
	Replaces *uint64
	// Published is how far the reader has seen the known epoch's events on the bus.
	Published uint64
	// Overdue is the age at which the reader takes over an unfinished operation.
	Overdue time.Duration
	// Instance, if set, registers a lease under that name.
	Instance string
	// Settled names a registry that the reader has known for a whole lease.
	Settled string
	// Lapsed are registrations to remove if their tokens are unchanged.
	Lapsed map[string]string
}

// Registry is a partition's list of the instances that may hold a lease, in
// Strict mode.
type Registry struct {
	// ID changes whenever the list is lost and made again. It is empty if there is none.
	ID string
	// Settled is set once the list is known to be older than a lease.
	Settled bool
	// Leases maps an instance to a token that changes at each renewal.
	Leases map[string]string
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
	// Idle is set if no upkeep is left, so that [Store.Confirm] will do until the head moves.
	Idle bool
}

// Renew reads a partition's head, and starts an epoch if there is none or the
// server's history has changed.
func (s *Store) Renew(ctx context.Context, r Renewal) (Renewed, error) {
	examines := s.opts.Examined != nil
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
func (s *Store) renewAndIdentify(ctx context.Context, r Renewal) (Renewed, error) {
	if s.traits().Identity != FromClient {
		return s.renew(ctx, r, noID)
	}
	replication := s.startInfo(ctx, s.parts[r.Partition], "replication")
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

func (s *Store) renew(ctx context.Context, r Renewal, id string) (Renewed, error) {
	p, replaces := s.parts[r.Partition], ""
	if r.Replaces != nil {
		replaces = hex16(*r.Replaces)
	}
	args := s.epochArgs(s.NewID(), r.Known, id, r.Condemned.String(), hex16(r.Vouched.Stream), r.Vouched.Seq, r.Vouched.Time, replaces,
		r.Published, millis(r.Overdue), r.Instance, r.Settled)
	for _, instance := range slices.Sorted(maps.Keys(r.Lapsed)) {
		args = append(args, instance, r.Lapsed[instance])
	}
	reply, err := s.run(ctx, Invocation{renewScript, p.shared, args})
	if err != nil {
		return Renewed{}, err
	}
	if len(reply) < 5 {
		return Renewed{}, unexpected(reply)
	}
	f := fields{rest: strings.Join(reply[1:5], " ")}
	out := Renewed{Head: parseHead(p.index, reply[0]), Now: time.UnixMicro(int64(f.number(10)))}
	claimed, rest := f.number(10), reply[5:]
	out.Head.Requests.Time = int64(f.number(10))
	p.server.Store(new(out.Head.Server()))
	out.Idle = f.number(10) == 0 && s.mayConfirm(p.index)
	if f.bad || out.Head.Epoch == 0 || claimed > uint64(len(rest)) {
		return Renewed{}, unexpected(reply)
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

func parseRegistry(flat []string) Registry {
	leases := pairs(flat)
	r := Registry{ID: leases["!id"], Settled: leases["!settled"] != "", Leases: leases}
	delete(leases, "!id")
	delete(leases, "!settled")
	return r
}

// Deregister removes an instance's lease from a partition's registry. settled is
// as in [Renewal].
func (s *Store) Deregister(ctx context.Context, partition int, instance, settled string) error {
	_, err := s.run(ctx, Invocation{leaveScript, s.parts[partition].shared, []any{instance, settled}})
	return err
}

// Logged is an entry of a partition's log.
type Logged struct {
	coherence.Position
	// At is when it was committed, on Redis's clock.
	At      time.Time
	Payload []byte
}

// Log returns the log entries with sequences from first to last. Those
// that were trimmed or evicted are simply absent.
func (s *Store) Log(ctx context.Context, partition int, first, last uint64) ([]Logged, error) {
	from, to := strconv.FormatUint(first, 10)+"-1", strconv.FormatUint(last, 10)+"-1"
	p := s.parts[partition]
	rows, err := send(ctx, s.rdb, redis.NewXMessageSliceCmd(ctx, p.route("xrange", []string{p.log()}, from, to)...)).Result()
	if err != nil {
		return nil, fmt.Errorf("read log: %w", err)
	}
	entries := make([]Logged, 0, len(rows))
	for _, row := range rows {
		seq, _, _ := strings.Cut(row.ID, "-")
		epoch, _ := row.Values["e"].(string)
		at, _ := row.Values["t"].(string)
		payload, _ := row.Values["c"].(string)
		f := fields{rest: epoch + " " + seq + " " + at}
		pos := coherence.Position{Partition: partition, Epoch: coherence.Epoch(f.number(16)), Seq: f.number(10)}
		if when := time.UnixMilli(int64(f.number(10))); !f.bad && !strings.Contains(epoch+at, " ") {
			entries = append(entries, Logged{pos, when, []byte(payload)})
		}
	}
	return entries, nil
}

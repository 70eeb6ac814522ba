package l2

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
)

// Renewal is a head read, and what the reader reports with it.
type Renewal struct {
	Known
	// Condemned is an epoch to replace if the head still has it.
	Condemned coherence.Epoch
	// Vouched is how far the reader knows that no request awaits a commit.
	Vouched coherence.Progress
	// Replaces, if not nil, moves a head that follows that stream to Vouched.
	Replaces *coherence.StreamID
	// Published is how far the reader has seen the known epoch's events on the bus.
	Published uint64
	// Instance, if set, registers a lease under that name.
	Instance string
	// Settled names a registry that the reader has known for a whole lease.
	Settled string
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
	Registry coherence.Registry
}

// Renew reads a partition's head, and starts an epoch if there is none or the
// server's history has changed.
func (s *Store) Renew(ctx context.Context, r Renewal) (Renewed, error) {
	p, replaces := s.parts[r.Partition], ""
	if r.Replaces != nil {
		replaces = streamText(*r.Replaces)
	}
	args := s.epochArgs(NewID(), r.Known, r.Condemned.String(), streamText(r.Vouched.Stream), r.Vouched.Seq, replaces,
		r.Published, millis(s.opts.Settings.Grace()), r.Instance, r.Settled)
	for instance, token := range r.Lapsed {
		args = append(args, instance, token)
	}
	reply, err := s.run(ctx, invocation{renewScript, p.shared, args})
	if err != nil {
		return Renewed{}, err
	}
	if len(reply) < 3 {
		return Renewed{}, unexpected(reply)
	}
	f := fields{rest: reply[1] + " " + reply[2]}
	out := Renewed{Head: parseHead(p.index, reply[0]), Now: time.UnixMicro(int64(f.number(10)))}
	claimed, rest := f.number(10), reply[3:]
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

func parseRegistry(flat []string) coherence.Registry {
	leases := pairs(flat)
	r := coherence.Registry{ID: leases["!id"], Settled: leases["!settled"] != "", Leases: leases}
	delete(leases, "!id")
	delete(leases, "!settled")
	return r
}

// Deregister removes an instance's lease from a partition's registry.
func (s *Store) Deregister(ctx context.Context, partition int, instance string) error {
	if err := s.rdb.HDel(ctx, s.parts[partition].leases(), instance).Err(); err != nil {
		return fmt.Errorf("deregister lease: %w", err)
	}
	return nil
}

// Logged is an entry of a partition's log.
type Logged struct {
	coherence.Position
	// At is when it was committed, on Redis's clock.
	At      time.Time
	Payload []byte
}

// Log returns up to limit log entries with sequences from first to last. Those
// that were trimmed or evicted are simply absent.
func (s *Store) Log(ctx context.Context, partition int, first, last uint64, limit int) ([]Logged, error) {
	from, to := strconv.FormatUint(first, 10)+"-1", strconv.FormatUint(last, 10)+"-1"
	rows, err := s.rdb.XRangeN(ctx, s.parts[partition].log(), from, to, int64(limit)).Result()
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
		if when := time.UnixMilli(int64(f.number(10))); !f.bad {
			entries = append(entries, Logged{pos, when, []byte(payload)})
		}
	}
	return entries, nil
}

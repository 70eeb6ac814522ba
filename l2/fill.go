package l2

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
)

// Call is a script that is ready to run. Pass its Invocation to [Store.Send],
// with any others, and the reply to [Call.Result].
type Call[T any] struct {
	Invocation
	parse func([]string) (T, bool)
}

// Result reads the call's reply.
func (c Call[T]) Result(r Reply) (out T, err error) {
	if r.err != nil {
		return out, r.err
	}
	ok := len(r.fields) > 0
	if ok {
		out, ok = c.parse(r.fields)
	}
	if !ok {
		return out, unexpected(r.fields)
	}
	return out, nil
}

func unexpected(reply []string) error { return fmt.Errorf("unexpected script reply %.80q", reply) }

// Claim is what a fill must show: the head as it was before the load began.
type Claim struct {
	coherence.Position
	// Began orders loads of one key. It is the head's write number.
	Began uint64
}

// Claim returns the claim of a load that begins after this head was read.
func (h Head) Claim() Claim { return Claim{h.Position, h.Writes} }

// Reach moves the claim up to a position that is known not to have overtaken the
// load, so that the tombstones need reach back no further.
func (c Claim) Reach(pos coherence.Position) Claim {
	if pos.Epoch == c.Epoch {
		c.Seq = max(c.Seq, pos.Seq)
	}
	return c
}

// FillStatus is what became of a fill.
type FillStatus string

// The results of a fill.
const (
	Stored FillStatus = "stored"
	// Refused fills were overtaken by an invalidation.
	Refused FillStatus = "refused"
	// Late fills may have been: the tombstones do not reach back to their claim.
	Late FillStatus = "late"
	// Outrun fills found the result of a load that began no earlier.
	Outrun FillStatus = "outrun"
	// Moved fills found another epoch, or no head.
	Moved FillStatus = "moved"
)

// Filled is the result of a fill. Position and Version are set if it was stored.
type Filled struct {
	Status   FillStatus
	Position coherence.Position
	Version  coherence.Version
}

// Fill stores a loaded value and releases the writer's fill lock, if it holds it.
func (s *Store) Fill(key, writer string, claim Claim, r *Record) Call[Filled] {
	p := s.partitionOf(key)
	keys := p.entryKeys(key, r.Tags)
	call := Invocation{fillScript, keys, []any{
		len(keys) - len(p.shared), key, millis(r.TTL), millis(r.Grace), !s.opts.NoTagIndex,
		writer, claim.Epoch.String(), claim.Seq, claim.Began, tombstonesOf(key, r.Tags), r.body(),
	}}
	return Call[Filled]{call, func(reply []string) (Filled, bool) {
		if len(reply) != 3 {
			return Filled{}, false
		}
		f := fields{rest: reply[1] + " " + reply[2]}
		return Filled{
			Status:   FillStatus(reply[0]),
			Position: coherence.Position{Partition: p.index, Epoch: claim.Epoch, Seq: f.number(10)},
			Version:  coherence.Version{Epoch: claim.Epoch, Write: f.number(10)},
		}, !f.bad
	}}
}

// LockStatus is what became of an attempt on a fill lock.
type LockStatus string

// The results of an attempt on a fill lock.
const (
	Held LockStatus = "held"
	Busy LockStatus = "busy"
	// Changed means that the entry or the epoch is not what was read. Read again.
	Changed LockStatus = "changed"
)

// Locked is the result of an attempt on a fill lock. Head is set if it is held,
// and Holder if it is busy.
type Locked struct {
	Status LockStatus
	Head   Head
	Holder Holder
}

// Lock tries to take the fill lock of a key that was read as seen. With force
// it takes the lock from its holder.
func (s *Store) Lock(key, holder string, seen *Reading, ttl time.Duration, force bool) Call[Locked] {
	p := s.partitionOf(key)
	call := Invocation{lockScript, append(p.keys(2), p.lock(key), p.entry(key)), []any{
		holder, seen.Head.Epoch.String(), seen.Seen(), tombstonesOf(key, nil), millis(ttl), force,
	}}
	return Call[Locked]{call, func(reply []string) (Locked, bool) {
		l := Locked{Status: LockStatus(reply[0])}
		if len(reply) > 1 && l.Status == Busy {
			l.Holder = parseHolder(reply[1])
		} else if len(reply) > 1 && l.Status == Held {
			l.Head = parseHead(p.index, reply[1])
		}
		return l, true
	}}
}

// LockHolders returns who holds the fill lock of each of a partition's keys.
func (s *Store) LockHolders(ctx context.Context, partition int, keys []string) ([]Holder, error) {
	m := mget{p: s.parts[partition]}
	for _, key := range keys {
		m.args = append(m.args, m.p.lock(key))
	}
	err := m.fetch(ctx, s)
	holders := make([]Holder, len(m.values))
	for i, lock := range m.values {
		holders[i] = parseHolder(lock)
	}
	return holders, err
}

// Hold extends a fill lock to ttl or, if that is zero, releases it. It has no
// result, since a lock that is lost or left behind costs only a load or a wait.
func (s *Store) Hold(key, holder string, ttl time.Duration) Invocation {
	return s.hold(key, holder, "", ttl)
}

// HoldBlocked is [Store.Hold] for a holder that waits for another's lock, and says so in its own.
func (s *Store) HoldBlocked(key, holder string, ttl time.Duration) Invocation {
	return s.hold(key, holder, blockedMark, ttl)
}

func (s *Store) hold(key, holder, mark string, ttl time.Duration) Invocation {
	p := s.partitionOf(key)
	return Invocation{holdScript, []string{p.head(), p.lock(key)}, []any{holder, mark, millis(ttl)}}
}

// blockedMark is a hexadecimal digit, so that older instances take a marked lock for an ordinary one.
const blockedMark = "b"

// Holder is who has a fill lock. It is zero for nobody.
type Holder struct {
	Name    string
	Blocked bool
}

func parseHolder(lock string) Holder {
	const nameBytes = 16
	name, _, _ := strings.Cut(lock, " ")
	if len(name) == nameBytes+len(blockedMark) {
		return Holder{name[:nameBytes], true}
	}
	return Holder{Name: name}
}

// Touch makes the entry of a reading stay fresh for at least ttl. Its result is
// false if the entry has changed or been invalidated since.
func (s *Store) Touch(key string, seen *Reading, ttl, grace time.Duration) Call[bool] {
	p, tags := s.partitionOf(key), seen.Entry.Tags
	call := Invocation{touchScript, p.entryKeys(key, tags), []any{
		seen.Head.Epoch.String(), seen.Head.Seq, seen.Seen(), tombstonesOf(key, tags), key, millis(ttl), millis(grace), !s.opts.NoTagIndex,
	}}
	return Call[bool]{call, func(reply []string) (bool, bool) { return reply[0] == "1", true }}
}

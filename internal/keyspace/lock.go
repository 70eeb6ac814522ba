package keyspace

import (
	"context"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
)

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

// Lock tries to take the fill lock of a key that was read in an epoch, and held the
// version seen. With force it takes the lock from its holder.
func (s *Space) Lock(key, holder string, epoch coherence.Epoch, seen coherence.Version, ttl time.Duration, force bool) Call[Locked] {
	p := s.PartitionOf(key)
	call := Invocation{lockScript, append(p.Keys(2), p.lock(key), p.Entry(key)), []any{
		holder, epoch.String(), WriteIn(epoch, seen), TombstonesOf(key, nil), Millis(ttl), force,
	}}
	return Call[Locked]{call, func(reply []string) (Locked, bool) {
		l := Locked{Status: LockStatus(reply[0])}
		if len(reply) > 1 && l.Status == Busy {
			l.Holder = parseHolder(reply[1])
		} else if len(reply) > 1 && l.Status == Held {
			l.Head = ParseHead(p.Index, reply[1])
		}
		return l, true
	}}
}

// LockHolders returns who holds the fill lock of each of a partition's keys.
func (s *Space) LockHolders(ctx context.Context, partition int, keys []string) ([]Holder, error) {
	m := MGet{Partition: s.Partitions[partition]}
	for _, key := range keys {
		m.Keys = append(m.Keys, m.Partition.lock(key))
	}
	err := m.Fetch(ctx, s)
	holders := make([]Holder, len(m.Values))
	for i, lock := range m.Values {
		holders[i] = parseHolder(lock)
	}
	return holders, err
}

// Hold extends a fill lock to ttl or, if that is zero, releases it. It has no
// result, since a lock that is lost or left behind costs only a load or a wait.
func (s *Space) Hold(key, holder string, ttl time.Duration) Invocation {
	return s.hold(key, holder, "", ttl)
}

// HoldBlocked is [Space.Hold] for a holder that waits for another's lock, and says so in its own.
func (s *Space) HoldBlocked(key, holder string, ttl time.Duration) Invocation {
	return s.hold(key, holder, blockedMark, ttl)
}

func (s *Space) hold(key, holder, mark string, ttl time.Duration) Invocation {
	p := s.PartitionOf(key)
	return Invocation{holdScript, []string{p.Head(), p.lock(key)}, []any{holder, mark, Millis(ttl)}}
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

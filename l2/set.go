package l2

import (
	"context"
	"encoding/hex"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
)

// Write replaces or removes an entry.
type Write struct {
	Key string
	// Record is stored. If it is nil, the key is only invalidated.
	Record *Record
	// Seen, if set, makes the write a compare-and-set. It changes nothing if the key has been
	// written since that reading, or if it or a tag of either entry has been invalidated.
	Seen *Reading
	privateWriter
}

// CommitStatus is what became of a write.
type CommitStatus string

// The results of a write. Only a compare-and-set has the last two.
const (
	Committed CommitStatus = "committed"
	// Conflict means that nothing was changed.
	Conflict CommitStatus = "conflict"
	// Unknown means that the entry has changed, perhaps by an earlier try of this very write.
	Unknown CommitStatus = "unknown"
)

// Commit is the result of a write.
type Commit struct {
	Status CommitStatus
	// Position is that of its entry in the log, if it was committed.
	Position coherence.Position
	// Version is that of the stored record, if one was stored.
	Version coherence.Version
	privateCommit
}

func parseCommit(p *keyspace.Partition, reply []string) (Commit, error) {
	c, err := keyspace.ParseCommit(p, reply)
	commit := Commit{Status: CommitStatus(c.Status)}
	if commit.Status == Committed {
		commit.Position, commit.Version = c.Position, c.Version
	}
	return private.With(commit, c), err
}

// Set invalidates a key and stores a record in its place. If Redis is full, or
// another Set of the key or an invalidation that covers the record comes during the call,
// it commits but stores nothing: see [Commit.Version].
func (s *Store) Set(ctx context.Context, w Write) (Commit, error) {
	by := private.Of(w)
	if by == nil {
		var err error
		if by, err = s.loneWriter(ctx, w); err != nil {
			return Commit{}, err
		}
	}
	return s.set(ctx, w, by)
}

// loneWriter checks a write that comes from no instance, and finds where it begins.
func (s *Store) loneWriter(ctx context.Context, w Write) (*keyspace.Writer, error) {
	err := s.check(func() error {
		if w.Record == nil {
			return limits.CheckKey(w.Key)
		}
		return w.Record.check(w.Key)
	})
	by, start := &keyspace.Writer{Payload: payloadOf(coherence.Change{Keys: []string{w.Key}})}, w.Seen
	if start != nil {
		by.Tags = start.Entry.Tags
	} else if err == nil {
		start, err = s.Get(ctx, w.Key)
	}
	if err != nil {
		return nil, err
	}
	by.Since, by.Known.Position = start.Head, start.Head
	return by, nil
}

func (s *Store) set(ctx context.Context, w Write, by *keyspace.Writer) (Commit, error) {
	space, since := s.space(), by.Since
	p, nonce := space.PartitionOf(w.Key), space.NewID()
	op, _ := hex.AppendDecode([]byte{'o'}, []byte(nonce))
	expected := int64(-1)
	if w.Seen != nil {
		expected = int64(w.Seen.write())
		if e := &w.Seen.Entry; by.Named && (since.Epoch != e.Version.Epoch || since.Seq < e.Seq) {
			since.Epoch, since.Seq = e.Version.Epoch, e.Seq
		}
	}
	r, body := w.Record, []byte{}
	if r == nil {
		r = &Record{}
	} else {
		body = r.body()
	}
	start := writeStart{latest: math.MaxInt64}
	for ask := by.Elapsed != nil; ; {
		var sent time.Duration
		if ask {
			sent = by.Elapsed()
		}
		reply, err := space.Run(ctx, setScript.Invoke(p.AppendKeyStamps(p.EntryKeys(w.Key, r.Tags), w.Key), space.EpochArgs(nonce, by.Known,
			space.MaxTombstones, space.LogHalf, by.Payload, keyspace.Tombstones(coherence.Change{Keys: []string{w.Key}}), op,
			since.Epoch.String(), since.Seq, keyspace.TombstonesOf(w.Key, slices.Concat(r.Tags, by.Tags)), expected,
			w.Key, keyspace.Millis(r.TTL), keyspace.Millis(r.Grace), !space.Options.NoTagIndex, body, ask,
		)...))
		if err != nil {
			return Commit{}, space.Probe(ctx, p.Head(), err)
		}
		if !ask || len(reply) != 4 || reply[0] != "raced" {
			return parseCommit(p, reply)
		}
		f := keyspace.Fields{Rest: strings.Join(reply[1:], " ")}
		seq, at, now := f.Number(10), int64(f.Number(10)), int64(f.Number(10))
		if f.Bad {
			return Commit{}, keyspace.Unexpected(reply)
		}
		if start.observe(now, sent, by.Elapsed()); at < start.earliest {
			since.Seq = seq
		}
		ask = at < start.latest && start.worthAnotherLook()
	}
}

// writeStart brackets the moment at which a write began, in microseconds on
// Redis's clock. Only the time between two of its readings is used.
type writeStart struct {
	earliest, latest int64
	looks            int
}

// observe takes a reading that Redis made between two times since the start.
func (s *writeStart) observe(reading int64, sent, answered time.Duration) {
	// The margin covers clocks that run at slightly different rates.
	s.earliest = max(s.earliest, reading-(answered+answered/100).Microseconds()-1)
	s.latest = min(s.latest, reading-sent.Microseconds())
	s.looks++
}

// worthAnotherLook is true while a quicker reply could narrow the bracket
// cheaply. A wide one is mostly distance, which no reply shortens.
func (s *writeStart) worthAnotherLook() bool {
	const maxLooks, nearMicros = 8, 5000
	return s.looks < 2 || (s.looks < maxLooks && s.latest-s.earliest < nearMicros)
}

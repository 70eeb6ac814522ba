package l2

import (
	"context"
	"encoding/hex"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
)

// Write replaces or removes an entry.
type Write struct {
	Key string
	// Payload is the log entry for the key's invalidation.
	Payload []byte
	// Record is stored, unless it is nil or the write conflicts.
	Record *Record
	// Since is a position from before the write began. The write conflicts with any
	// later invalidation of the key, of the record's tags or of Tags.
	Since coherence.Position
	Tags  []string
	// Elapsed, if set, returns the time since the write began. Since may then lag:
	// an invalidation that is provably older than the write is no conflict.
	Elapsed func() time.Duration
	// Seen, if set, makes a conflict, or a change from what was seen, change nothing.
	Seen *Reading
	// Named is set if the caller gave the seen entry's version, which shows that
	// the entry is from before the write began.
	Named bool
}

// Set commits a write.
func (s *Store) Set(ctx context.Context, known Known, w Write) (Commit, error) {
	p, nonce := s.partitionOf(w.Key), s.NewID()
	op, _ := hex.AppendDecode([]byte{'o'}, []byte(nonce))
	expected := int64(-1)
	if w.Seen != nil {
		expected = int64(w.Seen.Seen())
		if e := &w.Seen.Entry; w.Named && (w.Since.Epoch != e.Version.Epoch || w.Since.Seq < e.Seq) {
			w.Since.Epoch, w.Since.Seq = e.Version.Epoch, e.Seq
		}
	}
	r, body := w.Record, []byte{}
	if r == nil {
		r = &Record{}
	} else {
		body = r.body()
	}
	start := writeStart{latest: math.MaxInt64}
	for ask := w.Elapsed != nil; ; {
		var sent time.Duration
		if ask {
			sent = w.Elapsed()
		}
		reply, err := s.run(ctx, Invocation{setScript, p.appendKeyStamps(p.entryKeys(w.Key, r.Tags), w.Key), s.epochArgs(nonce, known,
			s.maxTombstones, s.logHalf, w.Payload, tombstones(coherence.Change{Keys: []string{w.Key}}), op,
			w.Since.Epoch.String(), w.Since.Seq, tombstonesOf(w.Key, slices.Concat(r.Tags, w.Tags)), expected,
			w.Key, millis(r.TTL), millis(r.Grace), !s.opts.NoTagIndex, body, ask,
		)})
		if err != nil {
			return Commit{}, s.probe(ctx, p.head(), err)
		}
		if !ask || len(reply) != 4 || reply[0] != "raced" {
			return parseCommit(p, reply)
		}
		f := fields{rest: strings.Join(reply[1:], " ")}
		seq, at, now := f.number(10), int64(f.number(10)), int64(f.number(10))
		if f.bad {
			return Commit{}, unexpected(reply)
		}
		if start.observe(now, sent, w.Elapsed()); at < start.earliest {
			w.Since.Seq = seq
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

// Room fails with [ErrNoRoom] if a partition's server would refuse a value of that size.
func (s *Store) Room(ctx context.Context, partition, size int) error {
	p := s.parts[partition]
	write := redis.NewStatusCmd(ctx, p.route("set", []string{p.scratch()}, make([]byte, size), "px", 1)...)
	return s.explain("try a write", send(ctx, s.rdb, write).Err())
}

package l2

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
)

// Logged is an entry of a partition's log.
type Logged struct {
	coherence.Position
	// At is when it was committed, on Redis's clock.
	At time.Time
	// Payload is JSON, with the fields of a [coherence.Change] among others.
	Payload []byte
}

// Log returns a partition's invalidations and Sets with sequences from first to last.
// Those that were trimmed or evicted are simply absent. Fills and touches are not logged.
func (s *Store) Log(ctx context.Context, partition int, first, last uint64) ([]Logged, error) {
	from, to := strconv.FormatUint(first, 10)+"-1", strconv.FormatUint(last, 10)+"-1"
	p, err := s.partition(partition)
	if err != nil {
		return nil, err
	}
	rows, err := keyspace.Process(ctx, s.space().Client, redis.NewXMessageSliceCmd(ctx, p.Route("xrange", []string{p.Log()}, from, to)...)).Result()
	if err != nil {
		return nil, fmt.Errorf("read log: %w", err)
	}
	entries := make([]Logged, 0, len(rows))
	for _, row := range rows {
		seq, _, _ := strings.Cut(row.ID, "-")
		epoch, _ := row.Values["e"].(string)
		at, _ := row.Values["t"].(string)
		payload, _ := row.Values["c"].(string)
		f := keyspace.Fields{Rest: epoch + " " + seq + " " + at}
		pos := coherence.Position{Partition: partition, Epoch: coherence.Epoch(f.Number(16)), Seq: f.Number(10)}
		if when := time.UnixMilli(int64(f.Number(10))); !f.Bad && !strings.Contains(epoch+at, " ") {
			entries = append(entries, Logged{pos, when, []byte(payload)})
		}
	}
	return entries, nil
}

// payloadOf is the log entry for a change that comes from no instance, in the form of theirs.
func payloadOf(c coherence.Change) []byte {
	payload, _ := json.Marshal(struct { // Strings and booleans cannot fail.
		V int `json:"v"`
		coherence.Change
	}{1, c})
	return payload
}

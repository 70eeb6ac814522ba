package keyspace

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
)

// proofTTL clears away the proofs of sources that nobody follows any more.
const proofTTL = time.Minute

// Proof says that the invalidations of all that a source committed before a time are
// committed here. The time is on partition 0's clock in that epoch, in Unix microseconds.
type Proof struct {
	Epoch coherence.Epoch
	Time  int64
	// Others is the XOR of the other partitions' epochs. On a Cluster, a reader may be in
	// another history there, which lacks the invalidations.
	Others coherence.Epoch
}

func (s *Space) proofKey(source string) string {
	return s.Partitions[0].prefix + "source:" + s.Partitions[0].escape(source)
}

// WriteProof replaces a source's proof.
func (s *Space) WriteProof(ctx context.Context, source string, p Proof) error {
	words := s.Partitions[0].Route("set", []string{s.proofKey(source)}, fmt.Sprint(p.Epoch.String(), " ", p.Time, " ", p.Others.String()), "px", Millis(proofTTL))
	if err := Process(ctx, s.Client, redis.NewStatusCmd(ctx, words...)).Err(); err != nil {
		return fmt.Errorf("write proof: %w", err)
	}
	return nil
}

// ReadProof returns a source's proof, which is zero if there is none.
func (s *Space) ReadProof(ctx context.Context, source string) (Proof, error) {
	raw, err := Process(ctx, s.Client, redis.NewStringCmd(ctx, s.Partitions[0].Route("get", []string{s.proofKey(source)})...)).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return Proof{}, fmt.Errorf("read proof: %w", err)
	}
	f := Fields{Rest: raw}
	if p := (Proof{coherence.Epoch(f.Number(16)), int64(f.Number(10)), coherence.Epoch(f.Number(16))}); !f.Bad {
		return p, nil
	}
	return Proof{}, nil
}

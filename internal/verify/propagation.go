package verify

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/poll"
)

const (
	maxSamples = 1 << 16
	probePoll  = 20 * time.Microsecond
)

// Propagation is the time from the call of an invalidation until another
// instance, which held the key in L1, begins a read that returns the new value.
type Propagation struct {
	Samples int           `json:"samples"`
	P50     time.Duration `json:"p50_ns"`
	P90     time.Duration `json:"p90_ns"`
	P99     time.Duration `json:"p99_ns"`
	Max     time.Duration `json:"max_ns"`
}

// measure probes pairs of members through the reserved keys until ctx ends.
func measure(ctx context.Context, members []*Member, rng *rand.Rand) Propagation {
	var p Propagation
	var samples []time.Duration
	// At this pace a key's history never fills with promises that are not yet due.
	pause := max(10*time.Millisecond, members[0].source.spec.MaxStaleness/(Reserved*keptWrites))
	for n := 0; poll.Sleep(ctx, pause); n++ {
		from := rng.IntN(len(members))
		to := (from + 1 + rng.IntN(len(members)-1)) % len(members)
		d, ok := probe(ctx, members[from], members[to], n%Reserved)
		if !ok {
			continue
		}
		p.Samples, p.Max = p.Samples+1, max(p.Max, d)
		if len(samples) < maxSamples {
			samples = append(samples, d)
		} else if i := rng.IntN(p.Samples); i < maxSamples {
			samples[i] = d
		}
	}
	if slices.Sort(samples); len(samples) > 0 {
		at := func(percent int) time.Duration { return samples[(len(samples)*percent+99)/100-1] }
		p.P50, p.P90, p.P99 = at(50), at(90), at(99)
	}
	return p
}

func probe(ctx context.Context, from, to *Member, key int) (time.Duration, bool) {
	if a, err := to.Read(ctx, key); err != nil || a.From != knell.FromL1 || !a.Latest {
		return 0, false
	}
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), callLimit)
	defer cancel()
	called := time.Now()
	if from.Write(limited, OpInvalidate, key) != nil {
		return 0, false
	}
	for {
		d := time.Since(called)
		a, err := to.Read(ctx, key)
		if err != nil || a.Latest {
			return d, err == nil
		}
		// The longer it has taken, the less a fine poll adds.
		if !poll.Sleep(ctx, max(probePoll, d/20)) {
			return 0, false
		}
	}
}

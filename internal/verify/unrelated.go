package verify

import (
	"context"
	"math"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/knell/knell/internal/poll"
)

const (
	maxUnrelated      = 1e6
	maxUnrelatedBatch = 1000

	// A tag is written to every partition and a key to one, so most calls name keys.
	tagsOneIn = 8

	// backlog bounds the calls in flight, as the time in which that many are made.
	// A call should take a few round trips, so only a queue that grows reaches it.
	backlog     = 2 * time.Second
	maxInFlight = 1 << 14
)

// invalidateUnrelated invalidates names that no entry has, until ctx ends. It keeps
// its pace however long the calls take.
func (m *Member) invalidateUnrelated(ctx context.Context, rate float64, batch int) {
	var calls sync.WaitGroup
	defer calls.Wait()
	s, wait := m.source, backlog
	if s.spec.Strict {
		wait += s.spec.MaxStaleness // A call may rightly wait out a lease.
	}
	interval := float64(batch) / rate
	inFlight := make(chan struct{}, int(min(math.Ceil(wait.Seconds()/interval)+1, maxInFlight)))
	behind := func(since instant) {
		if m.calmSince(since) {
			s.counts[countUnrelatedBehind].Add(int64(batch))
		}
	}
	for n, next := 0, time.Now(); poll.Sleep(ctx, time.Until(next)); n++ {
		// Only a little lost time is made up for.
		if floor := time.Now().Add(-recovery / 10); next.Before(floor) {
			next = floor
		}
		next = next.Add(time.Duration(interval * float64(time.Second)))
		began := s.clock.earliest()
		select {
		case inFlight <- struct{}{}:
		default:
			behind(began)
			continue
		}
		calls.Go(func() {
			defer func() { <-inFlight }()
			if m.invalidateNew(ctx, n%tagsOneIn == 0, batch) == nil {
				s.counts[countUnrelated].Add(int64(batch))
			} else {
				behind(began)
			}
		})
	}
}

func (m *Member) invalidateNew(ctx context.Context, tags bool, count int) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callLimit)
	defer cancel()
	names := make([]string, count)
	for i := range names {
		names[i] = "other:" + strconv.FormatUint(rand.Uint64(), 36)
	}
	if tags {
		return m.client.InvalidateTags(ctx, names...)
	}
	return m.client.InvalidateKeys(ctx, names...)
}

package verify

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/poll"
)

// Nobody invalidates the quiet keys or their tag. A few are read all the time.
// The slow ones are each loaded once, since a key that is cached shows no more.
const (
	quietKeys = 8
	quietTag  = "quiet"
	// quietRate is the reads a second, for each member.
	quietRate = 20

	slowEvery = 500 * time.Millisecond
	// maxSlowLoad stays below the default LoadTimeout.
	maxSlowLoad = 25 * time.Second
	slowTTL     = time.Minute
	peekEvery   = recovery / 10
)

// quietCache is what a member needs of a cache of quiet keys.
type quietCache interface {
	GetItem(ctx context.Context, key int64) (knell.Item[int64], error)
	GetWith(ctx context.Context, key int64, load func(context.Context, int64) (int64, error)) (int64, error)
	Peek(ctx context.Context, key int64) (knell.Item[int64], error)
}

func (m *Member) makeQuietCaches(c *knell.Client) (err error) {
	f := m.source.followed
	if m.quiet, err = knell.New(c, "quiet", knell.Options[int64, int64]{Load: loadQuiet, TTL: longTTL, Follow: f.Name, MaxLag: f.MaxLag}); err != nil {
		return err
	}
	// Other guards decide whether a load is kept in L1 alone.
	for i, name := range []string{"slow", "slow-local"} {
		if m.slow[i], err = knell.New(c, name, knell.Options[int64, int64]{TTL: slowTTL, LocalOnly: i == 1}); err != nil {
			return err
		}
	}
	return nil
}

func loadQuiet(ctx context.Context, key int64) (int64, error) {
	knell.Tag(ctx, quietTag)
	return key, nil
}

// every starts a step at each interval until ctx ends, and waits for them. It does
// not wait in between, or a cache that holds its callers would be asked less.
func every(ctx context.Context, interval time.Duration, step func(n int)) {
	var steps sync.WaitGroup
	defer steps.Wait()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for n := 0; ; n++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			steps.Go(func() { step(n) })
		}
	}
}

// readQuiet reads a quiet key, which L1 must answer if it is warm. A read has missed
// too if it is held for twice as long as it may wait for a lease, and for a second.
func (m *Member) readQuiet(ctx context.Context, key int) {
	var t tally
	defer m.source.add(&t)
	limited, cancel := context.WithTimeout(ctx, max(m.source.spec.MaxStaleness/2, recovery))
	defer cancel()
	previous, began := m.quietRead[key].Load(), m.source.clock.earliest()
	item, err := m.quiet.GetItem(limited, int64(key))
	switch {
	case ctx.Err() != nil:
		return
	case err == nil:
		raise(&m.quietRead[key], began)
	case !errors.Is(err, context.DeadlineExceeded):
		m.failed(ctx, err, &t)
		return
	}
	if previous == 0 || !m.calmSince(previous) {
		t[countQuietExcused]++
		return
	}
	t[countQuietReads]++
	if err != nil || item.Tier != knell.FromL1 {
		t[countQuietMisses]++
	}
}

// sweepQuiet returns how many quiet keys did not come from L1.
func (m *Member) sweepQuiet(ctx context.Context) (misses int, err error) {
	for key := range int64(quietKeys) {
		item, err := m.quiet.GetItem(ctx, key)
		if err != nil {
			return misses, err
		}
		if item.Tier != knell.FromL1 {
			misses++
		}
	}
	return misses, nil
}

// loadSlowly loads a new key, which must then be cached. A stall hides an entry
// but does not lose it, so it only puts the verdict off.
func (m *Member) loadSlowly(ctx context.Context, c quietCache, takes time.Duration) {
	var t tally
	defer m.source.add(&t)
	key, began := rand.Int64(), m.source.clock.earliest()
	_, err := c.GetWith(ctx, key, func(ctx context.Context, key int64) (int64, error) {
		if !poll.Sleep(ctx, takes) {
			return 0, ctx.Err()
		}
		return loadQuiet(ctx, key)
	})
	if err != nil {
		m.failed(ctx, err, &t)
		return
	}
	ctx, cancel := context.WithTimeout(ctx, slowTTL/2)
	defer cancel()
	for loaded := m.source.clock.earliest(); ; poll.Sleep(ctx, peekEvery) {
		asked := m.source.clock.earliest()
		_, err := c.Peek(ctx, key)
		switch toMiss, toLose := m.reasons(); {
		case ctx.Err() != nil || began <= toLose:
			return
		case err == nil:
			t[countSlowLoads]++
			return
		case asked-int64(recovery) > max(loaded, toMiss):
			t[countSlowLoads]++
			t[countSlowLost]++
			return
		}
	}
}

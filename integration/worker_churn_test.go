//go:build unix

package integration

import (
	"context"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/knell/knell"
)

// churnTTL is the life of an entry that no step invalidates.
const churnTTL = 10 * time.Second

func ownTag(key uint64) string { return "own:" + strconv.FormatUint(key, 36) }

// makeChurnCache gives each entry a tag of its own, and one that outlives them all.
func (in *instance) makeChurnCache() (err error) {
	if in.churn != nil {
		return nil
	}
	in.churn, err = knell.New(in.client, "churn", knell.Options[uint64, string]{
		TTL: churnTTL,
		Load: func(ctx context.Context, key uint64) (string, error) {
			knell.Tag(ctx, ownTag(key), "lasting")
			if key%10 == 0 {
				return "", knell.ErrNotFound
			}
			return strings.Repeat("v", 200), nil
		},
	})
	return err
}

// churnAt finds what is kept for each key or tag ever seen, which the checker's
// fixed set of keys cannot. The soak counts its loads, so errors go unreported.
func (in *instance) churnAt(ctx context.Context, rate float64) {
	ticker := time.NewTicker(time.Duration(float64(time.Second) / rate))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		key := rand.Uint64()
		_, _ = in.churn.Get(ctx, key)
		switch rand.N(4) {
		case 0:
			_ = in.churn.Invalidate(ctx, key)
		case 1:
			_ = in.client.InvalidateTags(ctx, ownTag(key))
		case 2:
			_ = in.churn.Set(ctx, key, "set", knell.WithTags(ownTag(key+1)))
		}
	}
}

// InvalidateNew invalidates a thousand keys that never existed.
func (w *Worker) InvalidateNew(c Call, _ *None) error {
	ctx, cancel := patience()
	defer cancel()
	keys := make([]string, 1000)
	for i := range keys {
		keys[i] = "churn:" + strconv.FormatUint(rand.Uint64(), 36)
	}
	return w.instances[c.Instance].client.InvalidateKeys(ctx, keys...)
}

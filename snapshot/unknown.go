package snapshot

import (
	"context"
	"strconv"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/negcache"
)

// unknownKey names the generation too, so that a new one inherits no answer,
// running load or cooldown.
type unknownKey struct {
	generation uint64
	key        string
}

func (k unknownKey) String() string { return strconv.FormatUint(k.generation, 10) + "/" + k.key }

// lookUp answers for a key that g's view lacks, and adds the record if there is one.
func (s *Snapshot[V]) lookUp(ctx context.Context, g *generation[V], key string) (V, error) {
	return s.unknown.GetWith(ctx, unknownKey{g.id, key}, func(ctx context.Context, _ unknownKey) (none V, err error) {
		knell.Tag(ctx, s.opts.Tag)
		got, err := s.fetchOne(ctx, key)
		if err != nil {
			return none, err
		}
		if r := got.newest(); r != nil {
			until := time.Now().Add(s.opts.TTL)
			g.update(func(v *view[V]) *view[V] { return v.with(r, until, s.opts.MaxUnknown) })
			return r.value, nil
		}
		if err = got.err(); err == nil {
			return none, knell.ErrNotFound
		}
		// The source that failed may have the key, so this is no absence. The
		// cooldown keeps a hot key from asking the others on every read.
		if _, ok := negcache.ClassOf(err); !ok {
			err = negcache.Classify(negcache.Transient, err)
		}
		return none, err
	})
}

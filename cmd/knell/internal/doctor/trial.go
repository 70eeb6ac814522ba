package doctor

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/l2"
)

// optionalCalls holds the failures of what knell can do without.
type optionalCalls struct{ Scan, Members, Wait, Room error }

// tryCalls makes an instance's calls on a few keys of its own, which the namespace's
// ACL pattern covers, and removes them. It fails if a call that knell needs does.
func tryCalls(ctx context.Context, rdb redis.UniversalClient, namespace string) (r optionalCalls, err error) {
	const key, tag, cache = "trial:/users/{id}", "{tag}", "trial"
	space := keyspace.New(rdb, keyspace.Options{
		Namespace: fmt.Sprintf("%s:trial-%08x", namespace, rand.Uint32()),
		Settings:  coherence.Settings{Partitions: 1, MaxStaleness: time.Second, Strict: true},
	})
	if _, err := space.Examine(ctx, 0); err != nil {
		return r, err
	}
	defer func() {
		p := space.Partitions[0]
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		pipe := rdb.Pipeline()
		for _, name := range p.EntryKeys(key, []string{tag}) {
			keyspace.Process(ctx, pipe, redis.NewIntCmd(ctx, p.Route("del", []string{name})...))
		}
		if _, failed := pipe.Exec(ctx); failed != nil && err == nil {
			err = fmt.Errorf("remove the keys %s*: %w", strings.TrimSuffix(p.Head(), "head"), failed)
		}
	}()

	renewed, err := space.Renew(ctx, keyspace.Renewal{Instance: space.NewID()})
	if err != nil {
		return r, err
	}
	store, head := redisio.NewStore(space), renewed.Head
	writer, record := space.NewID(), &l2.Record{Tags: []string{tag}, TTL: time.Minute}
	_, lockErr := space.Lock(key, writer, head.Epoch, coherence.Version{}, time.Second, false).Do(ctx, space)
	_, fillErr := private.Of(store).Fill(key, writer, head.Claim(), record).Do(ctx, space)
	_, _, r.Scan = space.Scan(ctx, 0, "*", 0, 1)
	_, r.Members = space.Members(ctx, 0, tag, 0, 1, 0)
	_, setErr := store.Set(ctx, l2.Write{Key: key, Record: record}) // It reads first.
	commitErr := store.Invalidate(ctx, coherence.Change{Keys: []string{key}, Tags: []string{tag}, Caches: []string{cache}})
	_, logErr := store.Log(ctx, 0, 1, 2)
	_, r.Wait = space.Replicated(ctx, 0, 0, time.Millisecond)
	// With memory full, only invalidations must work.
	for _, err := range []error{commitErr, logErr, setErr, lockErr, fillErr} {
		if errors.Is(err, l2.ErrNoRoom) {
			r.Room = err
		} else if err != nil {
			return r, err
		}
	}
	return r, commitErr
}

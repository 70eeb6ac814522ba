package main

import (
	"context"
	"errors"
	"strconv"
	"sync"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/redis/rueidis/rueidisaside"
	"golang.org/x/sync/singleflight"
)

// itemKeys spares the peers the making of a key on each read.
var itemKeys = sync.OnceValue(func() []string {
	keys := make([]string, headlineRows)
	for id := range keys {
		keys[id] = "item:" + strconv.Itoa(id)
	}
	return keys
})

// filler does a peer's misses, once at a time for each key.
type filler struct {
	*site
	keys  []string
	loads singleflight.Group
}

func newFiller(s *site) *filler { return &filler{site: s, keys: itemKeys()} }

func (f *filler) fill(ctx context.Context, id int32, set func(item string) error) (string, error) {
	item, err, _ := f.loads.Do(f.keys[id], func() (any, error) {
		item, err := f.load(ctx, id)
		if err == nil {
			err = set(item)
		}
		return item, err
	})
	return item.(string), err
}

// aside is GET, then SELECT and SET on a miss, and DEL after a write. Pipelining
// by itself, go-redis is faster here than without, and than rueidis.
type aside struct {
	*filler
	rdb       *redis.Client
	pipelined *redis.AutoPipeliner
}

func newAside(s *site) appCache {
	rdb := redis.NewClient(&redis.Options{Addr: s.redisAddr})
	s.l.later(rdb.Close)
	return aside{newFiller(s), rdb, get(rdb.AutoPipeline())}
}

func (a aside) read(ctx context.Context, id int32) (string, error) {
	item, err := a.pipelined.Get(ctx, a.keys[id]).Result()
	if !errors.Is(err, redis.Nil) {
		return item, err
	}
	return a.fill(ctx, id, func(item string) error { return a.pipelined.Set(ctx, a.keys[id], item, itemTTL).Err() })
}

func (a aside) written(ctx context.Context, id int32) error {
	return a.pipelined.Del(ctx, a.keys[id]).Err()
}

func (a aside) warm(ctx context.Context, ids []int32, inRedis bool) error {
	if inRedis {
		return nil
	}
	items, err := a.loadMany(ctx, ids)
	sets := a.rdb.Pipeline()
	for id, item := range items {
		sets.Set(ctx, a.keys[id], item, itemTTL)
	}
	_, failed := sets.Exec(ctx)
	return errors.Join(err, failed)
}

// tracking is aside with replies kept in memory, until Redis says that they have changed.
type tracking struct {
	*filler
	client rueidis.Client
}

// rueidisOptions ask for one connection, which makes the longest pipelines. Its memory holds every row.
func rueidisOptions(s *site) rueidis.ClientOption {
	return rueidis.ClientOption{InitAddress: []string{s.redisAddr}, ForceSingleClient: true, PipelineMultiplex: -1}
}

func newTracking(s *site) appCache {
	client := get(rueidis.NewClient(rueidisOptions(s)))
	s.l.later(func() error { client.Close(); return nil })
	return tracking{newFiller(s), client}
}

func (t tracking) get(id int32) rueidis.Cacheable { return t.client.B().Get().Key(t.keys[id]).Cache() }

func (t tracking) set(id int32, item string) rueidis.Completed {
	return t.client.B().Set().Key(t.keys[id]).Value(item).Ex(itemTTL).Build()
}

func (t tracking) read(ctx context.Context, id int32) (string, error) {
	item, err := t.client.DoCache(ctx, t.get(id), itemTTL).ToString()
	if !rueidis.IsRedisNil(err) {
		return item, err
	}
	return t.fill(ctx, id, func(item string) error { return t.client.Do(ctx, t.set(id, item)).Error() })
}

func (t tracking) written(ctx context.Context, id int32) error {
	return t.client.Do(ctx, t.client.B().Del().Key(t.keys[id]).Build()).Error()
}

func (t tracking) warm(ctx context.Context, ids []int32, inRedis bool) (err error) {
	var replies []rueidis.RedisResult
	if !inRedis {
		var items map[int32]string
		items, err = t.loadMany(ctx, ids)
		var sets rueidis.Commands
		for id, item := range items {
			sets = append(sets, t.set(id, item))
		}
		replies = t.client.DoMulti(ctx, sets...)
	}
	gets := make([]rueidis.CacheableTTL, len(ids))
	for i, id := range ids {
		gets[i] = rueidis.CT(t.get(id), itemTTL)
	}
	for _, reply := range append(replies, t.client.DoMultiCache(ctx, gets...)...) {
		err = errors.Join(err, reply.Error())
	}
	return err
}

// locking is tracking with a lock in Redis around each load. It makes fewer
// queries and fewer reads, and runs only if it is asked for.
type locking struct {
	tracking
	aside rueidisaside.CacheAsideClient
}

func newLocking(s *site) appCache {
	client := get(rueidisaside.NewClient(rueidisaside.ClientOption{ClientOption: rueidisOptions(s)}))
	s.l.later(func() error { client.Close(); return nil })
	return locking{tracking{newFiller(s), client.Client()}, client}
}

func (l locking) read(ctx context.Context, id int32) (string, error) {
	return l.aside.Get(ctx, itemTTL, l.keys[id], func(ctx context.Context, _ string) (string, error) { return l.load(ctx, id) })
}

package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
	"github.com/knell/knell/internal/embedded"
)

const (
	selectRow = "SELECT version, body FROM items WHERE id = $1"
	itemTTL   = time.Hour
)

// appCache is how one instance of the application reads an item.
type appCache interface {
	read(ctx context.Context, id int32) (string, error)
	// written is what a writer does after its commit.
	written(ctx context.Context, id int32) error
	// warm is read in bulk, before the run. inRedis says that another instance has loaded them.
	warm(ctx context.Context, ids []int32, inRedis bool) error
}

// strategy is a contender of the headline.
type strategy struct {
	name, title string
	ours        bool
	open        func(*site) appCache
}

var strategies = []strategy{
	{"none", "no cache", false, func(s *site) appCache { return uncached{s} }},
	{"aside", "Redis cache-aside", false, newAside},
	{"rueidis", "rueidis client-side caching", false, newTracking},
	{"rueidis-lock", "rueidisaside", false, newLocking},
	{"knell-invalidate", "knell with Invalidate", true, func(s *site) appCache { return newKnellCache(s, false) }},
	{"knell-follow", "knell following the log", true, func(s *site) appCache { return newKnellCache(s, true) }},
}

// site is one instance's way to the servers.
type site struct {
	l                                *lab
	databaseURL, redisAddr, natsAddr string
	// pool prepares its statements, as pgx does by default.
	pool *pgxpool.Pool
}

func newSite(l *lab, connections int32, databaseAddr, redisAddr, natsAddr string) *site {
	s := &site{l: l, databaseURL: embedded.PostgresURL(databaseAddr, "postgres"), redisAddr: redisAddr, natsAddr: natsAddr}
	cfg := get(pgxpool.ParseConfig(s.databaseURL))
	cfg.MinConns, cfg.MaxConns = connections, connections
	// A ping after a second's rest would count as a query.
	cfg.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	s.pool = get(pgxpool.NewWithConfig(l.ctx, cfg))
	l.later(func() error { s.pool.Close(); return nil })
	return s
}

// An item is a string, so that a cache of bytes has nothing to decode on a hit.
func makeItem(id, version int32, body []byte) string {
	var header [8]byte
	binary.BigEndian.PutUint32(header[:], uint32(id))
	binary.BigEndian.PutUint32(header[4:], uint32(version))
	return string(header[:]) + string(body)
}

func versionOf(item string, id int32) (int, error) {
	if len(item) != 8+len(value) || binary.BigEndian.Uint32([]byte(item[:4])) != uint32(id) {
		return 0, fmt.Errorf("a read of row %d returned %.20q", id, item)
	}
	return int(binary.BigEndian.Uint32([]byte(item[4:8]))), nil
}

func (s *site) load(ctx context.Context, id int32) (string, error) {
	var version int32
	var body []byte
	err := s.pool.QueryRow(ctx, selectRow, id).Scan(&version, &body)
	return makeItem(id, version, body), err
}

func (s *site) loadMany(ctx context.Context, ids []int32) (map[int32]string, error) {
	var id, version int32
	var body []byte
	items := make(map[int32]string, len(ids))
	// ForEachRow returns the error.
	rows, _ := s.pool.Query(ctx, "SELECT id, version, body FROM items WHERE id = ANY ($1)", ids)
	_, err := pgx.ForEachRow(rows, []any{&id, &version, &body}, func() error {
		items[id] = makeItem(id, version, body)
		return nil
	})
	return items, err
}

type uncached struct{ *site }

func (u uncached) read(ctx context.Context, id int32) (string, error) { return u.load(ctx, id) }
func (uncached) written(context.Context, int32) error                 { return nil }
func (uncached) warm(context.Context, []int32, bool) error            { return nil }

type knellCache struct {
	*knell.Cache[int32, string]
	followed bool
}

// newKnellCache starts a follower on every instance if followed, as the manual
// does, so the database decodes its log for a standby too.
func newKnellCache(s *site, followed bool) knellCache {
	l := s.l
	rdb, nc := redis.NewClient(&redis.Options{Addr: s.redisAddr}), get(nats.Connect(s.natsAddr))
	l.later(func() error { nc.Close(); return rdb.Close() })
	client := get(knell.Open(l.ctx, knell.Config{Namespace: "headline", Redis: rdb, NATS: nc}))
	l.later(client.Close)
	opts := knell.Options[int32, string]{TTL: itemTTL, MaxEntries: 2 * headlineRows, Codec: codec.Raw[string](), Load: s.load, LoadMany: s.loadMany}
	if followed {
		opts.Follow, opts.MaxLag = source, staleAfter
		l.follow(client, s.databaseURL, "item")
		check(client.SyncSource(l.ctx, source))
	}
	return knellCache{get(knell.New(client, "item", opts)), followed}
}

func (k knellCache) read(ctx context.Context, id int32) (string, error) { return k.Get(ctx, id) }

func (k knellCache) written(ctx context.Context, id int32) error {
	if k.followed {
		return nil
	}
	return k.Invalidate(ctx, id)
}

func (k knellCache) warm(ctx context.Context, ids []int32, _ bool) error {
	_, err := k.GetMany(ctx, ids...)
	return err
}

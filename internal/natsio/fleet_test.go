package natsio_test

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

// fleet is a namespace whose source gives every key the same rising version.
type fleet struct {
	t       *testing.T
	ctx     context.Context
	redis   *testenv.RedisServer
	version atomic.Int64
	// maxStaleness is for members that name none.
	maxStaleness time.Duration
}

type member struct {
	*knell.Client
	f     *fleet
	cache *knell.Cache[string, int64]
}

func newFleet(t *testing.T) *fleet {
	t.Parallel()
	return &fleet{t: t, ctx: t.Context(), redis: testenv.Redis(t)}
}

func (f *fleet) tryOpen(cfg knell.Config) (*member, error) {
	if cfg.Namespace = string(shop); cfg.Redis == redis.UniversalClient(nil) {
		cfg.Redis, cfg.Timeout = f.redis.Client(f.t), 10*time.Second
	}
	cfg.MaxStaleness = cmp.Or(cfg.MaxStaleness, f.maxStaleness)
	client, err := knell.Open(f.ctx, cfg)
	if err != nil {
		return nil, err
	}
	f.t.Cleanup(func() { _ = client.Close() }) // A test may end in an outage.
	cache, err := knell.New(client, "c", knell.Options[string, int64]{
		TTL: time.Hour, Load: func(context.Context, string) (int64, error) { return f.version.Load(), nil },
	})
	return &member{client, f, cache}, err
}

func (f *fleet) open(nc *nats.Conn) *member {
	f.t.Helper()
	return f.openWith(knell.Config{NATS: nc})
}

func (f *fleet) openWith(cfg knell.Config) *member {
	f.t.Helper()
	m, err := f.tryOpen(cfg)
	must(f.t, err)
	return m
}

func (m *member) get(id string) int64 {
	m.f.t.Helper()
	v, err := m.cache.Get(m.f.ctx, id)
	must(m.f.t, err)
	return v
}

// warm caches keys in both tiers, and then makes them out of date.
func (m *member) warm(ids ...string) {
	m.f.t.Helper()
	for _, id := range ids {
		testenv.Eventually(m.f.t, "an entry in Redis", func() bool {
			must(m.f.t, m.cache.Set(m.f.ctx, id, m.f.version.Load()))
			return m.f.redis.Client(m.f.t).Exists(m.f.ctx, "knell:{shop:0}:e:c:"+id).Val() == 1
		})
	}
	m.f.version.Add(1)
}

// wantFresh says for each key whether it must have been invalidated, or must not.
func (m *member) wantFresh(want map[string]bool) {
	m.f.t.Helper()
	must(m.f.t, m.Sync(m.f.ctx))
	for id, fresh := range want {
		if got := m.get(id) == m.f.version.Load(); got != fresh {
			m.f.t.Errorf("%+.20q is fresh: %t, want %t; stats: %+v", id, got, fresh, m.Stats())
		}
	}
}

// store publishes a message and waits for the stream to have it.
func (f *fleet) store(nc *nats.Conn, data string, header nats.Header) {
	f.t.Helper()
	_, err := jetStream(f.t, nc).PublishMsg(testenv.Context(f.t), &nats.Msg{Subject: shop.Requests(), Data: []byte(data), Header: header})
	must(f.t, err)
}

// ownStream makes the stream as an operator would, and returns it.
func (f *fleet) ownStream(nc *nats.Conn, cfg jetstream.StreamConfig) jetstream.Stream {
	f.t.Helper()
	cfg.Name, cfg.Subjects = "OWN", []string{shop.Requests(), shop.Events()}
	stream, err := jetStream(f.t, nc).CreateStream(f.ctx, cfg)
	must(f.t, err)
	return stream
}

var republish = &jetstream.RePublish{Source: shop.Stored(), Destination: shop.Feed()}

// longKeys returns keys that nobody caches, of about that many bytes in all, and then those given.
func longKeys(bytes int, last ...string) (keys []string) {
	for i := range bytes / 1000 {
		keys = append(keys, fmt.Sprintf("c:%04d%s", i, strings.Repeat("x", 994)))
	}
	return append(keys, last...)
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want an error with %q", err, words)
	}
}

package compat

import (
	"context"
	"errors"
	"io"
	"net/http/httptest"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/codec"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/services"
)

type product struct {
	Name  string `json:"name"`
	Cents int
	Sizes []string
}

// records returns a fixture's lines, each a list of Go string literals.
func records(t *testing.T, name string) (all [][]string) {
	t.Helper()
	text, err := os.ReadFile("testdata/format1/" + name)
	must(t, err)
	for line := range strings.Lines(string(text)) {
		var record []string
		for line = strings.TrimSpace(line); line != "" && line[0] != '#'; {
			literal, err := strconv.QuotedPrefix(line)
			must(t, err)
			field, _ := strconv.Unquote(literal)
			record, line = append(record, field), strings.TrimSpace(line[len(literal):])
		}
		if record != nil {
			all = append(all, record)
		}
	}
	return all
}

// replay runs a fixture's commands.
func replay(ctx context.Context, t *testing.T, rdb redis.UniversalClient, name string) {
	t.Helper()
	for _, command := range records(t, name) {
		args := make([]any, len(command))
		for i, arg := range command {
			args[i] = arg
		}
		must(t, rdb.Do(ctx, args...).Err())
	}
}

func restore(ctx context.Context, t *testing.T) knell.Config {
	t.Helper()
	rdb, nc := testenv.Redis(t).Client(t), testenv.NATS(t).Conn(t)
	replay(ctx, t, rdb, "redis.txt")
	js, err := jetstream.New(nc)
	must(t, err)
	for _, r := range records(t, "stream.txt") {
		if r[0] == "$JS.API.STREAM.CREATE.KNELL_shop" {
			_, err = nc.RequestWithContext(ctx, r[0], []byte(r[1]))
		} else {
			_, err = js.Publish(ctx, r[0], []byte(r[1]))
		}
		must(t, err)
	}
	return knell.Config{Redis: rdb, NATS: nc, Namespace: "shop", Partitions: 2, MaxStaleness: time.Minute, Timeout: testenv.Patience}
}

func cacheOf[K comparable, V any](t *testing.T, client *knell.Client, name string, opts knell.Options[K, V]) *knell.Cache[K, V] {
	t.Helper()
	c, err := knell.New(client, name, opts)
	must(t, err)
	return c
}

func holds[K comparable, V any](t *testing.T, c *knell.Cache[K, V], key K, want V, wantErr error) knell.Item[V] {
	t.Helper()
	item, err := c.Peek(t.Context(), key)
	if !errors.Is(err, wantErr) || !reflect.DeepEqual(item.Value, want) {
		t.Errorf("key %v: got %v and %v, want %v and %v", key, item.Value, err, want, wantErr)
	}
	return item
}

func TestNamespaceOfFormat1OpensWhole(t *testing.T) {
	ctx := testenv.Context(t)
	cfg := restore(ctx, t)
	client, err := knell.Open(ctx, cfg)
	must(t, err)
	defer func() { must(t, client.Close()) }()
	products := cacheOf(t, client, "product", knell.Options[int, product]{StaleIfError: 10 * 365 * 24 * time.Hour})

	kettle := holds(t, products, 1, product{"Kettle", 1900, []string{"S", "L"}}, nil)
	if kettle.Stale || kettle.Tier != knell.FromL2 {
		t.Errorf("got %+v", kettle)
	}
	holds(t, products, 2, product{Name: "Mug"}, nil)
	holds(t, products, 3, product{}, knell.ErrNotFound)
	// Invalidated by key, by tag, and by a request that nobody had committed.
	for _, key := range []int{4, 5, 6} {
		holds(t, products, key, product{}, knell.ErrMiss)
	}
	holds(t, cacheOf(t, client, "cleared", knell.Options[int, int]{}), 1, 0, knell.ErrMiss)
	holds(t, cacheOf(t, client, "packed", knell.Options[string, product]{Codec: codec.MessagePack[product]()}),
		"a b.{c}*é", product{Name: strings.Repeat("long ", 100)}, nil)
	holds(t, cacheOf(t, client, "raw", knell.Options[uint8, []byte]{Codec: codec.Raw[[]byte]()}), 255, []byte{0, 0xff, '\n'}, nil)
	holds(t, cacheOf(t, client, "page", knell.Options[string, string]{Codec: codec.Raw[string](), ReadUntyped: true}), "home", "<p>Hi</p>", nil)

	var members []string
	for key, err := range client.TagMembers(ctx, "brand:acme") {
		must(t, err)
		members = append(members, key)
	}
	if slices.Sort(members); !slices.Equal(members, []string{"page:home", "product:1", "product:2"}) {
		t.Errorf("the tag's members are %v", members)
	}

	server, err := services.New(ctx, services.Config{Redis: cfg.Redis, NATS: cfg.NATS, Namespaces: []string{"shop"}, Timeout: testenv.Patience})
	must(t, err)
	defer func() { must(t, server.Close()) }()
	get := func(path string) (contentType, body string) {
		w := httptest.NewRecorder()
		server.Handler().ServeHTTP(w, httptest.NewRequestWithContext(ctx, "GET", "http://localhost/v1/shop/"+path, nil))
		text, _ := io.ReadAll(w.Body)
		return w.Header().Get("Content-Type"), string(text)
	}
	if contentType, body := get("entries/page:home"); contentType != "text/html" || body != "<p>Hi</p>" {
		t.Errorf("the page is %q, of type %q", body, contentType)
	}
	// Expired by key and by tag.
	for _, key := range []string{"product:7", "product:8"} {
		if _, body := get("inspect?key=" + key); !strings.Contains(body, `"stale":true`) {
			t.Errorf("%s: %s", key, body)
		}
	}

	// A name keeps its tombstone, or it would not refuse an older instance's fill.
	tombstones := func() int64 { return cfg.Redis.ZCard(ctx, "knell:{shop:0}:tombstones").Val() }
	before := tombstones()
	must(t, errors.Join(products.Invalidate(ctx, 4), client.InvalidateTags(ctx, "brand:gone")))
	if after := tombstones(); after != before || before == 0 {
		t.Errorf("%d tombstones became %d", before, after)
	}

	// The old versions and stamps still work.
	_, err = products.CompareAndSet(ctx, 1, kettle.Version, product{Name: "Urn"})
	must(t, err)
	must(t, client.InvalidateTags(ctx, "brand:acme"))
	holds(t, products, 1, product{Name: "Urn"}, nil)
	holds(t, products, 2, product{}, knell.ErrMiss)
	if s := client.Stats(); s.Malformed+s.Drops+s.EpochChanges+s.Caches["product"].DecodeErrors > 0 {
		t.Errorf("got %+v", s)
	}
}

// Writing is held to the same bytes, since older instances read them during a deploy.
func TestMessagesOfFormat1(t *testing.T) {
	at := coherence.Position{Partition: 3, Epoch: 0x9f2c41d07be3a655, Seq: 12}
	names := coherence.Change{Keys: []string{"product:42", "page:é \"x\""}, Tags: []string{"brand:7"}, Caches: []string{"user"}, Soft: true}
	events := map[string]bus.Event{
		"names": {Position: at, Change: names, Sent: time.UnixMicro(1790000000000000)},
		"all": {
			Position: at, Change: coherence.Change{All: true}, Relayed: true,
			Ack: "c3a1f09e5b7d2e41", Trace: "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
		},
		"retired": {Position: coherence.Position{Epoch: 0x5d1e0c7a92b84f36}, Retired: at.Epoch},
		"marker":  {Marker: "c3a1f09e5b7d2e41"},
	}
	requests := map[string]coherence.Change{"names": names, "all": {All: true}}
	for _, r := range records(t, "messages.txt") {
		kind, name, data := r[0], r[1], []byte(r[2])
		var written []byte
		if want := events[name]; kind == "event" {
			if got, err := bus.ParseEvent(data); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("event %s: got %+v, %v", name, got, err)
			}
			if written = want.Payload(); want.Marker == "" {
				written = bus.EncodeEvent(want.Position, written)
			}
			delete(events, name)
		} else {
			if got, err := bus.ParseRequest(data); err != nil || !reflect.DeepEqual(got, requests[name]) {
				t.Errorf("request %s: got %+v, %v", name, got, err)
			}
			written = bus.EncodeRequest(requests[name])
			delete(requests, name)
		}
		if string(written) != r[2] {
			t.Errorf("%s %s is now written as %s", kind, name, written)
		}
	}
	if len(events)+len(requests) > 0 {
		t.Errorf("the fixture lacks %v and %v", events, requests)
	}
}

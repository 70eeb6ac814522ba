package scenarios

import (
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
	"github.com/knell/knell/codec/protobuf"
)

type (
	// password encodes as a mask.
	password string
	// price encodes as an object that nothing reads back.
	price struct{ Cents int }
	// grade encodes as text that cannot be decoded at all.
	grade int

	Customer struct{ ID int }
	Invoice  struct{ ID int }
	billing  struct {
		Customer
		Invoice
	}
)

func (password) MarshalText() ([]byte, error) { return []byte("***"), nil }
func (g grade) MarshalText() ([]byte, error)  { return fmt.Append(nil, "grade ", int(g)), nil }
func (p price) MarshalJSON() ([]byte, error) {
	return json.Marshal(map[string]int{"euros": p.Cents / 100})
}

func loaderOf[V any](value V) func(context.Context, int) (V, error) {
	return func(context.Context, int) (V, error) { return value, nil }
}

func wantItem[V any](t *testing.T, c *knell.Cache[int, V], key int, want V, from knell.Tier) knell.Item[V] {
	t.Helper()
	item, err := c.GetItem(t.Context(), key)
	must(t, err)
	if !reflect.DeepEqual(item.Value, want) || item.Tier != from {
		t.Fatalf("key %d: got %#v from %v, want %#v from %v", key, item.Value, item.Tier, want, from)
	}
	return item
}

func (f *fleet) entries() int { return len(f.rdb.Keys(f.ctx, testPrefix+"e:*").Val()) }

// keptOut checks all that becomes of a value that the codec would change.
func keptOut[V any](with codec.Codec[V], value V, cause string) func(*testing.T) {
	return func(t *testing.T) {
		f, opts := newFleet(t), knell.Options[int, V]{Codec: with, Load: loaderOf(value)}
		var log logBuffer
		an := f.join(withConfig(log.attach))
		a, b := cacheOn(an, opts), newOn(t, f, opts)
		for key := range 3 {
			for _, c := range []*knell.Cache[int, V]{a, b} {
				wantItem(t, c, key, value, knell.FromLoader)
				wantItem(t, c, key, value, knell.FromL1)
			}
		}
		equal(t, "entries in Redis", f.entries(), 0)
		stats := a.Stats()
		equal(t, "unshared, encode errors and refused fills", [3]int64{stats.Unshared, stats.EncodeErrors, stats.RefusedFills}, [3]int64{3, 0, 0})
		log.want(t, cause)
		log.mu.Lock()
		warnings := strings.Count(log.buf.String(), "kept out of L2")
		log.mu.Unlock()
		equal(t, "warnings", warnings, 1)

		must(t, b.Invalidate(f.ctx, 1))
		must(t, an.client.Sync(f.ctx))
		wantItem(t, a, 1, value, knell.FromLoader)
	}
}

func TestChangedValueIsKeptOutOfL2(t *testing.T) {
	t.Parallel()
	_, local := time.Unix(1e9, 0).Zone()
	elsewhere := time.Unix(1e9, 0).In(time.FixedZone("", local+3660))
	for name, test := range map[string]func(*testing.T){
		"MarshalJSON alone": keptOut(codec.JSON[price](), price{250}, "price.Cents (int) comes back changed"),
		"mask":              keptOut(codec.JSON[[]password](), []password{"hunter2"}, "value[] (scenarios.password)"),
		"MessagePack mask":  keptOut(codec.MessagePack[password](), "hunter2", "codec msgpack: password"),
		"undecodable":       keptOut(codec.JSON[grade](), 3, "its own encoding cannot be read"),
		"two IDs":           keptOut(codec.JSON[billing](), billing{Customer{1}, Invoice{2}}, "billing.Customer.ID"),
		"large number":      keptOut(codec.JSON[map[string]any](), map[string]any{"id": int64(1<<53 + 1)}, "(int64) comes back changed"),
		"struct in any":     keptOut(codec.MessagePack[any](), any(Customer{1}), "is in an interface"),
		"invalid UTF-8":     keptOut(codec.JSON[string](), "caf\xe9", "(string) comes back changed"),
		"time zone":         keptOut(codec.MessagePack[time.Time](), elsewhere, "another time zone"),
	} {
		t.Run(name, test)
	}
}

func TestUTCSurvivesMessagePack(t *testing.T) {
	t.Parallel()
	type event struct{ UTC, Local time.Time }
	value := event{time.Unix(1e9, 5).UTC(), time.Unix(2e9, 0)}
	f, opts := newFleet(t), knell.Options[int, event]{Codec: codec.MessagePack[event](), Load: loaderOf(value)}
	wantItem(t, newOn(t, f, opts), 1, value, knell.FromLoader)
	wantItem(t, newOn(t, f, opts), 1, value, knell.FromL2)
}

func TestSetOfAChangedValueInvalidates(t *testing.T) {
	t.Parallel()
	f, reader := newFleet(t), sdkmetric.NewManualReader()
	opts := knell.Options[int, any]{Load: loaderOf[any]("loaded")}
	an := f.join(withConfig(func(cfg *knell.Config) { cfg.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)) }))
	bn := f.join()
	a, b := cacheOn(an, opts), cacheOn(bn, opts)
	must(t, a.Set(f.ctx, 1, "old"))
	must(t, bn.client.Sync(f.ctx))
	wantItem(t, b, 1, "old", knell.FromL2)

	must(t, a.Set(f.ctx, 1, Customer{7}, knell.WithTags("customer:7")))
	equal(t, "entries in Redis", f.entries(), 0)
	wantItem(t, a, 1, any(Customer{7}), knell.FromL1)
	must(t, bn.client.Sync(f.ctx))
	wantErr(t, second(b.Peek(f.ctx, 1)), knell.ErrMiss)
	equal(t, "metric", collect(t, reader)["knell.cache.unshared knell.cache=c,knell.namespace=shop"], 1)

	must(t, bn.client.InvalidateTags(f.ctx, "customer:7"))
	must(t, an.client.Sync(f.ctx))
	wantItem(t, a, 1, "loaded", knell.FromLoader)
}

func TestSetChecksTheValueAndNotItsCopy(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	c := newOn(t, f, knell.Options[int, password]{CopyOnRead: true})
	must(t, c.Set(f.ctx, 1, "hunter2"))
	equal(t, "entries in Redis", f.entries(), 0)
	equal(t, "unshared", c.Stats().Unshared, 1)
}

// A conflict would send the caller round its loop for ever.
func TestCompareAndSetNamesAChangedValue(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	c := newOn(t, f, knell.Options[int, any]{Load: loaderOf[any](Customer{7})})
	item := wantItem(t, c, 1, any(Customer{7}), knell.FromLoader)
	_, err := c.CompareAndSet(f.ctx, 1, item.Version, "plain")
	wantErr(t, err, knell.ErrInvalid)
	wantText(t, err, "kept out of L2", "scenarios.Customer")

	version, err := c.CompareAndSet(f.ctx, 2, knell.Version{}, "plain")
	must(t, err)
	wantErr(t, second(c.CompareAndSet(f.ctx, 2, version, Customer{8})), knell.ErrInvalid)
	equal(t, "version after the refusal", wantItem(t, c, 2, "plain", knell.FromL1).Version, version)
}

func TestChangedValueIsCountedWithoutRedis(t *testing.T) {
	t.Parallel()
	n := lone(t, newTable())
	c, err := knell.New(n.client, "c", knell.Options[int, password]{Load: loaderOf[password]("hunter2")})
	must(t, err)
	wantItem(t, c, 1, "hunter2", knell.FromLoader)
	item := wantItem(t, c, 1, "hunter2", knell.FromL1)
	must(t, second(c.CompareAndSet(n.ctx, 1, item.Version, "swordfish")))
	wantItem(t, c, 1, "swordfish", knell.FromL1)
	equal(t, "unshared", c.Stats().Unshared, 2)
}

// The values have none of the parts that may be lost, so they must be deeply equal.
func TestEveryInstanceGetsTheSameValue(t *testing.T) {
	t.Parallel()
	type record struct {
		Text   string
		Secret *password
		Bill   *billing
		At     time.Time
		Extra  any
	}
	records := rapid.Custom(func(t *rapid.T) record {
		return record{
			Text:   rapid.OneOf(rapid.String(), rapid.String(), rapid.SampledFrom([]string{"a\xff", `\ufffd`})).Draw(t, "text"),
			Secret: rapid.SampledFrom([]*password{nil, nil, nil, new(password("***")), new(password("x"))}).Draw(t, "secret"),
			Bill:   rapid.SampledFrom([]*billing{nil, nil, {}, {Customer{1}, Invoice{2}}}).Draw(t, "bill"),
			At:     time.Unix(rapid.Int64Range(-1e10, 1e11).Draw(t, "seconds"), rapid.Int64Range(0, 1e9-1).Draw(t, "nanos")).UTC(),
			Extra:  rapid.SampledFrom([]any{nil, "a", 1.5, []any{true}, int64(1<<53 + 1), Customer{1}, time.Unix(1, 0).UTC()}).Draw(t, "extra"),
		}
	})
	for _, with := range []codec.Codec[record]{codec.JSON[record](), codec.MessagePack[record]()} {
		t.Run(with.Name(), func(t *testing.T) {
			f, opts := newFleet(t), knell.Options[int, record]{Codec: with, CompressAbove: 100}
			a, b := newOn(t, f, opts), newOn(t, f, opts)
			const count = 200
			for key := range count {
				value := records.Example(key)
				for _, c := range []*knell.Cache[int, record]{a, b} {
					got, err := c.GetWith(f.ctx, key, loaderOf(value))
					if err != nil || !reflect.DeepEqual(got, value) {
						t.Fatalf("got %#v, %v; want %#v", got, err, value)
					}
				}
			}
			shared, unshared := b.Stats().L2Hits, a.Stats().Unshared
			if shared+unshared != count || min(shared, unshared) < count/10 {
				t.Fatalf("of %d values, %d were shared and %d kept out", count, shared, unshared)
			}
		})
	}
}

func withRevision(revision string) setup {
	return withOptions(func(o *knell.Options[int, string]) { o.Revision = revision })
}

func TestRevisionMakesOldEntriesMisses(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.db.put(1, "cents")
	old := f.join()
	old.expect(1, "cents", knell.FromLoader)
	wantErr(t, second(old.Get(f.ctx, 2)), knell.ErrNotFound)

	f.db.put(1, "euros", "currency")
	f.db.put(2, "found")
	deployed := f.join(withRevision("2"))
	deployed.expect(1, "euros", knell.FromLoader)
	deployed.expect(2, "found", knell.FromLoader)
	f.join(withRevision("2")).expect(1, "euros", knell.FromL2)
	f.join(withRevision("3")).expect(1, "euros", knell.FromLoader)
	f.join().expect(1, "euros", knell.FromLoader)
}

func TestRevisionsShareANamespace(t *testing.T) {
	t.Parallel()
	for name, lock := range map[string]setup{"with the fill lock": withOptions(func(*knell.Options[int, string]) {}), "without": withoutLock} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			nodes := []*node{f.join(lock), f.join(lock, withRevision("2"))}
			for round, invalidate := range []func() error{
				func() error { return nil },
				func() error { return nodes[0].Invalidate(f.ctx, 1) },
				func() error { return nodes[1].Invalidate(f.ctx, 1) },
				func() error { return nodes[0].client.InvalidateTags(f.ctx, "tag") },
				func() error { return nodes[1].Clear(f.ctx) },
			} {
				value := fmt.Sprint("round ", round)
				f.db.put(1, value, "tag")
				must(t, invalidate())
				for range 5 {
					for _, n := range nodes {
						n.sync()
						n.expect(1, value)
					}
				}
				for _, n := range nodes {
					equal(t, "loads", n.Stats().Loads, int64(round+1))
				}
			}
		})
	}
}

func TestProtobufMessagesAreNotChargedForTheirSchema(t *testing.T) {
	t.Parallel()
	const count = 2000
	f := newFleet(t)
	opts := knell.Options[int, *timestamppb.Timestamp]{
		Codec: protobuf.Codec[*timestamppb.Timestamp](), MaxBytes: 1 << 20,
		LoadMany: func(_ context.Context, keys []int) (map[int]*timestamppb.Timestamp, error) {
			replies := make(map[int]*timestamppb.Timestamp)
			for _, key := range keys {
				replies[key] = &timestamppb.Timestamp{}
				if err := proto.Unmarshal([]byte{8, 1}, replies[key]); err != nil {
					return nil, err
				}
			}
			return replies, nil
		},
	}
	keys := make([]int, count)
	for i := range keys {
		keys[i] = i
	}
	for _, l2Hits := range []int64{0, count} {
		c := newOn(t, f, opts)
		must(t, second(c.GetMany(f.ctx, keys...)))
		stats := c.Stats()
		equal(t, "entries and L2 hits", [2]int64{stats.Entries, stats.L2Hits}, [2]int64{count, l2Hits})
	}
}

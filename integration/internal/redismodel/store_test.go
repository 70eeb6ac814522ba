package redismodel

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/l2"
)

// driver makes random calls on a store, and so sends all that package l2 can.
type driver struct {
	ctx    context.Context
	client redis.UniversalClient
	store  *l2.Store
	random *rand.Rand
	known  l2.Known
	// registry is from the last renewal.
	registry l2.Registry
	// seen has old readings, so that some writes come too late.
	seen map[string]*l2.Reading
}

// newDriver takes the bounds on the tombstones and the log, or zeros. An odd seed is Strict.
func newDriver(ctx context.Context, run func(redis.Cmder), seed uint64, tombstones, logBytes int) *driver {
	client := Client(func(_ context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			run(cmd)
		}
		return nil
	})
	random := rand.New(rand.NewPCG(seed, 0))
	store := l2.New(client, l2.Options{
		Namespace: "model", Tombstones: tombstones, LogBytes: logBytes, Random: random.Uint64,
		Settings: coherence.Settings{Partitions: 1, MaxStaleness: 10 * time.Millisecond, Strict: seed%2 == 1},
	})
	return &driver{ctx: ctx, client: client, store: store, random: random, seen: map[string]*l2.Reading{}}
}

func (d *driver) name(prefix string) string { return fmt.Sprint(prefix, d.random.IntN(3)) }
func (d *driver) oneIn(n int) bool          { return d.random.IntN(n) == 0 }

func (d *driver) progress() l2.Progress {
	return l2.Progress{Stream: d.random.Uint64N(2), Seq: d.random.Uint64N(20), Time: 1790000000000000 + d.random.Int64N(3)}
}

func (d *driver) renew(r l2.Renewal) (l2.Renewed, error) {
	r.Known = d.known
	renewed, err := d.store.Renew(d.ctx, r)
	if err == nil {
		d.known.Position, d.registry = renewed.Head.Position, renewed.Registry
	}
	return renewed, err
}

func (d *driver) invalidate(keys ...string) error {
	_, err := d.store.Invalidate(d.ctx, d.known, l2.Invalidation{Change: coherence.Change{Keys: keys}, Payload: []byte(`{"v":1,"keys":["c:1"]}`)})
	return err
}

func (d *driver) read(key string) (*l2.Reading, error) {
	readings, err := d.store.Read(d.ctx, 0, l2.Query{Key: key})
	if err != nil {
		return nil, err
	}
	return &readings[0], nil
}

// send pipelines a call after some others.
func send[T any](d *driver, call l2.Call[T], first ...l2.Invocation) (out T, err error) {
	replies, err := d.store.Send(d.ctx, append(first, call.Invocation))
	if err != nil {
		return out, err
	}
	return call.Result(replies[len(first)])
}

func record(tags ...string) *l2.Record {
	return &l2.Record{Value: []byte("\x00\xffvalue"), Tags: tags, TTL: time.Hour, Grace: time.Hour}
}

// step makes one call, after a read if it needs one.
func (d *driver) step() (err error) {
	key, tag, holder := d.name("c:"), d.name("t"), d.name("00000000000000a")
	if d.seen[key] == nil || d.oneIn(2) {
		if d.seen[key], err = d.read(key); err != nil {
			return err
		}
	}
	switch seen := d.seen[key]; d.random.IntN(12) {
	case 0, 1:
		_, err = d.renew(d.renewal())
	case 2:
		_, err = d.store.Invalidate(d.ctx, d.known, d.invalidation(key, tag))
	case 3:
		_, err = d.store.Invalidate(d.ctx, d.known, d.invalidation(key, tag), d.invalidation(d.name("c:"), tag))
	case 4, 5:
		_, err = d.store.Set(d.ctx, d.known, d.write(key, tag))
	case 6, 7:
		_, err = send(d, d.store.Fill(key, holder, seen.Head.Claim(), record(tag)))
	case 8:
		hold := d.store.Hold(key, holder, time.Duration(d.random.IntN(2))*time.Hour)
		_, err = send(d, d.store.Lock(key, holder, seen, time.Hour, d.oneIn(5)), hold)
	case 9:
		_, err = send(d, d.store.Touch(key, seen, 2*time.Hour, time.Hour))
	default:
		err = d.chore(key, tag)
	}
	return err
}

func (d *driver) renewal() l2.Renewal {
	d.known.Stream = d.progress()
	r := l2.Renewal{Vouched: d.progress(), Published: d.known.Seq, Overdue: 20 * time.Millisecond}
	if d.oneIn(20) {
		r.Condemned = d.known.Epoch
	}
	if d.oneIn(5) {
		r.Replaces = new(d.random.Uint64N(2))
	}
	if !d.oneIn(4) {
		r.Instance = d.name("instance")
	}
	if d.oneIn(3) {
		r.Settled, r.Lapsed = d.registry.ID, d.registry.Leases
	}
	return r
}

func (d *driver) invalidation(key, tag string) l2.Invalidation {
	inv := l2.Invalidation{Payload: []byte(key), Change: []coherence.Change{
		{Keys: []string{key}}, {Tags: []string{tag}}, {Keys: []string{key}, Tags: []string{tag}, Caches: []string{"c"}},
	}[d.random.IntN(3)]}
	inv.All = d.oneIn(20)
	if inv.Soft = !inv.All && d.oneIn(2); d.oneIn(4) {
		inv.Op = d.name("op")
	} else if d.oneIn(2) {
		inv.Through = d.progress()
		inv.FirstRequest = inv.Through.Seq
	}
	return inv
}

func (d *driver) write(key, tag string) l2.Write {
	w := l2.Write{Key: key, Payload: []byte(key), Since: d.seen[key].Head.Position, Tags: []string{d.name("t")}}
	if !d.oneIn(5) {
		w.Record = record(tag)
	}
	if d.oneIn(2) {
		w.Seen = d.seen[key]
	} else if elapsed := time.Duration(d.random.IntN(50)) * time.Millisecond; !d.oneIn(4) {
		w.Elapsed = func() time.Duration { return elapsed }
	}
	return w
}

// chore makes one of the calls that are off the paths of reads and writes.
func (d *driver) chore(key, tag string) (err error) {
	switch d.random.IntN(11) {
	case 0:
		_, err = d.store.Log(d.ctx, 0, d.known.Seq/2, d.known.Seq+5)
	case 1:
		err = d.store.Finish(d.ctx, d.name("op"))
	case 2:
		err = d.store.Deregister(d.ctx, 0, d.name("instance"), "")
	case 3:
		err = d.store.Deregister(d.ctx, 0, d.name("instance"), d.registry.ID)
	case 4:
		_, _, err = d.store.Scan(d.ctx, 0, "c:*", 0, 1000)
	case 5:
		_, _, err = d.store.Survey(d.ctx, 0, []string{key, "c:absent"})
	case 6:
		_, err = d.store.Members(d.ctx, 0, tag, 0, 10, 0)
	case 7:
		_, err = d.store.Tidy(d.ctx, 0, []string{tag})
	case 8:
		_, _, err = l2.RecordedSettings(d.ctx, d.client, "model")
	case 9:
		_, err = d.store.Replicated(d.ctx, 0, 0, time.Second)
	default:
		// The renewal removes the trial value, which would expire on two clocks.
		if err = d.store.Room(d.ctx, 0, 100); err == nil {
			_, err = d.renew(l2.Renewal{})
		}
	}
	return err
}

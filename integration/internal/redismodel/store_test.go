package redismodel

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/l2"
)

// driver makes random calls on a store, and so sends all that packages l2 and keyspace can.
type driver struct {
	ctx    context.Context
	client redis.UniversalClient
	store  *l2.Store
	space  *keyspace.Space
	random *rand.Rand
	known  keyspace.Known
	// registry is from the last renewal.
	registry keyspace.Registry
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
	space := keyspace.New(client, keyspace.Options{
		Namespace: "model", Tombstones: tombstones, LogBytes: logBytes, Random: random.Uint64,
		Settings: coherence.Settings{Partitions: 1, MaxStaleness: 10 * time.Millisecond, Strict: seed%2 == 1},
	})
	return &driver{ctx: ctx, client: client, store: redisio.NewStore(space), space: space, random: random, seen: map[string]*l2.Reading{}}
}

func (d *driver) name(prefix string) string { return fmt.Sprint(prefix, d.random.IntN(3)) }
func (d *driver) oneIn(n int) bool          { return d.random.IntN(n) == 0 }

func (d *driver) progress() keyspace.Progress {
	return keyspace.Progress{Stream: d.random.Uint64N(2), Seq: d.random.Uint64N(20), Time: 1790000000000000 + d.random.Int64N(3)}
}

func (d *driver) renew(r keyspace.Renewal) (keyspace.Renewed, error) {
	r.Known = d.known
	renewed, err := d.space.Renew(d.ctx, r)
	if err == nil {
		d.known.Position, d.registry = renewed.Head.Position, renewed.Registry
	}
	return renewed, err
}

func (d *driver) invalidate(keys ...string) error {
	return d.commit(keyspace.Invalidation{Change: coherence.Change{Keys: keys}, Payload: []byte(`{"v":1,"keys":["c:1"]}`)})
}

func (d *driver) commit(invs ...keyspace.Invalidation) error {
	return redisio.Perform(d.ctx, d.store, control.Commit{Known: d.known, Invalidations: invs}).(control.Committed).Err
}

func (d *driver) fill(key, holder string, claim keyspace.Claim, r *l2.Record) error {
	_, err := send(d, private.Of(d.store).Fill(key, holder, claim, r))
	return err
}

func (d *driver) read(key string) (*l2.Reading, error) {
	readings, err := d.store.Read(d.ctx, l2.Query{Key: key})
	if err != nil {
		return nil, err
	}
	return &readings[0], nil
}

// send pipelines a call after some others.
func send[T any](d *driver, call keyspace.Call[T], first ...keyspace.Invocation) (out T, err error) {
	replies, err := d.space.Send(d.ctx, append(first, call.Invocation))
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
		err = d.commit(d.invalidation(key, tag))
	case 3:
		err = d.commit(d.invalidation(key, tag), d.invalidation(d.name("c:"), tag))
	case 4, 5:
		_, err = d.store.Set(d.ctx, d.write(key, tag))
	case 6, 7:
		err = d.fill(key, holder, private.Of(seen).Claim(), record(tag))
	case 8:
		hold := d.space.Hold(key, holder, time.Duration(d.random.IntN(2))*time.Hour)
		_, err = send(d, d.space.Lock(key, holder, seen.Head.Epoch, seen.Entry.Version, time.Hour, d.oneIn(5)), hold)
	case 9:
		_, err = d.store.Touch(d.ctx, key, seen, 2*time.Hour, time.Hour)
	default:
		err = d.chore(key, tag)
	}
	return err
}

func (d *driver) renewal() keyspace.Renewal {
	d.known.Stream = d.progress()
	r := keyspace.Renewal{Requests: d.progress(), Published: d.known.Seq, Overdue: 20 * time.Millisecond}
	if d.oneIn(20) {
		r.EndEpoch = d.known.Epoch
	}
	if d.oneIn(5) {
		r.Replaces = new(d.random.Uint64N(2))
	}
	if !d.oneIn(4) {
		r.Instance = d.name("instance")
	}
	if d.oneIn(3) {
		r.Complete, r.Lapsed = d.registry.ID, d.registry.Leases
	}
	return r
}

func (d *driver) invalidation(key, tag string) keyspace.Invalidation {
	inv := keyspace.Invalidation{Payload: []byte(key), Change: []coherence.Change{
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
	w, by := l2.Write{Key: key}, &keyspace.Writer{Known: d.known, Payload: []byte(key), Since: d.seen[key].Head, Tags: []string{d.name("t")}}
	if !d.oneIn(5) {
		w.Record = record(tag)
	}
	if d.oneIn(2) {
		w.Seen = d.seen[key]
	} else if elapsed := time.Duration(d.random.IntN(50)) * time.Millisecond; !d.oneIn(4) {
		by.Elapsed = func() time.Duration { return elapsed }
	}
	return private.With(w, by)
}

// chore makes one of the calls that are off the paths of reads and writes.
func (d *driver) chore(key, tag string) (err error) {
	switch d.random.IntN(11) {
	case 0:
		_, err = d.store.Log(d.ctx, 0, d.known.Seq/2, d.known.Seq+5)
	case 1:
		err = d.space.Finish(d.ctx, d.name("op"))
	case 2:
		err = d.space.Deregister(d.ctx, 0, d.name("instance"), "")
	case 3:
		err = d.space.Deregister(d.ctx, 0, d.name("instance"), d.registry.ID)
	case 4:
		_, _, err = d.space.Scan(d.ctx, 0, "c:*", 0, 1000)
	case 5:
		_, _, err = private.Of(d.store).Stat(d.ctx, 0, []string{key, "c:absent"})
	case 6:
		_, err = d.space.Members(d.ctx, 0, tag, 0, 10, 0)
	case 7:
		_, err = d.space.Tidy(d.ctx, 0, []string{tag})
	case 8:
		_, _, err = keyspace.RecordedSettings(d.ctx, d.client, "model")
	case 9:
		_, err = d.space.Replicated(d.ctx, 0, 0, time.Second)
	default:
		// The renewal removes the trial value, which would expire on two clocks.
		if err = d.space.Room(d.ctx, 0, 100); err == nil {
			_, err = d.renew(keyspace.Renewal{})
		}
	}
	return err
}

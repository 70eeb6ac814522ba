package redismodel

import (
	"strconv"
	"testing"
	"time"

	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/l2"
)

// BenchmarkStore includes the work of package l2 and go-redis, as a simulation does.
func BenchmarkStore(b *testing.B) {
	const key, holder = "c:1", "00000000000000a1"
	run := func(name string, call func(d *driver, seen *l2.Reading) error) {
		b.Run(name, func(b *testing.B) {
			now := stopped()
			s := New(func() time.Time { now = now.Add(time.Microsecond); return now }, 1)
			d := newDriver(b.Context(), s.Process, 0, 64, 64<<10)
			for i := range 100 {
				must(b, d.invalidate("c:"+strconv.Itoa(i)))
			}
			renewed, err := d.renew(keyspace.Renewal{})
			must(b, err)
			must(b, d.fill(key, holder, keyspace.Claim{Position: renewed.Head.Position}, record("t")))
			seen, err := d.read(key)
			must(b, err)
			b.ReportAllocs()
			for b.Loop() {
				if err := call(d, seen); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	run("read", func(d *driver, _ *l2.Reading) error { return errorOf(d.read(key)) })
	run("renew", func(d *driver, _ *l2.Reading) error { return errorOf(d.renew(keyspace.Renewal{})) })
	run("register", func(d *driver, _ *l2.Reading) error { return errorOf(d.renew(keyspace.Renewal{Instance: "i"})) })
	run("invalidate", func(d *driver, _ *l2.Reading) error { return d.invalidate(key) })
	run("lock", func(d *driver, seen *l2.Reading) error {
		return errorOf(send(d, d.space.Lock(key, holder, seen.Head.Epoch, seen.Entry.Version, time.Hour, false)))
	})
	var began uint64
	run("fill", func(d *driver, seen *l2.Reading) error {
		began++
		return d.fill(key, d.space.NewID(), keyspace.Claim{Position: seen.Head, Began: began}, record("t"))
	})
	run("set", func(d *driver, _ *l2.Reading) error {
		by := &keyspace.Writer{Known: d.known, Payload: []byte(key), Since: d.known.Position}
		c, err := d.store.Set(d.ctx, private.With(l2.Write{Key: key, Record: record("t")}, by))
		d.known.Position = c.Position
		return err
	})
}

func errorOf[T any](_ T, err error) error { return err }

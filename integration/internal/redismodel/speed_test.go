package redismodel

import (
	"strconv"
	"testing"
	"time"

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
			renewed, err := d.renew(l2.Renewal{})
			must(b, err)
			_, err = send(d, d.store.Fill(key, holder, renewed.Head.Claim(), record("t")))
			must(b, err)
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
	run("renew", func(d *driver, _ *l2.Reading) error { return errorOf(d.renew(l2.Renewal{})) })
	run("register", func(d *driver, _ *l2.Reading) error { return errorOf(d.renew(l2.Renewal{Instance: "i"})) })
	run("invalidate", func(d *driver, _ *l2.Reading) error { return d.invalidate(key) })
	run("lock", func(d *driver, seen *l2.Reading) error {
		return errorOf(send(d, d.store.Lock(key, holder, seen, time.Hour, false)))
	})
	run("fill", func(d *driver, seen *l2.Reading) error {
		seen.Head.Writes++
		return errorOf(send(d, d.store.Fill(key, d.store.NewID(), seen.Head.Claim(), record("t"))))
	})
	run("set", func(d *driver, _ *l2.Reading) error {
		c, err := d.store.Set(d.ctx, d.known, l2.Write{Key: key, Payload: []byte(key), Record: record("t"), Since: d.known.Position})
		d.known.Position = c.Position
		return err
	})
}

func errorOf[T any](_ T, err error) error { return err }

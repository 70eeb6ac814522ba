package knell

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/testkit/testenv"
)

// joinStuck returns an instance with the keys below count warm and out of date.
// Its lease has lapsed, and no renewal can end, since reads of the log hang.
// Timeout is an hour, so a read that returns has not waited for that.
func (f *fleet) joinStuck(partitions, count int) *node {
	f.t.Helper()
	settings := withConfig(func(cfg *Config) {
		cfg.NATS, cfg.Partitions, cfg.MaxStaleness, cfg.Timeout = nil, partitions, 200*time.Millisecond, time.Hour
		cfg.StartDegraded = true // A busy machine can make the first renewal outlast so short a lease.
	})
	var stuck atomic.Bool
	a := f.join(settings, beforeRedis(func(cmd redis.Cmder) {
		if cmd.Name() == "xrange" && stuck.Load() {
			<-f.t.Context().Done()
		}
	}))
	sender := f.join(settings)
	for _, n := range []*node{a, sender} {
		testenv.EventuallyNoError(f.t, "a lease", func() error { return n.client.Sync(f.ctx) })
	}
	for key := range count {
		f.db.put(key, "old", "brand:7")
		a.expect(key, "old")
		f.db.put(key, "new", "brand:7")
	}
	stuck.Store(true)
	must(f.t, sender.client.InvalidateTags(f.ctx, "brand:7"))
	a.pause()
	return a
}

func TestGetLoadsWhileItsRenewalIsStuck(t *testing.T) {
	a := newFleet(t).joinStuck(1, 1)
	a.expect(0, "new", FromLoader)
}

func TestGetManyLoadsWhileEveryRenewalIsStuck(t *testing.T) {
	keys := make([]int, 64)
	for key := range keys {
		keys[key] = key
	}
	a := newFleet(t).joinStuck(16, len(keys))
	values, err := a.GetMany(a.ctx, keys...)
	must(t, err)
	for _, key := range keys {
		equal(t, "value", values[key], "new")
	}
}

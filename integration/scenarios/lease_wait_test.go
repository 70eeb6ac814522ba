package scenarios

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

var hourTimeout = withConfig(func(cfg *knell.Config) { cfg.Timeout = time.Hour })

// joinStuck returns an instance with the keys below count warm and out of date.
// Its lease has lapsed, and no renewal can end, since reads of the log hang.
// Timeout is an hour, so a read that returns has not waited for that.
func (f *fleet) joinStuck(partitions, count int) *node {
	f.t.Helper()
	settings := withConfig(func(cfg *knell.Config) {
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
	a.expect(0, "new", knell.FromLoader)
}

func TestGetManyLoadsWhileEveryRenewalIsStuck(t *testing.T) {
	newFleet(t).joinStuck(16, 64).expectAll(64, "new")
}

// The lease and Timeout are an hour, so a read that returns has not waited.
func TestReadsWaitAQuarterOfALeaseForASilentRedis(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(hourTimeout)
	f.warm(a, 1)
	f.db.put(0, "new")
	a.redisLink.Drop(link.Both)
	defer a.redisLink.Heal()
	a.pause()

	ctx, cancel := context.WithCancel(f.ctx)
	first := a.startWith(ctx, 0)
	a.until("the read to wait", func(s knell.Stats) bool { return s.Lapses > 0 })
	cancel()
	wantErr(t, second(first.wait()), context.Canceled)
	equal(t, "loads while a lease may come", f.db.loads.Load(), 1)

	a.in.Clock.Skip(testStaleness / 4)
	wantErr(t, second(a.Peek(f.ctx, 0)), knell.ErrMiss)
	a.expect(0, "new", knell.FromLoader)
}

func TestReadDoesNotWaitOutASilentNATS(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join(hourTimeout)
	f.warm(a, 1)
	a.natsLink.Drop(link.Both)
	defer a.natsLink.Heal()
	a.pause()
	a.expect(0, "old", knell.FromL1) // Redis alone gives it a lease.
}

// A read can load instead. These could only fail, with both servers healthy.
func TestCallsThatCannotLoadOutwaitASlowRenewal(t *testing.T) {
	t.Parallel()
	for name, call := range map[string]func(context.Context, *node, knell.Version) error{
		"CompareAndSet": func(ctx context.Context, a *node, v knell.Version) error {
			return second(a.CompareAndSet(ctx, 0, v, "new"))
		},
		"Touch": func(ctx context.Context, a *node, _ knell.Version) error { return second(a.Touch(ctx, 0, 0)) },
		"List": func(ctx context.Context, a *node, _ knell.Version) error {
			_, err := a.in.List(ctx, instance.Filter{Tag: ownTag(0)}, instance.Cursor{}, 1)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a := f.join(hourTimeout, withoutNATS)
			f.warm(a, 1)
			version := a.expect(0, "old").Version
			renewal := a.redis.holdReply(t, func(redis.Cmder) bool { return true })
			a.pause()
			ctx, cancel := context.WithCancel(f.ctx)
			first := a.startWith(ctx, 0)
			renewal.await()
			cancel()
			wantErr(t, second(first.wait()), context.Canceled)
			a.in.Clock.Skip(testStaleness / 4)

			watched, result := &watchedContext{Context: f.ctx, waiting: make(chan struct{})}, make(chan error, 1)
			go func() { result <- call(watched, a, version) }()
			select {
			case err := <-result:
				t.Fatalf("it did not wait: %v", err)
			case <-watched.waiting:
			}
			renewal.open()
			must(t, <-result)
		})
	}
}

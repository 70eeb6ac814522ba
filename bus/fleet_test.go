package bus_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestSubscriberHearsAllThatAFleetChanges(t *testing.T) {
	t.Parallel()
	redis, ctx := testenv.Redis(t), testenv.Context(t)
	l := &listener{t: t, server: testenv.NATS(t)}
	var caches [3]*knell.Cache[int, string]
	for i := range caches {
		client, err := knell.Open(ctx, knell.Config{Redis: redis.Client(t), NATS: l.server.Conn(t), Namespace: "shop", Partitions: 4, Timeout: 10 * time.Second})
		l.check(err)
		t.Cleanup(func() { l.check(client.Close()) })
		caches[i], err = knell.New(client, "product", knell.Options[int, string]{})
		l.check(err)
	}
	var heard sync.Map
	s, err := bus.Subscribe(ctx, bus.SubscriberConfig{
		NATS: l.server.Conn(t), Namespace: "shop",
		Invalidate: func(r bus.Request) {
			for _, key := range r.Keys {
				heard.Store(key, true)
			}
		},
		Missed: func(cause error) { t.Log("missed: ", cause) },
	})
	l.check(err)
	defer s.Close()

	const keys = 300
	var senders sync.WaitGroup
	for key := range keys {
		senders.Go(func() {
			change := func() error { return caches[key%3].Invalidate(ctx, key) }
			if key%2 == 0 {
				change = func() error { return caches[key%3].Set(ctx, key, "new") }
			}
			if err := change(); err != nil {
				t.Error(err)
			}
		})
	}
	senders.Wait()
	for key := range keys {
		name := fmt.Sprint("product:", key)
		testenv.Eventually(t, name, func() bool { _, ok := heard.Load(name); return ok })
	}
}

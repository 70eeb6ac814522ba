package scenarios

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

// startWaiting runs a call in the background, and returns once it waits or has ended.
func startWaiting(ctx context.Context, call func(context.Context) error) <-chan error {
	watched, done := &watchedContext{Context: ctx, waiting: make(chan struct{})}, make(chan error, 1)
	go func() {
		done <- call(watched)
		watched.Done()
	}()
	<-watched.waiting
	return done
}

func TestConcurrentTagInvalidationsShareTheirScripts(t *testing.T) {
	t.Parallel()
	const tags, keys = 100, 5
	f, partitions := newFleet(t), withPartitions(16)
	var (
		first   checkpoint
		mu      sync.Mutex
		scripts = make(map[string]int) // by the partition's hash tag
	)
	invalidates := f.script("invalidate")
	counted := beforeRedis(func(cmd redis.Cmder) {
		if invalidates(cmd) {
			partition, _, _ := strings.Cut(fmt.Sprint(cmd.Args()[3]), "}")
			mu.Lock()
			scripts[partition+"}"]++
			mu.Unlock()
			first.pass()
		}
	})
	sender, peer := f.join(partitions, counted), f.join(partitions, counted)
	f.warm(peer, tags+keys)

	g := first.hold(t)
	var calls []<-chan error
	for key := range tags + keys {
		f.db.put(key, "new", ownTag(key))
		calls = append(calls, startWaiting(f.ctx, func(ctx context.Context) error {
			if key < tags {
				return sender.client.InvalidateTags(ctx, ownTag(key))
			}
			return sender.Invalidate(ctx, key)
		}))
		if key == 0 {
			g.await()
		}
	}
	g.open()
	for _, done := range calls {
		must(t, <-done)
	}

	// A record that is left would have a peer do the work again.
	testenv.Eventually(t, "the records to go", func() bool { return f.rdb.Exists(f.ctx, testPrefix+"ops").Val() == 0 })
	peer.sync()
	mu.Lock()
	counts := maps.Clone(scripts)
	mu.Unlock()
	equal(t, "partitions reached", len(counts), 16)
	for partition, count := range counts {
		atMost(t, "scripts on "+partition, count, 5+keys)
	}
	for key := range tags + keys {
		peer.expect(key, "new", knell.FromLoader)
	}
}

func TestLongBacklogIsReplayedInFewRoundTrips(t *testing.T) {
	t.Parallel()
	const events = 4000
	f := newFleet(t)
	var reads atomic.Int64
	counted := beforeRedis(func(cmd redis.Cmder) {
		if cmd.Name() == "xrange" {
			reads.Add(1)
		}
	})
	var lastScript atomic.Pointer[[]any]
	invalidates := f.script("invalidate")
	recorded := beforeRedis(func(cmd redis.Cmder) {
		if invalidates(cmd) {
			lastScript.Store(new(slices.Clone(cmd.Args())))
		}
	})
	sender, never, cut := f.join(withoutNATS, recorded), f.join(withoutNATS, counted), f.join(counted)
	f.warm(never, 3)
	f.warm(cut, 3)
	cut.cutNATS()

	f.db.put(1, "new")
	f.db.put(2, "new")
	must(t, sender.Invalidate(f.ctx, 1))
	must(t, sender.client.InvalidateKeys(f.ctx, "other:1"))
	// Each run of the script is an event, and a pipeline is quick on a busy machine.
	must(t, second(f.rdb.Pipelined(f.ctx, func(pipe redis.Pipeliner) error {
		for range events - 3 {
			pipe.Do(f.ctx, *lastScript.Load()...)
		}
		return nil
	})))
	must(t, sender.Invalidate(f.ctx, 2))

	for _, n := range []*node{never, cut} {
		reads.Store(0)
		n.sync()
		atMost(t, "reads of the log", reads.Load(), 2)
		equal(t, "events replayed", n.client.Stats().Replayed, events)
		n.expect(0, "old", knell.FromL1)
		n.expect(1, "new")
		n.expect(2, "new")
	}
}

func TestRequestsAreFetchedInFewRoundTrips(t *testing.T) {
	t.Parallel()
	const requests = 1000
	f := newFleet(t)
	fetches, err := f.nc.SubscribeSync("$JS.API.CONSUMER.MSG.NEXT.>")
	must(t, err)
	must(t, f.nc.Flush())
	a := f.join()
	for key := range requests {
		must(t, f.nc.Publish("knell.shop.invalidate", fmt.Appendf(nil, `{"keys":["product:%d"]}`, key)))
	}
	f.awaitStored(requests)
	f.awaitRequestsDone()
	a.until("every request to be committed", func(s knell.Stats) bool { return s.RequestsCommitted == requests })

	count, _, err := fetches.Pending()
	must(t, err)
	equal(t, "fetches were seen", count > 0, true)
	atMost(t, "fetches", count, requests/50)
}

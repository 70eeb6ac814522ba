package scenarios

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestRequestPublishedWhileNoInstanceRuns(t *testing.T) {
	t.Parallel()
	for name, purge := range map[string]bool{"kept": false, "purged unread": true} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a := f.join(ticking(testStaleness))
			f.db.put(1, "old", "brand:7")
			a.expect(1, "old")
			must(t, a.client.Close())

			f.db.put(1, "new", "brand:7")
			must(t, f.publisher().InvalidateTags(f.ctx, "brand:7"))
			if purge {
				must(t, f.stream().Purge(f.ctx))
			}
			b := f.join()
			b.expect(1, "new", knell.FromLoader)

			// Once it is committed, even an instance that never sees the stream is safe.
			b.in.Clock.Skip(testStaleness / 4)
			b.sync()
			equal(t, "pending", b.client.Stats().Pending, 0)
			f.join(withoutNATS).expect(1, "new")
		})
	}
}

func TestRequestIsCommittedThoughItsCommitterIsDead(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	committer := f.join()
	f.db.put(1, "old")
	committer.expect(1, "old")

	// The only consumer takes the request, and never gets to commit it.
	g := committer.redis.holdRequest(t, f.script("invalidate"))
	f.db.put(1, "new")
	must(t, f.publisher().InvalidateKeys(f.ctx, "product:1"))
	g.await()

	other := f.join()
	equal(t, "requests committed by the other instance", other.client.Stats().RequestsCommitted, 1)
	other.expect(1, "new", knell.FromLoader)

	// The late commit finds the work done, and leaves the new value alone.
	g.open()
	committer.sync()
	committer.expect(1, "new", knell.FromL2)
}

func TestSeenRequestDistrustsBothTiers(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.db.put(1, "old", "brand:7")
	f.db.put(2, "kept")
	a.expect(1, "old")
	a.expect(2, "kept")

	g := a.redis.holdRequest(t, f.script("invalidate"))
	f.db.put(1, "new", "brand:7")
	must(t, f.publisher().InvalidateTags(f.ctx, "brand:7"))
	g.await()
	a.expect(2, "kept", knell.FromL1)
	before := a.redis.trips.Load()
	read := a.start(1)
	testenv.Eventually(t, "the read to reach Redis", func() bool { return a.redis.trips.Load() > before })
	g.open()
	read.expect("new")
}

// logBuffer is a log that tests can read while it is written.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) attach(cfg *knell.Config) { cfg.Logger = slog.New(slog.NewTextHandler(l, nil)) }

func (l *logBuffer) want(t *testing.T, text string) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	if !strings.Contains(l.buf.String(), text) {
		t.Fatalf("the log lacks %q:\n%s", text, &l.buf)
	}
}

func TestMalformedMessagesBlockNothing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var log logBuffer
	a := f.join(withConfig(log.attach))
	for key := range 3 {
		f.db.put(key, "old")
		a.expect(key, "old")
		f.db.put(key, "new")
	}
	terminated, err := f.nc.SubscribeSync("$JS.EVENT.ADVISORY.CONSUMER.MSG_TERMINATED.>")
	must(t, err)

	requests := []string{``, `not JSON`, `{}`, `{"key":["product:0"]}`, `{"keys":[0]}`, `{"keys":["product:1",""]}`}
	events := []string{`[`, `{"v":1}`, `{"v":1,"partition":7,"epoch":"00000000000000aa","seq":1,"all":true}`}
	for subject, messages := range map[string][]string{"knell.shop.invalidate": requests, "knell.shop.event": events} {
		for _, m := range messages {
			_, err := f.jetStream().Publish(f.ctx, subject, []byte(m))
			must(t, err)
		}
	}
	must(t, f.publisher().InvalidateKeys(f.ctx, "product:2"))
	a.sync()

	a.expect(0, "old", knell.FromL1)
	a.expect(1, "new") // What a faulty request does name is invalidated.
	a.expect(2, "new")
	equal(t, "malformed", a.client.Stats().Malformed, int64(len(requests)+len(events)))
	log.want(t, `unknown field \"key\"`)
	for range requests {
		_, err := terminated.NextMsgWithContext(f.ctx)
		must(t, err)
	}
	f.awaitRequestsDone()
}

func TestNewerFormatsAreSafe(t *testing.T) {
	t.Parallel()
	newer := map[string]func(*fleet){
		"event": func(f *fleet) {
			_, err := f.jetStream().Publish(f.ctx, "knell.shop.event", []byte(`{"v":2,"keys":{"product":[1]}}`))
			must(f.t, err)
			f.evict("e:product:1")
		},
		"request": func(f *fleet) {
			_, err := f.jetStream().Publish(f.ctx, "knell.shop.invalidate", []byte(`{"v":2,"prefixes":["product:"]}`))
			must(f.t, err)
		},
		"log entry": func(f *fleet) {
			must(f.t, f.join(withoutNATS).Invalidate(f.ctx, 1))
			f.evict("log")
			epoch := f.rdb.Get(f.ctx, testPrefix+"head").Val()[2:18]
			must(f.t, f.rdb.Do(f.ctx, "XADD", testPrefix+"log", "1-1", "e", epoch, "t", 0, "c", `{"v":2}`).Err())
		},
	}
	for name, send := range newer {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			var log logBuffer
			a := f.join(withConfig(log.attach))
			f.db.put(1, "old")
			a.expect(1, "old")
			f.db.put(1, "new")
			send(f)
			a.sync()
			a.expect(1, "new", knell.FromLoader)
			log.want(t, "newer message format")
		})
	}

	t.Run("entry", func(t *testing.T) {
		f := newFleet(t)
		var log logBuffer
		must(t, f.join().Set(f.ctx, 1, "old"))
		must(t, f.rdb.SetRange(f.ctx, testPrefix+"e:product:1", 0, "2").Err())
		f.db.put(1, "new")
		f.join(withConfig(log.attach)).expect(1, "new", knell.FromLoader)
		log.want(t, "newer format")
	})

	t.Run("head", func(t *testing.T) {
		f := newFleet(t)
		var log logBuffer
		a := f.join(withConfig(log.attach))
		f.db.put(1, "old")
		a.expect(1, "old")
		must(t, f.rdb.Set(f.ctx, testPrefix+"head", "2 whatever", 0).Err())
		f.db.put(1, "new")
		if err := a.client.Sync(f.ctx); err == nil {
			t.Fatal("Sync accepted the head")
		}
		a.expect(1, "new", knell.FromLoader)
		equal(t, "state", a.client.Stats().State, knell.Refused)
		equal(t, "head", f.rdb.Get(f.ctx, testPrefix+"head").Val(), "2 whatever")
		log.want(t, "newer format")
	})
}

func TestManyInstancesOpenAtOnce(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	clients := make([]*knell.Client, 24)
	var opening errgroup.Group
	for i := range clients {
		opening.Go(func() (err error) {
			if clients[i], err = f.open(f.config()); err == nil {
				t.Cleanup(func() { _ = clients[i].Close() })
			}
			return err
		})
	}
	must(t, opening.Wait())
	must(t, clients[0].InvalidateTags(f.ctx, "brand:7"))
	for _, c := range clients[1:] {
		testenv.Eventually(t, "the event to arrive", func() bool { return c.Stats().Events == 1 })
		equal(t, "epoch changes", c.Stats().EpochChanges, 0)
	}
}

func TestOperatorsStreamIsUsedAsItIs(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	made, err := f.jetStream().CreateStream(f.ctx, jetstream.StreamConfig{
		Name: "CACHES", Subjects: []string{"knell.>"}, Storage: jetstream.MemoryStorage, MaxMsgs: 500,
	})
	must(t, err)
	before := fmt.Sprint(made.CachedInfo().Config)

	a, b := f.join(), f.join()
	f.db.put(1, "old")
	b.expect(1, "old")
	must(t, f.nc.Publish("knell.other.event", []byte("not ours")))
	f.db.put(1, "new")
	must(t, a.Invalidate(f.ctx, 1))
	testenv.Eventually(t, "the event to arrive", func() bool { return b.get(1) == "new" })
	f.db.put(1, "newer")
	must(t, f.publisher().InvalidateKeys(f.ctx, "product:1"))
	testenv.Eventually(t, "the request to arrive", func() bool { return b.get(1) == "newer" })

	equal(t, "the stream's settings", fmt.Sprint(f.stream().CachedInfo().Config), before)
	equal(t, "malformed", b.client.Stats().Malformed, 0)
}

func TestUnfitStreamIsRefused(t *testing.T) {
	t.Parallel()
	for want, cfg := range map[string]jetstream.StreamConfig{
		"retention":        {Subjects: []string{"knell.shop.*"}, Retention: jetstream.WorkQueuePolicy},
		"knell.shop.event": {Subjects: []string{"knell.shop.invalidate"}},
	} {
		f := newFleet(t)
		cfg.Name = "CACHES"
		_, err := f.jetStream().CreateStream(f.ctx, cfg)
		must(t, err)
		_, err = f.open(f.config())
		wantErr(t, err, natsio.ErrUnfit)
		wantText(t, err, want)
	}
}

// A power cut takes the stream's latest messages, and their sequences are used again.
func TestRequestUnderAReusedSequence(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	restore := f.snapshotStream()
	for range 3 {
		must(t, f.publisher().InvalidateKeys(f.ctx, "product:99"))
	}
	a.sync()

	a.cutNATS()
	restore()
	f.db.put(1, "new")
	must(t, f.publisher().InvalidateKeys(f.ctx, "product:1"))
	for range 3 {
		must(t, f.publisher().InvalidateKeys(f.ctx, "product:98"))
	}
	a.healNATS()
	a.sync()
	a.expect(1, "new")
	f.join(withoutNATS).expect(1, "new")
}

func TestOpenAfterTheStreamWasRewound(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	restore := f.snapshotStream()
	for range 3 {
		must(t, f.publisher().InvalidateKeys(f.ctx, "product:99"))
	}
	a.sync()
	must(t, a.client.Close())

	restore()
	f.db.put(1, "new")
	must(t, f.publisher().InvalidateKeys(f.ctx, "product:1"))
	f.join().expect(1, "new", knell.FromLoader)
}

func TestRequestPurgedUnreadSuspendsL1(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.join()
	f.db.put(1, "old")
	a.expect(1, "old")
	a.cutNATS()
	f.db.put(1, "new")
	must(t, f.publisher().InvalidateKeys(f.ctx, "product:1"))
	must(t, f.stream().Purge(f.ctx))
	a.healNATS()

	a.pause()
	equal(t, "value while the loss is open", a.get(1), "new")
	a.pause()
	a.sync()
	a.expect(1, "new", knell.FromLoader)
	a.expect(1, "new", knell.FromL1)
}

// snapshotStream copies the NATS server's files, and returns a function that
// restarts the server on the copy.
func (f *fleet) snapshotStream() (restore func()) {
	dir, saved := f.nats.Server().JetStreamConfig().StoreDir, f.t.TempDir()
	restart := func(from, to string) {
		reconnects := f.nc.Stats().Reconnects
		f.nats.Stop()
		must(f.t, os.RemoveAll(to))
		must(f.t, os.CopyFS(to, os.DirFS(from)))
		must(f.t, f.nats.Restart(f.ctx))
		testenv.Eventually(f.t, "NATS to reconnect", func() bool { return f.nc.Stats().Reconnects > reconnects && f.nc.IsConnected() })
	}
	restart(dir, saved)
	return func() { restart(saved, dir) }
}

func TestLargeBatchesAreSplit(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a, b := f.join(), f.join()
	// More names than Lua can unpack, and more bytes than a message holds, since
	// a control character takes six in JSON.
	names := make([]string, 9000)
	for i := range names {
		if names[i] = fmt.Sprint("other:", i); i < 200 {
			names[i] += strings.Repeat("\x01", 1000)
		}
	}
	senders := map[int]func(context.Context, ...string) error{1: a.client.InvalidateKeys, 2: f.publisher().InvalidateKeys}
	for key, send := range senders {
		f.db.put(key, "old")
		b.expect(key, "old")
		f.db.put(key, "new")
		must(t, send(f.ctx, append(names, fmt.Sprint("product:", key))...))
		testenv.Eventually(t, "the last key to arrive", func() bool { return b.get(key) == "new" })
	}
}

func TestPublisherNamesAMissingStream(t *testing.T) {
	t.Parallel()
	n := testenv.NATS(t)
	p, err := bus.NewPublisher(n.Conn(t), "typo")
	must(t, err)
	err = p.InvalidateTags(testenv.Context(t), "brand:7")
	wantErr(t, err, bus.ErrNoStream)
	wantText(t, err, "knell.typo.invalidate")
}

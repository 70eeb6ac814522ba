package natsio_test

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/testkit/testenv"
)

func request(keys ...string) string { return string(bus.EncodeRequest(coherence.Change{Keys: keys})) }

// liveAndStored runs a test with an instance that hears a request, and with one that opens after it.
func liveAndStored(t *testing.T, test func(f *fleet, then func(before *member, nc *nats.Conn, send func()) *member)) {
	t.Parallel()
	// A lapsed lease makes a key load too, and would be taken for an invalidation.
	start := func(t *testing.T) *fleet {
		f := newFleet(t)
		f.maxStaleness = time.Minute
		return f
	}
	t.Run("live", func(t *testing.T) {
		test(start(t), func(m *member, _ *nats.Conn, send func()) *member { send(); return m })
	})
	t.Run("stored", func(t *testing.T) {
		f := start(t)
		test(f, func(m *member, nc *nats.Conn, send func()) *member {
			must(t, m.Close())
			send()
			return f.open(nc)
		})
	})
}

func TestRequestOverTheLimitHolds(t *testing.T) {
	liveAndStored(t, func(f *fleet, then func(*member, *nats.Conn, func()) *member) {
		nc := testenv.ConfiguredNATS(f.t, "jetstream: enabled\nmax_payload: 8MB").Conn(f.t)
		m := f.open(nc)
		m.warm("named", "other")
		m = then(m, nc, func() { f.store(nc, request(longKeys(1_100_000, "c:named")...), nil) })
		m.wantFresh(map[string]bool{"named": true, "other": false})
		m = then(m, nc, func() { f.store(nc, request(longKeys(3_000_000, "c:other")...), nil) })
		m.wantFresh(map[string]bool{"other": true})
	})
}

func TestRequestNamesBothUnicodeForms(t *testing.T) {
	liveAndStored(t, func(f *fleet, then func(*member, *nats.Conn, func()) *member) {
		nc := testenv.NATS(f.t).Conn(f.t)
		m := f.open(nc)
		m.warm("caf\u00e9", "the\u0301", "cafe")
		m = then(m, nc, func() { f.store(nc, request("c:cafe\u0301", "c:th\u00e9"), nil) })
		m.wantFresh(map[string]bool{"caf\u00e9": true, "the\u0301": true, "cafe": false})
	})
}

func TestRequestRepublishedFromAnotherStreamHolds(t *testing.T) {
	const noLeaderGet = `, permissions: {publish: {deny: "$JS.API.STREAM.MSG.GET.>"}}`
	t.Parallel()
	for name, permissions := range map[string]string{"leader": "", "direct gets only": noLeaderGet} {
		t.Run(name, func(t *testing.T) {
			liveAndStored(t, func(f *fleet, then func(*member, *nats.Conn, func()) *member) {
				n := testenv.ConfiguredNATS(f.t, "jetstream: enabled\nno_auth_user: u\nauthorization { users: [{user: u, password: p"+permissions+"}] }")
				nc := n.Conn(f.t, nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
				js, own := jetStream(f.t, nc), f.ownStream(nc, jetstream.StreamConfig{AllowDirect: true, RePublish: republish})
				_, err := js.CreateStream(f.ctx, jetstream.StreamConfig{
					Name: "ORDERS", Subjects: []string{"orders"}, FirstSeq: 500, RePublish: &jetstream.RePublish{Source: "orders", Destination: shop.Requests()},
				})
				must(f.t, err)
				m := f.open(nc)
				m.warm("named", "other")
				then(m, nc, func() {
					_, err := js.Publish(f.ctx, "orders", []byte(request("c:named")))
					must(f.t, err)
					testenv.EventuallyNoError(f.t, "the copy", func() error { _, err := own.GetLastMsgForSubject(f.ctx, shop.Requests()); return err })
				}).wantFresh(map[string]bool{"named": true, "other": false})
			})
		})
	}
}

func TestRequestWithHeadersThatCannotBeParsedHolds(t *testing.T) {
	liveAndStored(t, func(f *fleet, then func(*member, *nats.Conn, func()) *member) {
		n := testenv.NATS(f.t)
		nc := n.Conn(f.t, nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
		m := f.open(nc)
		m.warm("named", "other")
		then(m, nc, func() {
			conn, err := net.Dial("tcp", n.Addr())
			must(f.t, err)
			defer func() { must(f.t, conn.Close()) }()
			must(f.t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
			header, body := "no version\r\n\r\n", request("c:named")
			_, err = fmt.Fprintf(conn, "CONNECT {\"headers\":true}\r\nSUB ack 1\r\nHPUB %s ack %d %d\r\n%s%s\r\n", shop.Requests(), len(header), len(header+body), header, body)
			for lines, line := bufio.NewReader(conn), ""; err == nil && !strings.Contains(line, `"seq"`); {
				line, err = lines.ReadString('\n')
			}
			must(f.t, err)
		}).wantFresh(map[string]bool{"named": true, "other": false})
	})
}

func TestMessageThatLooksLikeAStatusDoesNotStopAConsumedFeed(t *testing.T) {
	f := newFleet(t)
	nc := testenv.NATS(t).Conn(t)
	f.ownStream(nc, jetstream.StreamConfig{})
	to := slowReceiver{f.ctx, make(chan control.Delivered, 100)}
	b := newBus(t, nc, to)
	check(t, b)
	f.store(nc, "", nats.Header{"Status": {"100"}})
	_, err := b.Read(testenv.Context(t), []uint64{1})
	must(t, err)
	check(t, b)
	f.store(nc, request("c:a"), nil)
	testenv.Eventually(t, "the next message", func() bool { return len(to.delivered) > 0 && (<-to.delivered).Seq == 2 })
}

// small are two ways to refuse a message of 100 KB.
var small = map[string]func(*fleet) *testenv.NATSServer{
	"max_payload": func(f *fleet) *testenv.NATSServer {
		return testenv.ConfiguredNATS(f.t, "jetstream: enabled\nmax_payload: 16KB")
	},
	"max_msg_size": func(f *fleet) *testenv.NATSServer {
		n := testenv.NATS(f.t)
		f.ownStream(n.Conn(f.t), jetstream.StreamConfig{MaxMsgSize: 16 << 10, RePublish: republish})
		return n
	},
}

func TestLargeInvalidationsPassASmallLimit(t *testing.T) {
	t.Parallel()
	for name, start := range small {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			n := start(f)
			toRedis := testenv.Link(t, f.redis.Addr())
			m, cutOff := f.open(n.Conn(t)), f.openWith(knell.Config{NATS: n.Conn(t), Redis: f.redisThrough(toRedis), Timeout: 2 * time.Second})

			m.warm("published", "queued", "committed", "other")
			publisher, err := bus.NewPublisher(n.Conn(t), string(shop))
			must(t, err)
			must(t, publisher.InvalidateKeys(f.ctx, longKeys(100_000, "c:published")...))
			m.wantFresh(map[string]bool{"published": true, "other": false})

			toRedis.Cut(link.Both)
			testenv.EventuallyNoError(t, "a queued invalidation", func() error { return cutOff.InvalidateKeys(f.ctx, longKeys(100_000, "c:queued")...) })
			m.wantFresh(map[string]bool{"queued": true, "other": false})

			// Without Redis, only the stream can bring the event.
			testenv.Eventually(t, "a hit without Redis", func() bool {
				before := cutOff.cache.Stats().L1Hits
				cutOff.get("committed")
				return cutOff.cache.Stats().L1Hits > before
			})
			f.version.Add(1)
			must(t, m.InvalidateKeys(f.ctx, longKeys(100_000, "c:committed")...))
			committed := f.head()
			stream, err := natsio.FindStream(f.ctx, jetStream(t, n.Conn(t)), string(shop))
			must(t, err)
			seq := uint64(1)
			testenv.Eventually(t, "the event in the stream", func() bool {
				for ; ; seq++ {
					msg, err := stream.GetMsg(f.ctx, seq)
					if err != nil {
						return false
					}
					if e, _ := bus.ParseEvent(msg.Data); fmt.Sprint(e.Seq) == committed {
						return true
					}
				}
			})
			testenv.Eventually(t, "the event to hold", func() bool { return cutOff.get("committed") == f.version.Load() })
		})
	}
}

func (f *fleet) redisThrough(l *link.Link) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: l.Addr(), MaxRetries: -1, DialerRetries: 1})
	f.t.Cleanup(func() { must(f.t, client.Close()) })
	return client
}

// head returns the sequence of the last event.
func (f *fleet) head() string {
	return strings.Fields(f.redis.Client(f.t).Get(f.ctx, "knell:{shop:0}:head").Val())[2]
}

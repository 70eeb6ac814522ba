package natsio_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

func TestLimitsOfAnAccount(t *testing.T) {
	t.Parallel()
	for limits, mib := range map[string]int64{
		"max_consumers: 1000": 64,
		"max_consumers: 1, max_ack_pending: 1, max_streams: 1, max_bytes_required: true": 64,
		"max_file: 32MB":              30,
		"disk_max_stream_bytes: 10MB": 8,
	} {
		t.Run(limits, func(t *testing.T) {
			f := newFleet(t)
			nc := testenv.LimitedNATS(t, limits).Conn(t)
			m := f.open(nc)
			m.warm("named", "other")
			f.store(nc, request("c:named"), nil)
			m.wantFresh(map[string]bool{"named": true, "other": false})
			if got := f.stream(nc).CachedInfo().Config.MaxBytes; got != mib<<20 {
				t.Errorf("the stream takes %d bytes, want %d MiB", got, mib)
			}
		})
	}
}

func (f *fleet) stream(nc *nats.Conn) jetstream.Stream {
	f.t.Helper()
	stream, err := natsio.FindStream(f.ctx, jetStream(f.t, nc), string(shop))
	must(f.t, err)
	return stream
}

func TestOpenNamesTheLimitThatItCannotMeet(t *testing.T) {
	f := newFleet(t)
	for limits, words := range map[string]string{"max_file: 1MB": "8 MiB of the account's max_file", "max_streams: 1": "max_streams"} {
		nc := testenv.LimitedNATS(t, limits).Conn(t)
		_, err := jetStream(t, nc).CreateStream(f.ctx, jetstream.StreamConfig{Name: "OTHER"})
		must(t, err)
		_, err = f.tryOpen(knell.Config{NATS: nc})
		wantError(t, err, words)
	}
}

func TestCommitterKeepsToTheServersBatchLimit(t *testing.T) {
	f := newFleet(t)
	nc := testenv.ConfiguredNATS(t, "jetstream { limits { max_request_batch: 10 } }").Conn(t)
	f.open(nc)
	f.store(nc, request("c:a"), nil)
	testenv.Eventually(t, "the request to be acknowledged", func() bool {
		c, err := f.stream(nc).Consumer(f.ctx, shop.Committer())
		return err == nil && c.CachedInfo().AckFloor.Consumer > 0
	})
}

func TestThreeReplicasOrAnErrorWhileANodeIsDown(t *testing.T) {
	f := newFleet(t)
	cluster := testenv.NATSCluster(t)
	nodes := cluster.Nodes()
	nodes[2].Stop()
	must(t, cluster.Settle(f.ctx))
	nc := testenv.NATSConn(t, nodes[0].URL())
	if _, err := f.tryOpen(knell.Config{NATS: nc}); err != nil {
		t.Log(err)
		must(t, nodes[2].Restart(f.ctx))
		must(t, cluster.Settle(f.ctx))
		testenv.EventuallyNoError(t, "an instance", func() error { _, err := f.tryOpen(knell.Config{NATS: nc}); return err })
	}
	if got := f.stream(nc).CachedInfo().Config.Replicas; got != 3 {
		t.Errorf("the stream has %d replicas", got)
	}
	// A server that stops while it makes its copy of a stream leaves goroutines behind.
	for _, node := range nodes {
		if server := node.Server(); server != nil {
			testenv.Eventually(t, "each server's copy of the stream and its consumer", func() bool {
				info, err := server.Jsz(nil)
				return err == nil && info.Streams == 1 && info.Consumers == 1
			})
		}
	}
}

func TestJetStreamBehindALeafNode(t *testing.T) {
	f := newFleet(t)
	hub, leaf := testenv.LeafNATS(t, "")
	nc := leaf.Conn(t)
	for domain, words := range map[string]string{"": "JetStreamDomain", "typo": `"typo" does not exist`, "$JS.hub.API": "its name alone"} {
		_, err := f.tryOpen(knell.Config{NATS: nc, JetStreamDomain: domain})
		wantError(t, err, words)
	}
	cfg := knell.Config{NATS: nc, JetStreamDomain: "hub"}
	m := f.openWith(cfg)
	m.warm("named", "other")
	must(t, m.Close())

	// The largest request that the stream takes must be readable through the link.
	stream, padded := f.stream(hub.Conn(t)), request("c:named")
	limited := stream.CachedInfo().Config
	f.store(hub.Conn(t), padded+strings.Repeat(" ", int(limited.MaxMsgSize)-len(padded)), nil)
	f.openWith(cfg).wantFresh(map[string]bool{"named": true, "other": false})

	limited.MaxMsgSize = -1
	_, err := jetStream(t, hub.Conn(t)).UpdateStream(f.ctx, limited)
	must(t, err)
	_, err = f.tryOpen(cfg)
	wantError(t, err, "max_msg_size must be at most")
}

func TestTwoStreamsOnOneSubjectAreReported(t *testing.T) {
	f := newFleet(t)
	hub, leaf := testenv.LeafNATS(t, "jetstream { domain: leaf }")
	nc := leaf.Conn(t)
	m := f.openWith(knell.Config{NATS: nc, JetStreamDomain: "hub", Redis: f.redis.Client(t)})
	m.warm("named")
	testenv.Eventually(t, "the hub's stream to be heard", func() bool { return natsio.CheckAlone(f.ctx, nc, string(shop), false) != nil })
	_, err := f.tryOpen(knell.Config{NATS: nc})
	wantError(t, err, "JetStream domain")

	// The first release makes a second stream without asking.
	local := jetStream(t, nc)
	_, err = local.CreateStream(f.ctx, f.stream(hub.Conn(t)).CachedInfo().Config)
	must(t, err)
	testenv.Eventually(t, "the report", func() bool { return strings.Contains(fmt.Sprint(m.Stats().Err), "two streams") })
	publisher, err := bus.NewPublisherWithDomain(nc, string(shop), "hub")
	must(t, err)
	must(t, publisher.InvalidateKeys(f.ctx, "c:named"))
	testenv.Eventually(t, "the request to hold", func() bool { return m.get("named") == f.version.Load() })
	astray, err := bus.NewPublisherWithDomain(nc, string(shop), "elsewhere")
	must(t, err)
	if err := astray.InvalidateKeys(f.ctx, "c:named"); !errors.Is(err, bus.ErrNoStream) {
		t.Errorf("with no stream in its domain, a publisher got %v", err)
	}

	must(t, local.DeleteStream(f.ctx, shop.Stream()))
	testenv.Eventually(t, "health", func() bool { return m.Stats().State == knell.Healthy })
}

func TestPromisesHoldOnEachArrangement(t *testing.T) {
	configured := func(config string) func(*testing.T) *nats.Conn {
		return func(t *testing.T) *nats.Conn { return testenv.ConfiguredNATS(t, "jetstream: enabled\n"+config).Conn(t) }
	}
	for name, start := range map[string]func(*testing.T) *nats.Conn{
		"limited account": func(t *testing.T) *nats.Conn {
			return testenv.LimitedNATS(t, "max_consumers: 1, max_ack_pending: 5, max_file: 20MB, max_streams: 1, max_bytes_required: true").Conn(t)
		},
		"allow_direct": func(t *testing.T) *nats.Conn {
			nc := testenv.NATS(t).Conn(t)
			_, err := jetStream(t, nc).CreateStream(t.Context(), jetstream.StreamConfig{Name: "OWN", Subjects: []string{"knell.>"}, AllowDirect: true})
			must(t, err)
			return nc
		},
		"leaf node":         func(t *testing.T) *nats.Conn { _, leaf := testenv.LeafNATS(t, ""); return leaf.Conn(t) },
		"large max_payload": configured("max_payload: 16MB"),
		"small max_payload": configured("max_payload: 4KB"),
	} {
		t.Run(name, func(t *testing.T) {
			opts := verify.Options{
				Redis: testenv.Redis(t).Client(t), NATS: start(t), Instances: 3, Duration: 1500 * time.Millisecond, Timeout: 10 * time.Second,
				Spec:     verify.Spec{Keys: 50, MaxStaleness: 500 * time.Millisecond},
				Workload: verify.Workload{Reads: 2000, Writes: 40},
			}
			if name == "leaf node" {
				opts.JetStreamDomain = "hub"
			}
			report, err := verify.Run(t.Context(), opts)
			must(t, err)
			if t.Logf("%d reads, %d writes", report.Reads, report.Writes); report.Violations > 0 || len(report.Needless) > 0 {
				t.Errorf("violations: %v; needless loads: %v", report.First, report.Needless)
			}
		})
	}
}

//go:build unix

package integration

import (
	"errors"
	"fmt"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

var natsFaults = []fault{
	{"nats-restart", restartNATS},
	{"stream-purge", func(f *fleet) { missThen(f, purgeStream) }},
	{"stream-delete", func(f *fleet) { missThen(f, deleteStream) }},
	{"stream-purge-with-queued-requests", func(f *fleet) { queueThen(f, purgeStream) }},
	{"stream-delete-with-queued-requests", func(f *fleet) { queueThen(f, deleteStream) }},
	{"slow-consumer-at-server", slowAtServer},
	{"slow-consumer-at-client", slowAtClient},
}

func restartNATS(f *fleet) {
	a, b, _ := f.cast()
	f.nats.Stop()
	f.untilState(knell.NATSDown, f.procs...)
	f.probe(invalidation(a, succeeds, succeeds), invalidation(b, succeeds, succeeds))
	f.servesL1(f.modes, f.procs...)
	f.untilGrown("events replayed from the log", replayed, f.procs...)
	f.must(f.nats.Restart(f.t.Context()))
	f.untilGrown("events republished", republished, f.procs...)
}

func loseStreamLeaders(f *fleet) {
	for _, m := range f.modes {
		a, _, _ := f.cast()
		ctx := f.t.Context()
		f.replicatedLeader(m)
		leader, err := f.natsCluster.StreamLeader(ctx, m.subjects().Stream())
		f.must(err)
		leader.Stop()
		f.notef("stopped %s, the leader in mode %v", leader.Name(), m)
		f.probeSuccess(a)
		f.untilOtherLeader(m, leader.Name())
		f.servesL1(f.modes, f.procs...)
		f.must(leader.Restart(ctx))
		f.must(f.natsCluster.Settle(ctx))
	}
}

// replicatedLeader waits until a stream has three current replicas, and names its leader.
func (f *fleet) replicatedLeader(m mode) (leader string) {
	f.t.Helper()
	f.eventually("three current replicas", func() error {
		cluster := f.stream(m).CachedInfo().Cluster
		if leader = cluster.Leader; len(cluster.Replicas) != 2 || !cluster.Replicas[0].Current || !cluster.Replicas[1].Current {
			return fmt.Errorf("%+v", cluster)
		}
		return nil
	})
	return leader
}

func (f *fleet) untilOtherLeader(m mode, old string) {
	f.t.Helper()
	f.eventually("another leader", func() error {
		if now := f.stream(m).CachedInfo().Cluster.Leader; now == old || now == "" {
			return fmt.Errorf("the leader is %q", now)
		}
		return nil
	})
}

func purgeStream(f *fleet, m mode) {
	f.excuseLoads()
	stream := f.stream(m)
	last := stream.CachedInfo().State.LastSeq
	f.must(stream.Purge(f.t.Context()))
	if first := f.stream(m).CachedInfo().State.FirstSeq; last == 0 || first <= last {
		f.t.Fatalf("the stream ended at %d, and starts at %d after the purge", last, first)
	}
}

// deleteStream leaves it to the instances to make the stream again.
func deleteStream(f *fleet, m mode) {
	f.excuseLoads()
	created := f.stream(m).CachedInfo().Created
	f.must(f.js.DeleteStream(f.t.Context(), m.subjects().Stream()))
	if f.stream(m).CachedInfo().Created.Equal(created) {
		f.t.Fatal("the stream is still the old one")
	}
}

// missThen destroys messages that one process has not read.
func missThen(f *fleet, destroy func(*fleet, mode)) {
	a, b, _ := f.cast()
	a.nats.Cut(link.Both)
	f.untilState(knell.NATSDown, a)
	f.stage(invalidation(b, succeeds, succeeds), request(b))
	for _, m := range f.modes {
		destroy(f, m)
	}
	f.notef("destroyed the messages")
	a.nats.Heal()
	f.outlast()
	f.readReserved()
	f.untilGrown("events replayed from the log", replayed, a)
	f.probeSuccess(b)
}

// queueThen destroys requests that Redis does not have yet, and that one process
// has not read. That process is the first to have both servers back.
func queueThen(f *fleet, destroy func(*fleet, mode)) {
	a, b, c := f.cast()
	f.excuseLoads()
	for _, p := range f.procs {
		p.redis.Cut(link.Both)
	}
	f.untilState(knell.RedisDown, f.procs...)
	a.nats.Cut(link.Both)
	f.untilState(knell.Isolated, a)
	f.stage(invalidation(b, succeeds, fails), request(b))
	f.untilGrown("queued invalidations", func(s Status) int64 { return s.Queued }, b)
	for _, m := range f.modes {
		destroy(f, m)
	}
	f.notef("destroyed the messages")
	a.nats.Heal()
	f.untilState(knell.RedisDown, a)
	f.outlast()
	f.readReserved()
	a.redis.Heal()
	f.untilState(knell.Healthy, a)
	f.readReserved()
	f.outlast()
	f.readReserved()
	f.servesL1(f.modes[:1], f.procs...)
	b.redis.Heal()
	c.redis.Heal()
}

// floodMessages of half a MiB are more than the 64 MiB that NATS's server
// keeps for a reader, and what the sockets hold.
const floodMessages = 176

func (f *fleet) flood(subject string, bytes, count int) {
	ballast := make([]byte, bytes)
	for range count {
		f.must(f.nc.Publish(subject, ballast))
	}
	f.must(f.nc.FlushTimeout(testenv.Patience))
}

// slowAtServer makes the server give up on a connection, and on all that it held for it.
func slowAtServer(f *fleet) {
	a, b, _ := f.cast()
	before := f.nats.Server().NumSlowConsumers()
	ask[None](a, "Listen", floodMessages)
	a.nats.Drop(link.ToClient)
	f.flood(ballastSubject, 512<<10, floodMessages)
	f.eventually("the server to find a slow consumer", func() error {
		if f.nats.Server().NumSlowConsumers() == before {
			return errors.New("it has found none")
		}
		return nil
	})
	f.probeSuccess(b)
	f.untilGrown("events replayed from the log", replayed, a)
	f.servesL1(f.modes, f.procs...)
	a.nats.Heal()
}

// slowAtClient makes a subscription overflow, so that messages go missing while
// the connection stays up.
func slowAtClient(f *fleet) {
	a, b, _ := f.cast()
	dropped := func() int { return ask[int](a, "Dropped", None(false)) }
	ask[None](a, "Jam", true)
	for _, m := range f.modes {
		_, err := f.js.Publish(f.t.Context(), m.subjects().Events(), []byte("not an event"))
		f.must(err)
	}
	f.untilGrown("the subscription stuck", func(s Status) int64 { return s.Malformed }, a)
	for _, m := range f.modes {
		// The client keeps 64 MiB too. Ever smaller messages leave no room even for an event.
		feed := "_knell." + m.String() + ".feed.ballast"
		f.flood(feed, 512<<10, 128)
		f.flood(feed, 4<<10, 256)
		f.flood(feed, 16, 512)
	}
	ask[time.Duration](a, "RoundTrip", natsServer)
	before := dropped()
	f.probeSuccess(b)
	f.eventually("events to be dropped", func() error {
		if n := dropped(); n <= before {
			return fmt.Errorf("%d were dropped before the writes, and %d now", before, n)
		}
		return nil
	})
	ask[None](a, "Jam", false)
}

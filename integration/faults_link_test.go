//go:build unix

package integration

import (
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/link"
)

var sides = []struct {
	name string
	dir  link.Direction
}{{"to-server", link.ToServer}, {"to-client", link.ToClient}, {"both-ways", link.Both}}

func dropFaults() []fault {
	faults := []fault{
		{"drop-both-links", dropBothLinks},
		{"drop-crossed", dropCrossed},
		{"drop-redis-for-all", dropRedisForAll},
		{"drop-nats-for-all", dropNATSForAll},
	}
	for _, side := range sides {
		faults = append(faults,
			fault{"drop-redis-" + side.name, func(f *fleet) { dropRedis(f, side.dir) }},
			fault{"drop-nats-" + side.name, func(f *fleet) { dropNATS(f, side.dir) }})
	}
	return faults
}

func delayFaults() []fault {
	faults := []fault{{"delay-both-links", func(f *fleet) { delay(f, link.Both, redisServer, natsServer) }}}
	for _, side := range sides {
		faults = append(faults,
			fault{"delay-redis-" + side.name, func(f *fleet) { delay(f, side.dir, redisServer) }},
			fault{"delay-nats-" + side.name, func(f *fleet) { delay(f, side.dir, natsServer) }})
	}
	return faults
}

// mend heals links. The seed chooses whether what they hold is lost or arrives late.
func (f *fleet) mend(procs ...*process) {
	lose := f.coin()
	f.notef("healing; held data is lost: %t", lose)
	for _, p := range procs {
		p.heal(lose)
	}
}

func dropRedis(f *fleet, dir link.Direction) {
	a, b, c := f.cast()
	f.excuseLoads()
	a.redis.Drop(dir)
	// These writes come before the process has noticed anything.
	f.probe(invalidation(b, succeeds, succeeds), request(b))
	f.untilState(knell.RedisDown, a)
	f.probe(invalidation(b, succeeds, succeeds), request(a), invalidation(a, succeeds, fails))
	f.servesL1(f.modes[:1], a)
	f.stopsServingL1(strict, a)
	f.servesL1(f.modes, b, c)
	f.mend(a)
}

func dropNATS(f *fleet, dir link.Direction) {
	a, b, _ := f.cast()
	a.nats.Drop(dir)
	f.probe(invalidation(b, succeeds, succeeds), request(b), invalidation(a, succeeds, succeeds))
	f.untilState(knell.NATSDown, a)
	f.probe(invalidation(b, succeeds, succeeds), request(b), invalidation(a, succeeds, succeeds))
	f.untilGrown("events replayed from the log", replayed, f.procs...)
	f.servesL1(f.modes, f.procs...)
	f.mend(a)
}

func dropBothLinks(f *fleet) {
	a, b, c := f.cast()
	a.redis.Drop(link.Both)
	a.nats.Drop(link.Both)
	f.probe(invalidation(b, succeeds, succeeds), request(b))
	f.untilState(knell.Isolated, a)
	// Once the links are back, converge holds the others to this one too.
	f.stage(invalidation(a, fails, fails))
	for _, m := range f.modes {
		f.stopsServingL1(m, a)
	}
	f.servesL1(f.modes, b, c)
	f.mend(a)
}

// dropCrossed leaves two processes with no server in common. The third joins them.
// The bound then rests on its speed, so the simulator judges how soon the writes
// arrive, and this only that they do.
func dropCrossed(f *fleet) {
	a, b, _ := f.cast()
	f.excuseLoads()
	resume := f.suspendBound("the links are back")
	a.redis.Drop(link.Both)
	b.nats.Drop(link.Both)
	f.untilState(knell.RedisDown, a)
	f.untilState(knell.NATSDown, b)
	f.servesL1(f.modes[:1], a)
	f.servesL1(f.modes, b)
	f.stage(invalidation(a, succeeds, fails), invalidation(b, succeeds, succeeds), request(a))
	f.servesLatest(f.modes[:1], a)
	f.servesLatest(f.modes, b)
	f.mend(a, b)
	f.untilState(knell.Healthy, a, b)
	resume()
}

// dropRedisForAll also replaces a process, which must not trust the entries that
// Redis has kept until the queued requests are committed.
func dropRedisForAll(f *fleet) {
	a, b, c := f.cast()
	f.excuseLoads()
	for _, p := range f.procs {
		p.redis.Drop(link.Both)
	}
	f.probeRedisDown(a, b)
	c.kill()
	c.restart()
	f.readReserved()
	f.untilState(knell.Healthy, c)
	f.mend(a, b)
}

func dropNATSForAll(f *fleet) {
	a, b, _ := f.cast()
	for _, p := range f.procs {
		p.nats.Drop(link.Both)
	}
	f.probe(invalidation(a, succeeds, succeeds), invalidation(b, succeeds, succeeds))
	f.untilState(knell.NATSDown, f.procs...)
	f.servesL1(f.modes, f.procs...)
	f.mend(f.procs...)
}

// delay makes a round trip take part of a lease, and then more than a whole one.
func delay(f *fleet, dir link.Direction, to ...Server) {
	a, b, c := f.cast()
	for _, leases := range []float64{0.2 + 0.6*f.rng.Float64(), 1.05 + 0.3*f.rng.Float64()} {
		trip := time.Duration(leases * float64(f.bound))
		f.notef("a round trip takes %v", trip)
		var pings []func() (time.Duration, error)
		for _, s := range to {
			if dir == link.Both {
				a.linkTo(s).Delay(dir, trip/2+1)
			} else {
				a.linkTo(s).Delay(dir, trip)
			}
			pings = append(pings, begin[time.Duration](a, "RoundTrip", s))
		}
		f.probe(invalidation(b, succeeds, succeeds), request(b), invalidation(a, either, either))
		for _, wait := range pings {
			took, err := wait()
			if f.must(err); took < trip {
				f.t.Fatalf("a ping took %v, through a delay of %v", took, trip)
			}
		}
	}
	f.servesL1(f.modes, b, c)
	a.heal(false)
}

package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

const (
	ms         = time.Millisecond
	maxMembers = 10
	// burstNames bounds a burst's names over all partitions, and so a run's real time.
	burstNames = 30_000
)

type dice struct{ *rand.Rand }

func (d dice) chance(p float64) bool { return d.Float64() < p }

func (d dice) between(least, most time.Duration) time.Duration {
	return least + time.Duration(d.Int64N(int64(most-least)+1))
}

// scale is as likely to fall in any order of magnitude as in another.
func (d dice) scale(least, most time.Duration) time.Duration {
	return time.Duration(float64(least) * math.Pow(float64(most)/float64(least), d.Float64()))
}

// gap is the time to the next of some events that come at random.
func (d dice) gap(mean time.Duration) time.Duration {
	return time.Duration(d.ExpFloat64()*float64(mean)) + time.Microsecond
}

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

type drawing struct {
	dice
	World
	// farthest is the longest round trip that a member may have.
	farthest time.Duration
}

// Draw returns a seed's world. A quarter have healthy servers throughout.
func Draw(seed uint64) World {
	d := &drawing{dice: dice{rand.New(rand.NewPCG(seed, 1))}}
	d.world(seed)
	if d.chance(0.5) {
		d.derivedKeys()
		if len(d.Faults) > 1 && d.Shards > 1 && d.chance(0.5) {
			d.isolate()
		}
	}
	return d.World
}

// DrawFollowed returns a seed's world with a followed database in it. Its own dice leave the rest as it is.
func DrawFollowed(seed uint64) World {
	d := &drawing{dice: dice{rand.New(rand.NewPCG(seed, 3))}, World: Draw(seed)}
	d.farthest = d.longestTrip() * 3 / 4
	d.Following = &Following{MaxLag: pick(d.dice, 500*ms, time.Second, 2*time.Second, 5*time.Second), Delay: d.scale(ms/10, 50*ms)}
	for i := range d.Keys {
		d.Keys[i].Followed = len(d.Keys[i].Inputs) == 0 && d.chance(0.7)
	}
	stays := slices.IndexFunc(d.Members, func(m Member) bool { return m.End == 0 })
	if first := d.IntN(len(d.Members)); first != stays {
		d.Following.By = append(d.Following.By, first)
	}
	if d.Following.By = append(d.Following.By, stays); d.chance(0.3) {
		return d.World
	}
	// They meet the world's own faults, if it has any.
	at := d.between(1500*ms, 5*time.Second)
	if len(d.Faults) > 0 {
		at = max(pick(d.dice, d.Faults...).From-d.MaxStaleness, 1500*ms)
	}
	if d.NATS && !d.Strict && d.chance(0.5) {
		d.split(at)
		return d.World
	}
	for range 1 + d.IntN(3) {
		d.followerFault(at + d.between(0, 2*d.MaxStaleness))
	}
	return d.World
}

// split leaves the readers one server, and makes it hard for the follower's invalidations to get there.
func (d *drawing) split(at time.Duration) {
	during, leader, readersHaveRedis := Span{at, at + d.Following.MaxLag + 5*time.Second}, d.Following.By[0], d.Shards > 1 && d.chance(0.6)
	for i := range d.Members {
		switch {
		case i == leader && readersHaveRedis:
			d.add(Refused, during, i, 1)
		case readersHaveRedis:
			d.add(Refused, during, i, Bus)
		case i != leader:
			d.add(Refused, during, i, Everyone)
		}
	}
	if !readersHaveRedis {
		d.add(Flaky, during, pick(d.dice, leader, Everyone), Bus)
	}
	// A key that is often written must also be quick to load, or L1 never holds it.
	d.Keys[3].Followed, d.Keys[3].Load, d.Keys[3].Every = true, ms, 100*ms
	d.outlast(during)
}

func (d *drawing) outlast(fault Span) {
	d.Quiet = max(d.Quiet, fault.To+d.Recovery()+d.Following.MaxLag+2*time.Second)
}

// followerFault kills the leading follower, freezes it, holds it up, or cuts it or a reader off from a server.
func (d *drawing) followerFault(at time.Duration) {
	by, reader := d.Following.By, d.IntN(len(d.Members))
	during, servers := Span{at, at + d.between(d.Following.MaxLag/2, d.Following.MaxLag+3*d.MaxStaleness)}, []int{Everyone, d.IntN(d.Shards)}
	if d.NATS {
		servers = append(servers, Bus, Bus)
	}
	switch m := &d.Members[by[0]]; d.IntN(6) {
	case 0:
		if len(d.Members) < maxMembers && at > m.Join+500*ms {
			m.End, m.Crashes, d.Following.By = at, d.chance(0.8), append(by, len(d.Members))
			d.member(during.To)
		}
	case 1:
		d.add(Pause, during, by[0], Everyone)
	case 2:
		d.add(Behind, during, Everyone, Everyone).Delay = d.between(d.Following.MaxLag/2, 2*d.Following.MaxLag)
	case 3:
		d.add(pick(d.dice, Refused, Silent), during, reader, pick(d.dice, servers...))
	default:
		if d.add(pick(d.dice, Refused, Silent, Flaky), during, by[0], pick(d.dice, servers...)); reader != by[0] && d.chance(0.6) {
			d.add(Refused, during, reader, pick(d.dice, servers...))
		}
	}
	d.outlast(during)
}

func (d *drawing) world(seed uint64) {
	d.World = World{Seed: seed, NATS: d.chance(0.9), Timeout: pick(d.dice, time.Second, 2*time.Second), Settings: coherence.Settings{
		Partitions:   pick(d.dice, 1, 1, 1, 2, 2, 3, 4, 16, 1+d.IntN(16)),
		MaxStaleness: pick(d.dice, 500*ms, time.Second, time.Second, 2*time.Second),
		Strict:       d.chance(0.3),
	}}
	d.Shards, d.farthest = min(d.Partitions, 1+d.IntN(3)), pick(d.dice, 0, 2*ms, 20*ms, 50*ms, 80*ms)
	for range 1 + d.IntN(4) {
		d.member(d.between(0, 300*ms))
	}
	d.keys()
	stormy := Span{1500 * ms, d.between(5*time.Second, 11*time.Second)}
	for range d.IntN(4) {
		d.churn(stormy)
	}
	if d.chance(0.25) {
		d.Quiet = stormy.To + 8*time.Second
		d.burst(Span{stormy.From, d.Quiet}, true)
		return
	}
	if d.chance(0.4) {
		d.burst(stormy, false)
	}
	if d.NATS && d.chance(0.15) {
		d.outage(d.between(stormy.From, stormy.To))
	} else if d.NATS && !d.Strict && len(d.Members) > 1 && seed%16 == 0 {
		d.lostRequests(d.between(stormy.From, stormy.To))
	} else {
		d.storm(stormy)
	}
	d.Quiet = stormy.To
	for _, f := range d.Faults {
		d.Quiet = max(d.Quiet, f.To)
	}
	d.Quiet += d.Recovery() + 2*time.Second
}

// outage is a fault that L1 stays warm through.
func (d *drawing) outage(at time.Duration) {
	if d.chance(0.4) {
		d.streamFault(pick(d.dice, Rewind, Redate), at)
	} else {
		d.add(Refused, Span{at, at + d.between(d.MaxStaleness, 4*d.MaxStaleness)}, Everyone, pick(d.dice, Everyone, Bus))
	}
}

// isolate leaves a member some partitions, and no news of those that may hold their inputs.
func (d *drawing) isolate() {
	during := Span{2 * time.Second, 2*time.Second + 4*d.MaxStaleness}
	if d.add(Refused, during, 0, d.IntN(d.Shards)); d.NATS {
		d.add(Refused, during, 0, Bus)
	}
	d.Quiet = max(d.Quiet, during.To+d.Recovery()+2*time.Second)
}

// lostRequests has the stream lose requests that only members without Redis have seen.
func (d *drawing) lostRequests(at time.Duration) {
	noticed, before := d.Timeout+2*d.MaxStaleness, withJitter(d.farthest)+ms
	at += noticed
	for i := 1; i < len(d.Members); i++ {
		d.add(Refused, Span{at - noticed, at + d.Timeout + 4*d.MaxStaleness}, i, Everyone)
	}
	d.add(Silent, Span{at - before, at - before + time.Microsecond}, 0, Bus)
	f := d.add(pick(d.dice, Delete, Rewind), Span{at, at}, Everyone, Bus)
	if f.Delay = before; f.Kind == Rewind {
		f.Count = 3 + d.IntN(10)
		d.add(Refused, Span{at, at + d.scale(ms, 100*ms)}, 1, Bus)
	}
}

func (d *drawing) storm(stormy Span) {
	if d.chance(0.3) {
		d.Tombstones, d.LogBytes, d.StreamMessages = pick(d.dice, 0, 8*d.Partitions), pick(d.dice, 0, 2048*d.Partitions), pick(d.dice, 0, 20)
	}
	// Faults come in clusters, so that they meet.
	for at, n := d.between(stormy.From, stormy.To), 1+d.IntN(6); n > 0; n-- {
		if d.chance(0.3) {
			at = d.between(stormy.From, stormy.To)
		}
		d.fault(at + d.between(0, d.MaxStaleness))
	}
}

func (d *drawing) member(join time.Duration) {
	if len(d.Members) < maxMembers {
		trip := func() time.Duration { return d.between(d.farthest/4, d.farthest).Truncate(ms / 10) }
		d.Members = append(d.Members, Member{Join: join, SlowClock: d.chance(0.3), RedisTrip: trip(), NATSTrip: trip()})
	}
}

func (d *drawing) keys() {
	for i := range 12 {
		k := Key{Cache: pick(d.dice, Plain, Plain, Revalidating, LocalOnly), LateTags: d.chance(0.5), Load: d.scale(ms, 300*ms)}
		if i%4 == 0 {
			k.Load = d.scale(300*ms, 10*time.Second)
		}
		switch {
		case i < 3:
			k.Tags = []string{"quiet"}
		case i == 3:
			k.Every, k.Tags = d.scale(20*ms, 400*ms), []string{"hot"}
		default:
			k.Every = d.scale(500*ms, 8*time.Second)
			for _, n := range d.Perm(6)[:d.IntN(3)] {
				k.Tags = append(k.Tags, fmt.Sprint("t", n))
			}
		}
		d.Keys = append(d.Keys, k)
	}
}

// derivedKeys adds three sections that are made from rows, two pages from those, and a
// site from a page. One section and one page have only inputs that nobody names.
func (d *drawing) derivedKeys() {
	rows := len(d.Keys)
	add := func(inputs ...int) {
		k := Key{Cache: pick(d.dice, Plain, Plain, Plain, Revalidating, LocalOnly), LateTags: d.chance(0.5), Load: d.scale(ms, 300*ms), Inputs: inputs}
		if d.chance(0.15) {
			k.Load = d.scale(300*ms, 3*time.Second)
		}
		if d.chance(0.3) {
			k.Every, k.Tags = d.scale(2*time.Second, 8*time.Second), []string{fmt.Sprint("t", d.IntN(6))}
		}
		d.Keys = append(d.Keys, k)
	}
	// Every fourth row is slow to load, and the fourth is hot.
	quick := func() int { return pick(d.dice, 5, 6, 7, 9, 10, 11) }
	add(1, 2)
	add(quick())
	add(d.IntN(rows), quick())
	add(rows, pick(d.dice, 0, 2))
	add(rows+1, pick(d.dice, rows, rows+2, quick()))
	add(rows + 4)
}

func (d *drawing) churn(during Span) {
	at, i := d.between(during.From, during.To), d.IntN(len(d.Members))
	switch m := &d.Members[i]; {
	case d.chance(0.3) || at < m.Join+500*ms:
		d.member(at)
	case d.chance(0.5):
		d.add(Pause, Span{at, at + d.scale(50*ms, 3*d.MaxStaleness)}, i, Everyone)
	default:
		m.End, m.Crashes = at, d.chance(0.6)
		d.member(at + d.between(0, 2*time.Second))
	}
}

// burst draws many small calls or few large ones. With scaled, the tombstones may
// get the size that knell's rule would give for the burst's rate.
func (d *drawing) burst(during Span, scaled bool) {
	b := Burst{Span: during, Tags: d.chance(0.5), By: d.IntN(len(d.Members)), Every: 10 * ms, Names: 1}
	if d.NATS && d.chance(0.25) {
		b.By = Everyone
	}
	copies := 1
	if b.Tags {
		copies = d.Partitions
	}
	if d.chance(0.5) {
		b.From = d.between(during.From, during.To-time.Second)
		b.To = b.From + d.between(time.Second, 2*time.Second)
	} else {
		b.To, b.Every = min(b.To, b.From+4*time.Second), 50*ms
		b.Names = max(burstNames/copies/int((b.To-b.From)/b.Every), 1)
		d.Keys[0].Load, d.Keys[1].Load = d.between(2500*ms, 4500*ms), d.between(2500*ms, 10*time.Second)
	}
	if reach := d.Interval() + 3*max(limits.RoundTrip, withJitter(d.farthest)); scaled && d.chance(0.5) {
		d.Tombstones = d.Partitions * (b.Names*int(reach/b.Every+2) + 64)
	}
	d.Bursts = append(d.Bursts, b)
}

func (d *drawing) add(kind FaultKind, during Span, member, server int) *Fault {
	d.Faults = append(d.Faults, Fault{Kind: kind, Span: during, Member: member, Server: server})
	return &d.Faults[len(d.Faults)-1]
}

func (d *drawing) fault(at time.Duration) {
	during, moment := Span{at, at + d.scale(d.MaxStaleness/4, 4*d.MaxStaleness)}, Span{at, at}
	member, shard := pick(d.dice, Everyone, d.IntN(len(d.Members)), d.IntN(len(d.Members))), d.IntN(d.Shards)
	kinds := []FaultKind{Refused, Silent, Slow, Flaky, Flaky, Evict, Evict, Flush, Full, Failover, Failover, Pause}
	if d.NATS {
		kinds = append(kinds, Refused, Silent, Slow, Flaky, Purge, Purge, Delete, Rewind, Rewind, Rewind, Redate)
	}
	switch kind := pick(d.dice, kinds...); kind {
	case Evict, Full:
		d.add(kind, during, Everyone, shard)
	case Flush:
		d.add(kind, moment, Everyone, shard)
	case Pause:
		d.add(kind, during, d.IntN(len(d.Members)), Everyone)
	case Failover:
		d.failover(at, shard)
	case Purge, Delete, Rewind, Redate:
		d.streamFault(kind, at)
	default:
		server := pick(d.dice, Everyone, shard)
		if d.NATS && d.chance(0.5) {
			server = Bus
		}
		if f := d.add(kind, during, member, server); kind == Slow {
			f.Delay = d.scale(50*ms, 2*d.MaxStaleness)
		}
	}
}

// failover has members find the new primary one by one. The old one may live on.
func (d *drawing) failover(at time.Duration, shard int) {
	d.add(Failover, Span{at, at}, Everyone, shard).Delay = d.scale(ms, time.Second)
	meanwhile := pick(d.dice, Refused, Silent, OldPrimary, OldPrimary)
	for i := range d.Members {
		if d.chance(0.6) {
			d.add(meanwhile, Span{at, at + d.scale(20*ms, 3*d.MaxStaleness)}, i, shard)
		}
	}
}

// streamFault mostly comes with a restart: members miss what came just before,
// come back one by one, and a new one may get there first.
func (d *drawing) streamFault(kind FaultKind, at time.Duration) {
	if f := d.add(kind, Span{at, at}, Everyone, Bus); kind == Rewind {
		f.Count = 1 + d.IntN(12)
	}
	if kind != Redate && d.chance(0.25) {
		return
	}
	for i := range d.Members {
		d.add(Refused, Span{at - pick(d.dice, ms, d.scale(ms, time.Second)), at + d.scale(20*ms, 2*d.MaxStaleness)}, i, Bus)
	}
	if d.chance(0.5) {
		d.member(at + d.between(ms, 300*ms))
	}
}

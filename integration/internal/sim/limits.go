package sim

import (
	"slices"
	"time"
)

// excuses reports whether a limit in docs/guarantees.md covers a read that began
// at t and went against a fact. Each case names its limit.
func (s *simulation) excuses(f *fact, reader *instance, t time.Duration) bool {
	shard, lastLease := s.shardOf(f.key.partition), Span{t - s.MaxStaleness, t}
	switch {
	case f.kind == returned || f.kind == inSource || f.kind == synced:
		return false
	// Failover: the bound runs from the promotion.
	case s.faulty(Span{max(t-s.MaxStaleness, f.at), t}, failoverOf(shard)):
		return true
	// Failover: with two primaries, Strict is only bounded.
	case f.kind == confirmed:
		return s.faulty(Span{f.at - s.MaxStaleness - s.Timeout, f.at}, func(x *Fault) bool { return x.Kind == OldPrimary && x.Server == shard })
	// Failover: what an old primary takes reaches others by the stream alone.
	case f.onReplaced:
		return true
	// Failover: the reader stays on the old primary, and cannot reach NATS.
	case s.impaired(reader, Bus, lastLease) && s.faulty(lastLease, func(x *Fault) bool { return x.Kind == OldPrimary && x.touches(reader.index, shard) }):
		return true
	}
	from, other := shard, Bus
	if f.kind == inStream {
		from, other = Bus, shard
	}
	switch lost := f.message != nil && f.message.lost != 0 && f.message.lost < t; {
	case f.message != nil && f.message.seenBy[reader.index] != 0 && f.message.seenBy[reader.index] < t && f.message.lost == 0:
		return false
	// The stream: a lost request lives on only in the instances that have seen it.
	case lost:
	// Split networks: the reader reaches only the other server.
	case !s.impaired(reader, from, lastLease) || s.cutOff(reader, other, lastLease) || s.inBoth(f, t-s.MaxStaleness):
		return false
	}
	return !slices.ContainsFunc(s.instances, func(third *instance) bool { return s.passedOn(f, third, reader, t) })
}

func failoverOf(shard int) func(*Fault) bool {
	return func(f *Fault) bool { return f.Kind == Failover && f.Server == shard }
}

// impaired reports whether a link was faulty, or a call that a fault had caught
// could still be waiting.
func (s *simulation) impaired(in *instance, server int, during Span) bool {
	l := in.nats
	if server != Bus {
		l = in.redis[server]
	}
	waits := func(call Span) bool { return call.extended(s.Interval() + s.longestTrip()).overlaps(during) }
	if (server == Bus && !s.NATS) || slices.ContainsFunc(l.lost, waits) {
		return true
	}
	return slices.ContainsFunc(s.Faults, func(f Fault) bool {
		lingers := s.Interval() + s.longestTrip()
		if f.Kind != Refused && f.Kind != OldPrimary {
			lingers += s.Timeout
		}
		return (f.ofLink() || f.Kind == Delete) && f.touches(in.index, server) && f.extended(lingers).overlaps(during)
	})
}

// cutOff reports whether nothing could pass for the whole of a span.
func (s *simulation) cutOff(in *instance, server int, during Span) bool {
	return (server == Bus && !s.NATS) || s.faulty(during, func(f *Fault) bool {
		return (f.Kind == Refused || f.Kind == Silent) && f.touches(in.index, server) && f.From <= during.From && during.To < f.To
	})
}

// inBoth reports whether the other server had a fact's claim too, by some time.
func (s *simulation) inBoth(f *fact, by time.Duration) bool {
	onOld := func(x *Fault) bool { return x.Kind == OldPrimary && x.Server == s.shardOf(f.key.partition) }
	return !s.faulty(Span{f.at, by + s.MaxStaleness}, onOld) && slices.ContainsFunc(f.key.facts, func(g fact) bool {
		held := (g.kind == inRedis && !g.onReplaced) || (g.kind == inStream && g.message.lost == 0)
		return held && g.kind != f.kind && g.at <= by && g.version >= f.version && (f.soft || !g.soft)
	})
}

// passedOn reports whether a third instance has reached the servers for long
// enough to pass a fact on, and a short lease has run out since. That takes both
// servers, but a lost request can be queued again with NATS alone.
func (s *simulation) passedOn(f *fact, third, reader *instance, t time.Duration) bool {
	shard, since, requeues := s.shardOf(f.key.partition), max(f.at, third.serving.From), false
	if m := f.message; m != nil && m.lost != 0 {
		if m.seenBy[third.index] == 0 {
			return false
		}
		since, requeues = max(since, m.lost, m.seenBy[third.index]), m.Event == nil
	}
	// It has three fifths of a lease, unless it is too far away for that.
	needs := max(s.MaxStaleness*3/5, s.Interval()+s.Grace()+4*withJitter(third.RedisTrip)+3*withJitter(third.NATSTrip))
	for from := since; from < t && from+needs+s.MaxStaleness*2/5 <= t; from += s.Grace() {
		during := Span{from, from + needs}
		paused := s.faulty(during, func(x *Fault) bool { return x.Kind == Pause && x.Member == third.index })
		if during.To >= third.serving.To || paused || s.impaired(third, Bus, during) {
			continue
		}
		if !s.impaired(third, shard, during) || (requeues && s.queuedAgain(f, third, reader, during, t)) {
			return true
		}
	}
	return false
}

// queuedAgain reports whether an instance that never committed a lost request
// knew Redis to be down, and the stream then kept the copy for the reader.
func (s *simulation) queuedAgain(f *fact, third, reader *instance, during Span, t time.Duration) bool {
	noticed, since := Span{min(f.at, during.From-s.Timeout-s.Interval()), during.To}, Span{during.From, t}
	loses := func(x *Fault) bool { return x.Server == Bus && !x.ofLink() && x.From > during.From }
	return s.cutOff(third, s.shardOf(f.key.partition), noticed) && !s.impaired(reader, Bus, since) && !s.faulty(since, loses)
}

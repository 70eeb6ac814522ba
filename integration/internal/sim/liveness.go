package sim

import (
	"slices"
	"strings"
	"time"

	"github.com/knell/knell/internal/control"
)

// load is one run of the loader.
type load struct {
	Span
	by *instance
	// forced is set if it took the fill lock from another, after waiting as long as it may.
	forced bool
	// fresh is its value's, once it has ended.
	fresh time.Duration
}

// calm reports whether promise 6 applies throughout a span: the servers and the
// links are healthy, a member is not paused, and the time to recover has passed.
// A pause of another member is no excuse, unless member is Everyone.
func (s *simulation) calm(during Span, member int) bool {
	return !s.overCapacity() && !s.faulty(Span{during.From - s.Recovery(), during.To}, func(f *Fault) bool {
		return f.Kind != Pause || member == Everyone || f.Member == member
	})
}

// overCapacity is for worlds whose structures were made small to lose things.
func (s *simulation) overCapacity() bool {
	return s.LogBytes != 0 || s.StreamMessages != 0 || (s.Tombstones != 0 && s.Tombstones <= 8*s.Partitions)
}

// steady is calm, with no member paused or ending either.
func (s *simulation) steady(during Span) bool {
	return s.calm(during, Everyone) && !slices.ContainsFunc(s.instances, func(in *instance) bool {
		return in.End != 0 && Span{in.End, in.End + s.Recovery()}.overlaps(during)
	})
}

// oneOutage reports whether L1 must stay warm throughout a world: only one server
// ever fails, by refusing calls or by a rewind, and the other is near enough for a short lease.
func (s *simulation) oneOutage() bool {
	only := func(chosen func(*Fault) bool) bool {
		return !s.faulty(Span{0, never}, func(f *Fault) bool { return !chosen(f) })
	}
	nats := only(func(f *Fault) bool {
		return f.Server == Bus && (f.Kind == Refused || f.Kind == Rewind || f.Kind == Redate)
	})
	redis := only(func(f *Fault) bool { return f.Server != Bus && f.Kind == Refused }) && s.NATS && !s.Strict
	return (nats || redis) && !s.overCapacity() && s.longestTrip() < s.MaxStaleness/16
}

// written reports whether an invalidation of a key, or of an input, was under way during a span.
func (s *simulation) written(k *key, during Span) bool {
	return slices.ContainsFunc(k.madeFrom, func(input *key) bool { return s.written(input, during) }) || slices.ContainsFunc(k.writes, func(w *write) bool {
		end := w.To
		if end == never && w.by.dead {
			end = w.by.End + s.Recovery()
		}
		// A paused member may repeat what it had heard of.
		return w.From <= during.To && (end >= during.From-s.MaxStaleness || s.pausedBetween(w.From, during.From))
	})
}

func (s *simulation) pausedBetween(from, to time.Duration) bool {
	return slices.ContainsFunc(s.Faults, func(f Fault) bool {
		return f.Kind == Pause && f.From-s.MaxStaleness <= from && to <= f.To+s.Recovery()
	})
}

// beginLoad fails a load that an earlier one should have spared.
func (s *simulation) beginLoad(in *instance, k *key, forced bool) *load {
	s.result.Loads++
	run := &load{Span{s.now, never}, in, forced, never}
	s.note(k, "%v loads version %d of %v, for %s", in, k.version, k, seconds(k.Load))
	running := 0
	for _, l := range slices.Backward(k.loads) {
		if l.by == in && l.To == never {
			if running++; running == 2 {
				s.fail(6, k, "%v runs three loads of %v at once", in, k)
			}
		}
		since := Span{l.From - 2*s.longestTrip(), s.now}
		forced = forced || l.forced
		switch stored := min(l.To, s.now) + s.longestTrip(); {
		case l.by != in && (!k.shared || forced || l.by.serving.To < stored):
		case s.now > l.fresh-time.Second:
		case s.mayLapse(in, k, Span{since.From - s.MaxStaleness, s.now}) || s.mayLapse(l.by, k, Span{since.From - s.MaxStaleness, l.From}):
		case s.calm(since, in.index) && s.calm(Span{l.From, stored}, l.by.index) && !s.written(k, since):
			s.fail(6, k, "%v loads %v again, which %v loaded at %s and nobody invalidated", in, k, l.by, seconds(l.From))
		}
	}
	k.loads = append(k.loads, run)
	return run
}

// judgeWarmth fails a read that left L1, or waited, without a reason.
func (s *simulation) judgeWarmth(in *instance, k *key, got *result, began time.Duration) {
	last, waited := k.hit[in.index], s.now-began-s.current.stalled
	if since := (Span{last.at, s.now}); last.at != 0 && last.at < began && s.calm(since, in.index) && !s.mayLapse(in, k, since) {
		s.result.Calm++
		if (got.tier != fromL1 || waited > 0) && s.now < last.fresh-time.Second && !s.written(k, since) {
			s.fail(6, k, "a read of %v on %v took %s and went to %s, though L1 held it at %s", k, in, seconds(waited), got.tier, seconds(last.at))
		}
	}
	untouched := last.at != 0 && last.at < began && k.lasting() && !s.mayLapse(in, k, Span{last.at, s.now})
	if untouched && got.tier != fromL1 && !in.degraded && s.oneOutage() {
		s.fail(3, k, "a read of %v on %v went to %s in an outage of one server, though L1 held it at %s", k, in, got.tier, seconds(last.at))
	}
	if got.tier == fromL1 {
		s.result.Hits++
		if !got.stale && waited == 0 {
			k.hit[in.index] = answer{at: began, value: got.Value}
		}
	}
}

// lasting reports whether neither a write nor age has ended any value of the key.
func (k *key) lasting() bool {
	return len(k.writes) == 0 && k.window == 0 && !slices.ContainsFunc(k.madeFrom, func(input *key) bool { return !input.lasting() })
}

// judgeLeaseWait holds whatever is wrong with the servers.
func (s *simulation) judgeLeaseWait(in *instance, waited time.Duration) {
	most := max(s.MaxStaleness/4, s.longestTrip())
	if waited <= most+most/100 {
		return
	}
	// A slow link makes the usual round trip longer, until some quick ones have followed.
	slow := func(f *Fault) bool {
		return f.Kind == Slow || f.Kind == Flaky || (f.Kind == Pause && f.Member == in.index)
	}
	if !s.faulty(Span{s.now - waited - 4*s.MaxStaleness - s.Recovery(), s.now}, slow) {
		s.fail(6, nil, "a read on %v has waited %s for a lease", in, seconds(waited))
	}
}

// judgeInvalidation allows a round trip each to partition 0 and to the rest, as
// many in their queues, and two for a script that Redis does not know yet.
func (s *simulation) judgeInvalidation(in *instance, began time.Duration) {
	most, during := 6*withJitter(in.RedisTrip), Span{began, s.now}
	if s.Strict {
		// A new registry costs a lease, and so does a member that has gone silent.
		if !s.NATS || began < 2*s.MaxStaleness+time.Second || !s.steady(Span{began - s.MaxStaleness, s.now}) {
			most += 2 * s.MaxStaleness
		}
		most += 3 * s.longestTrip()
	}
	if took := s.now - began; took > most+most/100 && s.calm(during, in.index) {
		s.fail(6, nil, "an invalidation on %v took %s, and %s is the most that it should", in, seconds(took), seconds(most))
	}
}

func (s *simulation) judgeOvertaken(in *instance, k *key, v *value) {
	raced := slices.ContainsFunc(k.facts, func(f fact) bool {
		return f.kind == inRedis && f.at > v.made-2*s.longestTrip()-ms && f.at < s.now-in.RedisTrip
	})
	others := slices.ContainsFunc(k.writes, func(w *write) bool { return w.version != v.version && w.From < s.now && w.To > v.made-s.MaxStaleness })
	if !raced && !others && s.calm(Span{v.made, s.now}, in.index) {
		s.fail(6, k, "%v did not store a Set of %v that nothing raced", in, k)
	}
}

func (s *simulation) judgeTakeOver(in *instance) {
	if s.steady(Span{s.now, s.now}) {
		s.fail(6, nil, "%v does again what a healthy sender is still doing", in)
	}
}

func (s *simulation) judgeOpen(in *instance) {
	if took := s.now - in.Join; took > 16*s.longestTrip()+s.Interval() && s.calm(Span{in.Join, s.now}, in.index) {
		s.fail(6, nil, "%v took %s to open", in, seconds(took))
	}
}

// watchFleet fails an instance that has not recovered, or whose queues grow.
func (s *simulation) watchFleet() {
	for _, in := range s.instances {
		if s.judgeBound(in); !in.serving.holds(s.now) || s.now < in.serving.From+s.Interval() || !s.calm(Span{s.now, s.now}, in.index) {
			continue
		}
		status, view := in.machine.Status(), in.guard.View()
		for p := range s.Partitions {
			if !view.TrustsL1(p, in.now()) || !view.TrustsL2(p, in.now()) || status.State != control.Healthy {
				s.fail(6, nil, "%v is %s, with leases %t and %t on partition %d: %v",
					in, status.State, view.TrustsL1(p, in.now()), view.TrustsL2(p, in.now()), p, status.Err)
			}
		}
		// No world writes more than this in the time that a queue may take.
		if most := s.Partitions * int(s.MaxStaleness/(4*ms)); status.Pending > most || status.Backlog > most {
			s.fail(6, nil, "%v has %d pending invalidations and a backlog of %d", in, status.Pending, status.Backlog)
		}
	}
	s.after(50*ms, nil, s.watchFleet)
}

// judgeEnd fails a fleet that has not come to rest since the last write.
func (s *simulation) judgeEnd() {
	s.judgeDurability()
	alive := false
	for _, in := range s.instances {
		// The first check of the stream has five timeouts, and a fault may have caught it.
		if in.End != 0 || (in.serving.From == never && s.now < in.Join+5*s.Timeout+s.Recovery()) {
			continue
		}
		if alive = true; in.serving.From == never {
			s.fail(6, nil, "%v never opened", in)
		} else if status := in.machine.Status(); status.State != control.Healthy || status.Pending+status.Backlog+len(in.calls) > 0 {
			s.fail(6, nil, "%v ends %s, with %d pending invalidations, a backlog of %d and %d calls", in, status.State, status.Pending, status.Backlog, len(in.calls))
		}
	}
	if alive && slices.ContainsFunc(s.shards[0].primary.Keys(), func(key string) bool { return strings.HasSuffix(key, ":ops") }) {
		s.fail(2, nil, "an invalidation is left half done")
	}
	last := time.Duration(0)
	for _, msg := range s.broker.stored {
		last = max(last, msg.at)
	}
	if last > s.now-s.MaxStaleness/2 {
		s.fail(6, nil, "the stream still grows, %s after the last write", seconds(last-s.Quiet))
	}
}

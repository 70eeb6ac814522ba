package sim

import (
	"slices"
	"time"
)

// follows reports whether the key or any of its inputs is served under the bound.
func (k *key) follows() bool { return k.Followed || slices.ContainsFunc(k.madeFrom, (*key).follows) }

// proofDelay is how long a proof may take to be acted on: the next question, and
// round trips to write it, read it, and read the heads and the log, each behind another.
func (s *simulation) proofDelay() time.Duration {
	delay := s.Following.MaxLag/5 + 7*s.longestTrip()
	if len(s.Faults) > 0 && s.oneOutage() {
		delay += s.MaxStaleness
	}
	return delay
}

// expectProof notes when a follower's word for a time should keep the bound.
func (s *simulation) expectProof(by *instance, since time.Duration) {
	keeps := Span{s.now + s.proofDelay(), since + s.Following.MaxLag*97/100 - 3*s.longestTrip()}
	// While two followers work, readers may get the proofs of the slower.
	if s.db.prover != by && s.db.prover != nil {
		s.db.sharedUntil = s.now + takeover + s.proofDelay()
	}
	s.db.prover = by
	// It must live to pass it on.
	s.after(s.proofDelay(), &by.process, func() {
		switch n := len(s.db.proved); {
		case keeps.To <= keeps.From || s.now < s.db.sharedUntil || !by.serving.holds(s.now):
		case n > 0 && keeps.From <= s.db.proved[n-1].To:
			s.db.proved[n-1].To = max(s.db.proved[n-1].To, keeps.To)
		default:
			s.db.proved = append(s.db.proved, keeps)
		}
	})
}

// proved reports whether followers kept up throughout a span, and an instance had been asking for their proofs.
func (s *simulation) proved(in *instance, during Span) bool {
	return during.From-s.proofDelay() >= in.serving.From &&
		slices.ContainsFunc(s.db.proved, func(p Span) bool { return p.From <= during.From && during.To < p.To })
}

// mayLapse reports whether the bound is a reason for an instance to miss a key during a span.
func (s *simulation) mayLapse(in *instance, k *key, during Span) bool {
	return k.follows() && !s.bounded(in, during)
}

// bounded reports whether an instance's bound must hold throughout a span.
func (s *simulation) bounded(in *instance, during Span) bool {
	return s.proved(in, during) && s.db.sharedUntil < during.From && (s.oneOutage() || s.steady(Span{during.From - s.Following.MaxLag, during.To}))
}

// judgeBound fails an instance that has not recovered, though a follower has.
func (s *simulation) judgeBound(in *instance) {
	if s.Following == nil || !in.serving.holds(s.now) || !s.bounded(in, Span{s.now, s.now}) {
		return
	}
	if s.result.Bounded++; !in.bound.Holds(in.now()) {
		s.fail(8, nil, "%v has no proof after %s, though a follower keeps up", in, seconds(in.when(in.bound.AsOf())))
	}
}

// judgeSync binds an instance to the commits from before its SyncSource.
func (s *simulation) judgeSync(in *instance, began time.Duration, err error) {
	if err != nil {
		if in.serving.holds(s.now) && s.proved(in, Span{began, s.now}) && s.steady(Span{began, s.now}) && s.Following.MaxLag < s.now-began {
			s.fail(8, nil, "SyncSource failed on %v, though a follower keeps up: %v", in, err)
		}
		return
	}
	for _, k := range s.keys {
		for _, f := range slices.Backward(k.facts) {
			if f.kind == inSource && f.at <= began {
				k.facts = append(k.facts, fact{claim: f.claim, kind: synced, at: s.now, by: in})
				break
			}
		}
	}
}

package sim

import (
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/split"
)

const (
	sourceName = "main"
	// takeover is how long a follower that stands by waits for the other to move.
	takeover  = 2 * time.Second
	beatEvery = 200 * ms
)

// database is the followed source's commit log.
type database struct {
	log []logged
	// done is how much of it some follower has invalidated and proved.
	done int
	// proved are the times at which the proofs so far should keep every bound.
	proved []Span
	// prover gave the last proof. Until sharedUntil, another's older proofs may be about too.
	prover      *instance
	sharedUntil time.Duration
}

// logged is a commit, or else a follower's heartbeat.
type logged struct {
	change coherence.Change
	// A heartbeat proves since, on its sender's clock.
	beatOf *instance
	since  coherence.Instant
	// Followers have it from arrives on.
	at, arrives time.Duration
}

// follower stands for postgres/internal/follower. What it tells the machine is the same.
type follower struct {
	*instance
	// next is its place in the log.
	next int
	// wanted fires when a reader waits for a proof, and news when the log grows.
	wanted, news *signal
}

// commit writes rows, and leaves their invalidation to the followers.
func (s *simulation) commit(c coherence.Change) {
	c.Soft = false
	for _, k := range s.change(nil, "commits", c) {
		k.facts = append(k.facts, fact{claim: claim{k, k.version, false}, kind: inSource, at: s.now})
	}
	s.appendLog(logged{change: c})
}

func (s *simulation) appendLog(entry logged) {
	entry.at, entry.arrives = s.now, s.now+s.Following.Delay
	for _, f := range s.Faults {
		if f.Kind == Behind && f.holds(s.now) {
			entry.arrives = max(entry.arrives, min(s.now+f.Delay, f.To))
		}
	}
	if n := len(s.db.log); n > 0 {
		entry.arrives = max(entry.arrives, s.db.log[n-1].arrives)
	}
	s.db.log = append(s.db.log, entry)
	for _, in := range s.instances {
		if in.follower != nil {
			in.follower.news.fire()
		}
	}
}

// startFollowing gives the instance's followed keys their bound, and starts its follower if it has one.
func (in *instance) startFollowing() {
	s := in.sim
	ask := control.Follow{Source: sourceName, MaxLag: s.Following.MaxLag, Until: coherence.Forever}
	in.step(ask)
	in.bound = follow.Bound{Source: in.machine.Followed(ask), MaxLag: ask.MaxLag}
	if slices.Contains(s.Following.By, in.index) {
		in.follower = &follower{in, len(s.db.log), &signal{}, &signal{}}
		s.note(nil, "%v follows the source", in)
		in.spawn(in.follower.beat)
		in.spawn(in.follower.deliver)
	}
}

func (f *follower) runs() bool { return f.serving.holds(f.sim.now) }

func (f *follower) beat() {
	// It knows nothing of the commits before its start, so the first heartbeat clears.
	for change := (coherence.Change{All: true}); f.runs(); change = (coherence.Change{}) {
		f.wanted = &signal{}
		f.sim.appendLog(logged{change: change, beatOf: f.instance, since: f.now()})
		f.sim.wait(f.wanted, f.sim.now+beatEvery)
	}
}

// deliver invalidates what has arrived. All but the first follower stand by while another does that.
func (f *follower) deliver() {
	s, leads := f.sim, f.index == f.sim.Following.By[0]
	for f.runs() {
		if f.news = (&signal{}); f.next == len(s.db.log) {
			s.wait(f.news, never)
			continue
		}
		first := s.db.log[f.next]
		switch {
		case s.now < first.arrives:
			s.sleep(first.arrives - s.now)
		case leads || (first.beatOf == f.instance && first.change.All):
			f.invalidateArrived()
		case f.next < s.db.done && f.bound.AsOf() != 0 && f.when(f.bound.AsOf()) >= first.arrives:
			f.next++
		case s.now > first.arrives+takeover:
			leads = true
			s.note(nil, "%v takes over the source", f.instance)
		default:
			s.sleep(beatEvery)
		}
	}
}

func (f *follower) invalidateArrived() {
	s, end := f.sim, f.next
	var changes []coherence.Change
	var beat *logged
	for ; end < len(s.db.log) && s.db.log[end].arrives <= s.now; end++ {
		if entry := s.db.log[end]; entry.beatOf == f.instance {
			beat, changes = &entry, append(changes, entry.change)
		} else if entry.beatOf == nil {
			changes = append(changes, entry.change)
		}
	}
	for _, c := range split.Chunks(slices.DeleteFunc(changes, coherence.Change.Empty)...) {
		if !f.runs() || s.call(f.instance, c, func() control.Done { return f.invalidate(c) }).Err != nil {
			s.sleep(beatEvery)
			return
		}
	}
	if f.next = end; beat != nil && f.runs() {
		s.db.done = max(s.db.done, end)
		f.step(control.Prove{Source: sourceName, AsOf: beat.since})
		s.expectProof(f.instance, beat.at)
	}
}

// boundOf returns the zero bound, which always holds, for a key that is not followed.
func (in *instance) boundOf(k *key) follow.Bound {
	if k.Followed {
		return in.bound
	}
	return follow.Bound{}
}

// within reports whether a bound holds, after a short wait for one that has just lapsed.
func (in *instance) within(b follow.Bound) bool {
	for !b.Holds(in.now()) {
		if in.guard.View().Closed() || !in.sim.wait(in.newView, in.when(b.WaitFrom(in.now()).Add(in.machine.MaxWait()))) {
			return false
		}
	}
	return true
}

// readOwnWrite reads a key, commits a change to it, and reads it again after SyncSource.
func (in *instance) readOwnWrite(k *key, c coherence.Change) {
	in.readAndJudge(k)
	s, began := in.sim, in.sim.now
	if !in.serving.holds(began) || began >= s.Quiet {
		return
	}
	s.commit(c)
	done := in.call(func(id control.CallID) control.Input { return control.SyncSource{ID: id, Source: sourceName} })
	s.note(nil, "%v syncs the source as of %s: %v", in, seconds(began), done.Err)
	s.judgeSync(in, began, done.Err)
	s.sleep(time.Nanosecond) // The judge binds the reads that begin later.
	in.readAndJudge(k)
}

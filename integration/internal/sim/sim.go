// Package sim runs a fleet in virtual time, on one thread, and judges knell's
// promises. The same [World] always gives the same run.
//
// The control plane, the guards, the load scheduler, the tracking of inputs, both tiers
// and the Lua are knell's own. Redis, the stream and the network are models. So is the
// code that joins them in the product, since it blocks on goroutines: instance.go stands
// for the driver, and read.go, load.go, inputs.go and write.go for a cache's calls.
//
//	world.go, draw.go          what a seed decides
//	workload.go, faults.go     what happens to the fleet
//	network.go, redis.go, nats.go   the servers, and the way to them
//	follower.go                a database, and the followers of its log
//	staleness.go, limits.go    promises 1 to 5, 7 and 8, and what the manual excuses
//	liveness.go, bound.go      promise 6, and that a followed cache recovers
package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// Result is what came of a run.
type Result struct {
	// Violation is the first broken promise, or nil.
	Violation *Violation
	Simulated time.Duration
	// Waits has the time that each read took.
	Waits []time.Duration
	Tally
}

// Tally counts what a run did, to show that its checks had something to judge.
type Tally struct {
	Reads, Hits, Loads, Writes int
	// Excused counts the stale reads that a documented limit covers.
	Excused int
	// Calm counts the reads that promise 6 applied to.
	Calm int
	// Derived counts the reads that returned a value with inputs.
	Derived int
	// Followed counts the reads that a tier answered under a source's bound, and Bounded the times that one had to hold.
	Followed, Bounded int
}

func (t *Tally) add(u Tally) {
	*t = Tally{
		t.Reads + u.Reads, t.Hits + u.Hits, t.Loads + u.Loads, t.Writes + u.Writes,
		t.Excused + u.Excused, t.Calm + u.Calm, t.Derived + u.Derived, t.Followed + u.Followed, t.Bounded + u.Bounded,
	}
}

// Violation is a broken promise.
type Violation struct {
	Promise  int
	What     string
	World    World
	Timeline []string
}

func (v *Violation) Error() string {
	return fmt.Sprintf("seed %d breaks promise %d: %s\n\n%v\n\n%s", v.World.Seed, v.Promise, v.What, &v.World, strings.Join(v.Timeline, "\n"))
}

type simulation struct {
	World
	scheduler
	dice
	result Result

	instances []*instance
	keys      []*key
	values    []*value
	shards    []*shard
	broker    broker
	db        database

	notes []note
	trace io.Writer
}

// Run runs a world. trace, unless nil, gets every input and effect of every machine.
func Run(w World, trace io.Writer) Result {
	s := &simulation{World: w, dice: dice{rand.New(rand.NewPCG(w.Seed, 2))}, trace: trace}
	s.startServers()
	s.startFleet()
	s.startFaults()
	s.startWorkload()
	end := s.Quiet + s.Recovery()
	s.at(0, nil, s.watchFleet)
	s.at(end, nil, s.judgeEnd)
	const maxAtOnce = 100_000
	for atOnce, was := 0, s.now; s.result.Violation == nil && s.next(end); was = s.now {
		if atOnce++; s.now > was {
			atOnce = 0
		} else if atOnce > maxAtOnce {
			s.fail(6, nil, "the fleet is busy without time passing")
		}
	}
	s.stopTasks()
	s.result.Simulated = s.now
	return s.result
}

// wall is the servers' clock.
func (s *simulation) wall() time.Time { return time.Unix(1_800_000_000, 0).Add(s.now) }

// note is a line of the timeline, about one key or about the fleet.
type note struct {
	at    time.Duration
	about *key
	text  string
}

func (s *simulation) note(about *key, format string, args ...any) {
	s.notes = append(s.notes, note{s.now, about, fmt.Sprintf(format, args...)})
	if s.trace != nil {
		s.tracef("%s", s.notes[len(s.notes)-1].text)
	}
}

func (s *simulation) tracef(format string, args ...any) {
	_, _ = fmt.Fprintf(s.trace, "%.6f %s\n", s.now.Seconds(), fmt.Sprintf(format, args...)) // A trace is best effort.
}

// fail ends the run, with the last things that happened to the fleet and to one key and its inputs.
func (s *simulation) fail(promise int, about *key, format string, args ...any) {
	const timelineLines = 40
	if s.result.Violation != nil {
		return
	}
	v := &Violation{Promise: promise, What: fmt.Sprintf("at %s, ", seconds(s.now)) + fmt.Sprintf(format, args...), World: s.World}
	for _, n := range slices.Backward(s.notes) {
		if len(v.Timeline) < timelineLines && (n.about == nil || about.restsOn(n.about)) {
			v.Timeline = append(v.Timeline, fmt.Sprintf("%9s %s", seconds(n.at), n.text))
		}
	}
	slices.Reverse(v.Timeline)
	s.result.Violation = v
}

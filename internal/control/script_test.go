package control_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

const ms = time.Millisecond

// script drives one machine in virtual time. Each action returns the effects that
// it caused, as the lines that describe makes, and a test names those it cares about:
//
//	s.step(invalidate(1, "c:a")).gives("commit c:a", "done 1")
//	s.wait(time.Second).givesNo("commit")
//
// The servers answer at once, unless a test takes them down or holds their replies.
// A test that fails prints its whole timeline.
//
// MaxStaleness is 1 s. So renewals are at most 250 ms apart, a whole lease is
// 990 ms, and a short one is 396 ms.
type script struct {
	t   *testing.T
	m   *control.Machine
	cfg control.Config
	now coherence.Instant

	redis *redisServer
	nats  natsServer

	// inbox is what the machine gets next, and held what it gets on release.
	inbox, held []control.Input
	holding     []string

	leases   []coherence.Lease
	effects  []string
	timeline strings.Builder
}

type option func(*control.Config)

func withoutNATS(c *control.Config) { c.NATS = false }
func strict(c *control.Config)      { c.Strict = true }
func partitions(n int) option       { return func(c *control.Config) { c.Partitions = n } }

// unopened returns a script whose machine has had no input.
func unopened(t *testing.T, options ...option) *script {
	cfg := control.Config{
		Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second},
		Subjects: "ns", Instance: "me", NATS: true, Timeout: 2 * time.Second, Tick: 250 * ms,
	}
	for _, o := range options {
		o(&cfg)
	}
	s := &script{t: t, m: control.New(cfg), cfg: cfg, now: start, leases: make([]coherence.Lease, cfg.Partitions)}
	s.redis, s.nats = newRedis(t, cfg), natsServer{created: s.wallClock()}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("timeline:\n%s", &s.timeline)
		}
	})
	return s
}

// opened returns a script whose machine has just got its first lease.
func opened(t *testing.T, options ...option) *script {
	t.Helper()
	s := unopened(t, options...)
	s.open()
	return s
}

func (s *script) open() outcome {
	s.t.Helper()
	if s.cfg.NATS {
		s.step(control.Attach{ID: 100}).gives("done 100")
	}
	return s.step(control.Open{ID: 101}).gives("done 101")
}

// start is the first reading of the clock, which a machine needs to be long past zero.
const start = coherence.Instant(time.Hour)

func (s *script) wallClock() time.Time { return time.Unix(1e9, int64(s.now)) }

// step gives the machine inputs, and the answers to all the calls that follow.
func (s *script) step(inputs ...control.Input) outcome {
	s.t.Helper()
	s.inbox = append(s.inbox, inputs...)
	return s.wait(0)
}

func (s *script) wait(d time.Duration) outcome {
	s.t.Helper()
	return s.run(s.now.Add(d), func() bool { return false })
}

// until lets time pass until the machine gives an effect.
func (s *script) until(effect string) outcome {
	s.t.Helper()
	return s.run(s.now.Add(2*time.Minute), func() bool { return index(s.effects, effect) >= 0 }).gives(effect)
}

// pause lets time pass while the process is stopped.
func (s *script) pause(d time.Duration) { s.now = s.now.Add(d) }

// hold keeps back the replies to some calls. The server still acts on them at once.
func (s *script) hold(calls ...string) { s.holding = calls }

// release delivers the replies that were held, and then holds those to the given calls.
func (s *script) release(stillHeld ...string) outcome {
	s.t.Helper()
	held := s.held
	s.held, s.holding = nil, stillHeld
	return s.step(held...)
}

func (s *script) run(end coherence.Instant, stop func() bool) outcome {
	s.t.Helper()
	began := s.now
	s.effects = nil
	for steps := 0; ; steps++ {
		switch {
		case steps > 10_000:
			s.t.Fatal("the machine never rests")
		case len(s.inbox) > 0:
			in := s.inbox[0]
			s.inbox = s.inbox[1:]
			s.give(in)
		case stop():
			return outcome{s.t, s.effects, s.now.Sub(began)}
		case s.m.Deadline() <= end:
			s.now = max(s.now, s.m.Deadline())
			s.give(control.Tick{})
		default:
			s.now = end
			return outcome{s.t, s.effects, s.now.Sub(began)}
		}
	}
}

func (s *script) give(in control.Input) {
	fmt.Fprintf(&s.timeline, "%9.3fs  %s\n", s.now.Sub(start).Seconds(), strings.TrimPrefix(fmt.Sprintf("%T", in), "control."))
	for _, e := range s.m.Step(s.now, in) {
		if set, ok := e.(control.SetLeases); ok {
			s.leases = set.Leases
		}
		for _, line := range s.describe(e) {
			s.effects = append(s.effects, line)
			fmt.Fprintf(&s.timeline, "%14s%.150s\n", "", line)
		}
		reply := cmp.Or(s.askRedis(e), s.askNATS(e))
		switch {
		case reply == nil:
		case slices.ContainsFunc(s.holding, func(call string) bool { return index(s.describe(e), call) >= 0 }):
			s.held = append(s.held, reply)
		default:
			s.inbox = append(s.inbox, reply)
		}
	}
}

// outcome is what one action caused.
type outcome struct {
	t       *testing.T
	effects []string
	took    time.Duration
}

// index finds an effect. One that ends in "..." stands for all that start that way.
func index(effects []string, want string) int {
	prefix, open := strings.CutSuffix(want, "...")
	return slices.IndexFunc(effects, func(e string) bool { return e == want || (open && strings.HasPrefix(e, prefix)) })
}

// gives wants these effects in this order, with any others in between.
func (o outcome) gives(effects ...string) outcome {
	o.t.Helper()
	rest := o.effects
	for _, want := range effects {
		i := index(rest, want)
		if i < 0 {
			o.t.Fatalf("no %q, of %q", want, effects)
		}
		rest = rest[i+1:]
	}
	return o
}

// givesNo wants no effect that starts with any of these.
func (o outcome) givesNo(effects ...string) outcome {
	o.t.Helper()
	for _, unwanted := range effects {
		if i := index(o.effects, unwanted+"..."); i >= 0 {
			o.t.Fatalf("got %.150q", o.effects[i])
		}
	}
	return o
}

// givesOne wants exactly one effect that starts that way.
func (o outcome) givesOne(effect string) outcome {
	o.t.Helper()
	o.gives(effect + "...")
	outcome{t: o.t, effects: o.effects[index(o.effects, effect+"...")+1:]}.givesNo(effect)
	return o
}

func (o outcome) takes(least, most time.Duration) outcome {
	o.t.Helper()
	if o.took < least || o.took > most {
		o.t.Fatalf("it took %v, want %v to %v", o.took, least, most)
	}
	return o
}

// left returns how much remains of a partition's leases.
func (s *script) left(partition int) (l1, l2 time.Duration) {
	l := s.leases[partition]
	return max(l.L1.Sub(s.now), 0), max(l.L2.Sub(s.now), 0)
}

// hasLeases wants exactly this much left in partition 0.
func (s *script) hasLeases(l1, l2 time.Duration) {
	s.t.Helper()
	if gotL1, gotL2 := s.left(0); gotL1 != l1 || gotL2 != l2 {
		s.t.Fatalf("the leases have %v left for L1 and %v for L2, want %v and %v", gotL1, gotL2, l1, l2)
	}
}

// keyIn returns a key of that partition.
func (s *script) keyIn(partition int) string {
	for i := 0; ; i++ {
		if key := fmt.Sprint("c:", i); coherence.PartitionOf(key, s.cfg.Partitions) == partition {
			return key
		}
	}
}

type tiers string

const (
	neither   tiers = "neither tier"
	onlyL1    tiers = "only L1"
	onlyL2    tiers = "only L2"
	bothTiers tiers = "both tiers"
)

// serves wants a key to be readable from these tiers, as far as leases and pending invalidations go.
func (s *script) serves(key string, want tiers) {
	s.t.Helper()
	p := coherence.PartitionOf(key, s.cfg.Partitions)
	l1, l2 := s.left(p)
	got := neither
	switch trusted := l2 > 0 && s.m.Failure(p) == nil && !s.m.PendingNames(p).Affects(key, nil, s.head(p).Requests); {
	case l1 > 0 && trusted:
		got = bothTiers
	case l1 > 0:
		got = onlyL1
	case trusted:
		got = onlyL2
	}
	equal(s.t, "what may serve "+key, got, want)
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

package coherence

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/knell/knell/internal/limits"
)

const start Instant = 1000

// leased returns a guard in epoch 1 that holds a lease for a second from start.
func leased(sink Sink) *Guard {
	if sink == nil {
		sink = func(int, Change, Order, Instant) {}
	}
	g := NewGuard(1, sink)
	g.Reset(Position{Epoch: 1}, start)
	g.SetLeases([]Lease{{L1: start.Add(time.Second)}})
	return g
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestGuard8LeaseIsCheckedBeforeL1IsRead(t *testing.T) {
	var l1 string
	g := leased(func(int, Change, Order, Instant) { l1 = "" })
	l1 = "old"
	now := start.Add(2 * time.Second)

	view, got := ReadWithView(g, func() string {
		read := l1
		// A renewal comes between the read and whatever follows it.
		g.Apply(0, 1, 1, Change{Keys: []string{"c:k"}}, now)
		g.SetLeases([]Lease{{L1: now.Add(time.Second)}})
		return read
	})
	if got == "old" && view.TrustsL1(0, now) {
		t.Fatal("the removed value would be served under the lease that removed it")
	}
	equal(t, "the new lease holds", g.View().TrustsL1(0, now), true)
}

// flood invalidates unrelated tags, and reports whether the guard overran.
func flood(g *Guard, names int) (overrun bool) {
	for i := range uint64(names) {
		seq := g.Begin(0).Seq + 1
		overrun = g.Apply(0, seq, seq, Change{Tags: []string{fmt.Sprint("other:", i)}}, start) || overrun
	}
	return overrun
}

func TestMemoryReachesBackToTheOldestHold(t *testing.T) {
	const load = 5 * time.Second
	g := leased(nil)
	hold, ticket := g.Hold(0, load), g.Begin(0)
	g.Apply(0, 1, 1, Change{Keys: []string{"c:hit"}}, start)
	equal(t, "overran within capacity", flood(g, limits.NamesIn(load)), false)
	equal(t, "an untouched key", g.Judge(0, "c:k", []string{"t"}, ticket.Basis()), Valid)
	equal(t, "a touched key", g.Judge(0, "c:hit", nil, ticket.Basis()), Dead)
	equal(t, "an untouched claim", g.Advance(ticket, "c:k", nil).Seq, g.Begin(0).Seq)
	equal(t, "a touched claim", g.Advance(ticket, "c:hit", nil).Seq, 0)

	equal(t, "overran beyond it", flood(g, limits.NamesIn(load)), true)
	equal(t, "an untouched key, beyond capacity", g.Judge(0, "c:k", nil, ticket.Basis()), Dead)
	hold.Release()
	equal(t, "overran without a hold", flood(g, segmentNames), false)
	equal(t, "segments without a hold", len(g.parts[0].memory.segments), recentSegments)
}

// The model remembers every invalidation. The guard may refuse more, if
// nothing holds its memory, and must refuse no less.
func TestGuard4AgainstANaiveModel(t *testing.T) {
	type value struct {
		ticket Ticket
		key    string
		tags   []string
		// hit is the model's verdict.
		hit bool
	}
	names := rapid.SampledFrom([]string{"a", "b", "c", "d", "e"})
	rapid.Check(t, func(t *rapid.T) {
		g := leased(nil)
		exact := rapid.Bool().Draw(t, "exact")
		if exact {
			defer g.Hold(0, time.Hour).Release()
		}
		epoch, log := Epoch(1), []Change{}
		var values []*value
		inv := func(c Change, newer func(*value) bool) {
			for _, v := range values {
				touches := c.All || slices.Contains(c.Keys, v.key) || slices.ContainsFunc(c.Tags, func(tag string) bool { return slices.Contains(v.tags, tag) })
				v.hit = v.hit || (touches && newer(v))
			}
		}
		always := func(*value) bool { return true }
		change := func() Change {
			if rapid.Bool().Draw(t, "by tag") {
				return Change{Tags: []string{names.Draw(t, "tag")}}
			}
			return Change{Keys: []string{names.Draw(t, "key")}}
		}
		t.Repeat(map[string]func(*rapid.T){
			"commit": func(*rapid.T) { log = append(log, change()) },
			"deliver": func(t *rapid.T) {
				if len(log) == 0 {
					t.Skip()
				}
				seq := uint64(rapid.IntRange(1, len(log)).Draw(t, "seq"))
				g.Apply(0, seq, 0, log[seq-1], start)
				inv(log[seq-1], func(v *value) bool { return seq > v.ticket.Seq })
			},
			"request": func(*rapid.T) {
				c := change()
				g.Invalidate(0, c, start)
				inv(c, always)
			},
			"unrelated names": func(t *rapid.T) {
				g.Invalidate(0, Change{Tags: slices.Repeat([]string{"other"}, rapid.IntRange(1, 2*segmentNames).Draw(t, "names"))}, start)
			},
			"new epoch": func(*rapid.T) {
				epoch, log = epoch+1, nil
				g.Reset(Position{Epoch: epoch}, start)
				inv(Change{All: true}, always)
			},
			"read": func(t *rapid.T) {
				ticket := g.Begin(0)
				if rapid.Bool().Draw(t, "from Redis") {
					ticket = ticket.AdvanceTo(Position{Epoch: epoch, Seq: uint64(len(log))})
				}
				values = append(values, &value{ticket: ticket, key: names.Draw(t, "key"), tags: rapid.SliceOfN(names, 0, 2).Draw(t, "tags")})
			},
			"": func(t *rapid.T) {
				for _, v := range values {
					installed := g.Install(0, v.key, v.tags, v.ticket.Basis(), func() {})
					if installed == v.hit && (v.hit || exact) {
						t.Fatalf("installed is %t for %+v", installed, v)
					}
				}
			},
		})
	})
}

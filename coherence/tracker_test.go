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

var oneSecond = Settings{Partitions: 1, MaxStaleness: time.Second}

// leased returns a tracker in epoch 1 that holds a lease from start.
func leased(sources Sources, sink Sink) *Tracker {
	if sink == nil {
		sink = func(int, Change, Cause, Instant) {}
	}
	t := NewTracker(oneSecond, sources, sink)
	t.Follow(7, start)
	t.Adopt(Position{Epoch: 1}, Progress{}, false, start)
	t.Renew(Position{Epoch: 1}, start)
	t.StreamChecked(start)
	return t
}

func keyEvent(epoch Epoch, seq uint64, key string) Event {
	return Event{Position: Position{Epoch: epoch, Seq: seq}, Change: Change{Keys: []string{key}}}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestGuard8LeaseIsCheckedBeforeL1IsRead(t *testing.T) {
	var l1 string
	tr := leased(Sources{Redis: true}, func(int, Change, Cause, Instant) { l1 = "" })
	l1 = "old"
	now := start.Add(2 * time.Second)

	view, got := Under(tr, func() string {
		read := l1
		// A renewal comes between the read and whatever follows it.
		tr.Apply(keyEvent(1, 1, "c:k"), now)
		equal(t, "renewed", tr.Renew(Position{Epoch: 1, Seq: 1}, now), true)
		return read
	})
	if got == "old" && view.Holds(0, now) {
		t.Fatal("the removed value would be served under the lease that removed it")
	}
	equal(t, "the new lease holds", tr.View().Holds(0, now), true)
}

func TestNoLeaseBeforeCatchingUp(t *testing.T) {
	tr := leased(Sources{Redis: true}, nil)
	now, head := start.Add(time.Minute), Position{Epoch: 1, Seq: 2}
	tr.Apply(keyEvent(1, 2, "c:k"), now)
	equal(t, "renewed across a gap", tr.Renew(head, now), false)
	tr.Apply(keyEvent(1, 1, "c:k"), now)
	equal(t, "renewed in another epoch", tr.Renew(Position{Epoch: 2}, now), false)
	equal(t, "holds", tr.View().Holds(0, now), false)
	equal(t, "renewed", tr.Renew(head, now), true)
}

func TestLeaseLengths(t *testing.T) {
	later := start.Add(10 * time.Second)
	renew := func(tr *Tracker) { tr.Renew(Position{Epoch: 1}, later) }
	for name, test := range map[string]struct {
		renew  func(*Tracker)
		l1, l2 time.Duration
	}{
		"both servers":          {func(tr *Tracker) { renew(tr); tr.StreamChecked(later) }, 990, 990},
		"the stream not asked":  {renew, 0, 0},
		"Redis not asked":       {func(tr *Tracker) { tr.StreamChecked(later) }, 0, 0},
		"NATS out of reach":     {func(tr *Tracker) { renew(tr); tr.StreamFailed() }, 396, 396},
		"Redis out of reach":    {func(tr *Tracker) { tr.RenewByMarker(0, later, later) }, 396, 0},
		"the epoch was retired": {func(tr *Tracker) { renew(tr); tr.StreamChecked(later); tr.Retire(0, 1, later) }, 0, 0},
		"messages were lost":    {func(tr *Tracker) { renew(tr); tr.StreamChecked(later); tr.Lost(1, 5, later) }, 0, 990},
	} {
		tr := leased(Sources{Redis: true, Stream: true}, nil)
		test.renew(tr)
		got := tr.View().leases[0]
		lengths := [2]time.Duration{max(got.l1.Sub(later), 0) / time.Millisecond, max(got.l2.Sub(later), 0) / time.Millisecond}
		equal(t, name, lengths, [2]time.Duration{test.l1, test.l2})
	}
}

func TestProgressStopsAtTheFirstDebt(t *testing.T) {
	tr := leased(Sources{Redis: true, Stream: true}, nil)
	foreign := keyEvent(2, 1, "c:stray")
	foreign.StreamSeq = 8
	tr.Requested(5, Change{Tags: []string{"t"}}, start)
	tr.Apply(foreign, start)
	tr.Consumed(10)
	equal(t, "before the request is committed", tr.Vouch(0).Seq, 4)

	ticket := tr.Begin(0)
	tr.Committed(0, Progress{7, 5})
	equal(t, "before the stray is relayed", tr.Vouch(0).Seq, 7)
	// The read began before the commit, and may have been answered before it too.
	equal(t, "a reply from before", tr.Trusts(ticket, "c:k", []string{"t"}, Progress{7, 4}), false)
	equal(t, "a reply from after", tr.Trusts(ticket, "c:k", []string{"t"}, Progress{7, 5}), true)
	equal(t, "a reply about another stream", tr.Trusts(ticket, "c:k", []string{"t"}, Progress{9, 50}), false)
	equal(t, "another entry", tr.Trusts(ticket, "c:k", nil, Progress{}), true)

	due := tr.Due(0, tr.Tick(), Progress{7, 5}, false, start)
	tr.Paid(0, due.Strays...)
	equal(t, "after both", tr.Vouch(0).Seq, 10)
}

func TestHoleIsSettledByOneClearEvenPastWhatWasRead(t *testing.T) {
	for _, progress := range []uint64{5, 15} {
		tr := leased(Sources{Redis: true, Stream: true}, nil)
		tr.Consumed(10)
		tr.Committed(0, Progress{7, 20})
		done := Progress{7, progress}
		tr.Adopt(Position{Epoch: 2}, done, true, start)
		equal(t, "vouched for in the new epoch", tr.Vouch(0), done)
		equal(t, "holding", tr.Due(0, tr.Tick(), done, true, start).Holding, true)
		due := tr.Due(0, tr.Tick(), done, true, start.Add(time.Second))
		equal(t, "due", fmt.Sprint(Changes(due.Requests), due.First, due.Through), fmt.Sprint([]Change{{All: true}}, progress+1, Progress{7, 20}))
	}
}

func TestHoleInAReplacedStreamKillsL1(t *testing.T) {
	tr := leased(Sources{Redis: true, Stream: true}, nil)
	cached := tr.Begin(0).Basis()
	tr.Lost(1, 5, start)
	tr.Follow(8, start)
	equal(t, "verdict", tr.Judge(0, "c:k", nil, cached), Dead)
}

func TestDebtsAreBoundedAndNoneIsLost(t *testing.T) {
	tr := leased(Sources{Redis: true}, nil)
	var last Debt
	for i := range maxDebtNames + 1 {
		last = tr.Owe(0, Change{Keys: []string{fmt.Sprint("c:", i)}}, start)
	}
	tr.Paid(0, last)
	equal(t, "debts", fmt.Sprint(Changes(tr.Unsent(0))), fmt.Sprint([]Change{{All: true}}))
	tr.Paid(0, tr.Unsent(0)...)
	equal(t, "debts after paying", tr.Owed(), 0)
}

// The model remembers every invalidation. The tracker may refuse more, because
// its memory is small, and must refuse no less.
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
		tr := leased(Sources{Redis: true, Stream: true}, nil)
		exact := rapid.Bool().Draw(t, "exact")
		if !exact {
			tr.parts[0].memory.limit = 2
		}
		epoch, log := Epoch(1), []Change{}
		var values []*value
		strike := func(c Change, newer func(*value) bool) {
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
				tr.Apply(Event{Position: Position{Epoch: epoch, Seq: seq}, Change: log[seq-1]}, start)
				strike(log[seq-1], func(v *value) bool { return seq > v.ticket.Seq })
			},
			"request": func(*rapid.T) {
				c := change()
				tr.Requested(tr.Heard().Seq+1, c, start)
				strike(c, always)
			},
			"new epoch": func(*rapid.T) {
				epoch, log = epoch+1, nil
				tr.Adopt(Position{Epoch: epoch}, Progress{}, false, start)
				strike(Change{All: true}, always)
			},
			"read": func(t *rapid.T) {
				ticket := tr.Begin(0)
				if rapid.Bool().Draw(t, "from Redis") {
					ticket = ticket.Reach(Position{Epoch: epoch, Seq: uint64(len(log))})
				}
				values = append(values, &value{ticket: ticket, key: names.Draw(t, "key"), tags: rapid.SliceOfN(names, 0, 2).Draw(t, "tags")})
			},
			"": func(t *rapid.T) {
				for _, v := range values {
					installed := tr.Install(0, v.key, v.tags, v.ticket.Basis(), func() {})
					if installed == v.hit && (v.hit || exact) {
						t.Fatalf("installed is %t for %+v", installed, v)
					}
				}
			},
		})
	})
}

func TestRunAgainstANaiveModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var run Run
		arrived := map[uint64]bool{0: true}
		for _, n := range rapid.SliceOf(rapid.Uint64Range(1, 30)).Draw(t, "numbers") {
			if rapid.IntRange(0, 9).Draw(t, "skip") == 0 {
				run.Skip(n)
				for m := range n {
					arrived[m] = true
				}
			} else {
				run.Add(n)
			}
			arrived[n] = true
			var through uint64
			for arrived[through+1] {
				through++
			}
			if run.Through() != through || len(run.ahead) != len(arrived)-int(through)-1 {
				t.Fatalf("%+v, want through %d of %v", run, through, arrived)
			}
		}
	})
}

func TestPackKeepsEveryNameWithinBounds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var changes []Change
		want := make(map[string]int)
		count := func(into map[string]int, c Change) (bytes int) {
			for kind, list := range c.lists() {
				for _, name := range *list.names {
					into[fmt.Sprint(kind, c.Soft, len(name))]++
					bytes += len(name)
				}
			}
			return bytes
		}
		for range rapid.IntRange(0, 4).Draw(t, "changes") {
			names := func() []string {
				name := string(make([]byte, rapid.IntRange(1, limits.MaxKeyBytes).Draw(t, "size")))
				return slices.Repeat([]string{name}, rapid.IntRange(0, 1200).Draw(t, "count"))
			}
			c := Change{Keys: names(), Tags: names(), Soft: rapid.Bool().Draw(t, "soft")}
			changes = append(changes, c)
			count(want, c)
		}
		got := make(map[string]int)
		for _, c := range Pack(changes...) {
			if bytes := count(got, c); c.Empty() || c.Len() > chunkNames || bytes > chunkBytes {
				t.Fatalf("a chunk of %d names and %d bytes", c.Len(), bytes)
			}
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestWatch(t *testing.T) {
	w := Watch{Lease: time.Second}
	later := start.Add(time.Second)
	equal(t, "a new registry", w.Complete(Registry{ID: "a"}, start), later)
	equal(t, "the same one", w.Complete(Registry{ID: "a"}, later-1), later)
	equal(t, "settled too soon", w.Settled(later-1), "")
	equal(t, "settled", w.Settled(later), "a")
	equal(t, "no registry", w.Complete(Registry{}, later), later.Add(time.Second))
	equal(t, "one that another has settled", w.Complete(Registry{ID: "b", Settled: true}, later), later)

	w.Suspect(map[string]string{"dead": "1", "alive": "1"}, start)
	w.Suspect(map[string]string{"dead": "1", "alive": "2"}, start+1)
	equal(t, "lapsed too soon", len(w.Lapsed(later-1)), 0)
	equal(t, "lapsed", fmt.Sprint(w.Lapsed(later)), "map[dead:1]")
}

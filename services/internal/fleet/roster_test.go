package fleet

import (
	"encoding/json"
	"fmt"
	"reflect"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/presence"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func TestInstanceAgesFromAliveToForgotten(t *testing.T) {
	r := NewRoster(noon)
	r.Hear(presence.Report{Instance: "a", State: "healthy"}.Encode(), noon)
	for _, junk := range []string{"", "{}", `{"v":2,"instance":"b"}`, `{"v":1,"instance":7}`} {
		r.Hear([]byte(junk), noon)
	}
	for _, c := range []struct {
		after time.Duration
		want  string
	}{{time.Second, "true alive"}, {5 * time.Second, "false alive"}, {6 * time.Second, "false suspect"}, {16 * time.Second, "false gone"}, {6 * time.Minute, "false"}} {
		list := r.List(noon.Add(c.after))
		got := fmt.Sprint(list.Partial)
		for _, i := range list.Instances {
			got += " " + i.State
		}
		equal(t, c.after.String(), got, c.want)
	}
}

func TestHistoryCountsWhatIsNew(t *testing.T) {
	r, later := NewRoster(noon), noon.Add(presence.Interval)
	r.Hear(presence.Report{Instance: "a", L1Hits: 1000}.Encode(), noon)
	r.Hear(presence.Report{Instance: "a", L1Hits: 1007, L2Hits: 2, Misses: 1, PropagationMicros: 100}.Encode(), later)
	r.Hear(presence.Report{Instance: "b", L1Hits: 500, PropagationMicros: 300}.Encode(), later)
	equal(t, "history", fmt.Sprint(r.List(later).History), fmt.Sprint([]api.Sample{
		{Time: noon}, {Time: later, L1Hits: 7, L2Hits: 2, Misses: 1, PropagationMicros: 200, MaxPropagationMicros: 300},
	}))
}

func TestRosterIsBounded(t *testing.T) {
	r, now := NewRoster(noon), noon
	for range 200 {
		now = now.Add(presence.Interval)
		r.List(now)
	}
	for i := range maxMembers + 1 {
		r.Hear(fmt.Appendf(nil, `{"v":1,"instance":"%d"}`, i), now)
	}
	list := r.List(now)
	equal(t, "instances, samples and partial", fmt.Sprint(len(list.Instances), len(r.samples), list.Partial), "10000 150 true")
}

// No pair of reports spoils the list, and a real one is listed as it was sent.
func FuzzPresence(f *testing.F) {
	f.Add(`{"v":1,"instance":"a","l1_hits":1}`, `{"v":1,"instance":"a","l1_hits":5,"propagation_us":7}`, "shop-1")
	f.Add(`{"v":1,"instance":"a","misses":-9223372036854775807}`, `{"v":1,"instance":"a","misses":0,"lease_age_ms":9223372036854775807}`, "\n")
	f.Add(`{"v":1,"instance":"a","caches":[{"name":"c","l1_hits":9223372036854775807,"misses":{"expired":-1,"new":2},"load_us":5}]}`, `{}`, "")
	f.Add(`{"v":2,"instance":"a"}`, `[]`, "")
	f.Fuzz(func(t *testing.T, first, second, name string) {
		now := time.Unix(1_800_000_000, 0)
		r := NewRoster(now)
		for _, report := range []string{first, second, first, second} {
			r.Hear([]byte(report), now)
		}
		if utf8.ValidString(name) && len(name) < 256 {
			sent := presence.Report{V: 1, Instance: "real", Name: name, State: "healthy", L1Hits: 3, PropagationMicros: 1}
			if r.Hear(sent.Encode(), now); !reflect.DeepEqual(r.members["real"].Report, sent) {
				t.Errorf("%+v was heard as %+v", sent, r.members["real"])
			}
		}
		list := r.List(now.Add(presence.Interval))
		for _, s := range list.History {
			if min(s.L1Hits, s.L2Hits, s.Misses, s.PropagationMicros) < 0 || s.PropagationMicros > s.MaxPropagationMicros {
				t.Errorf("a sample is %+v", s)
			}
		}
		for _, c := range r.activity.summary(now, time.Minute).Caches {
			if min(c.L1Hits, c.L2Hits, c.Misses, c.Loads, c.LoadErrors, c.MeanLoadMicros) < 0 || !json.Valid(api.Marshal(c)) {
				t.Errorf("a cache is %+v", c)
			}
		}
		if len(list.Instances) > 3 || !json.Valid(api.Marshal(list)) {
			t.Errorf("the list is %+v", list)
		}
	})
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

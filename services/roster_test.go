package services

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func report(p bus.Presence) []byte {
	p.V = 1
	return marshal(p)
}

func TestInstanceAgesFromAliveToForgotten(t *testing.T) {
	r := newRoster(noon)
	r.hear(report(bus.Presence{Instance: "a", State: "healthy"}), noon)
	for _, junk := range []string{"", "{}", `{"v":2,"instance":"b"}`, `{"v":1,"instance":7}`} {
		r.hear([]byte(junk), noon)
	}
	for _, c := range []struct {
		after time.Duration
		want  string
	}{{time.Second, "true alive"}, {5 * time.Second, "false alive"}, {6 * time.Second, "false suspect"}, {16 * time.Second, "false gone"}, {6 * time.Minute, "false"}} {
		list := r.list(noon.Add(c.after))
		got := fmt.Sprint(list.Partial)
		for _, i := range list.Instances {
			got += " " + i.State
		}
		equal(t, c.after.String(), got, c.want)
	}
}

func TestHistoryCountsWhatIsNew(t *testing.T) {
	r, later := newRoster(noon), noon.Add(bus.PresenceInterval)
	r.hear(report(bus.Presence{Instance: "a", L1Hits: 1000}), noon)
	r.hear(report(bus.Presence{Instance: "a", L1Hits: 1007, L2Hits: 2, Misses: 1, PropagationMicros: 100}), later)
	r.hear(report(bus.Presence{Instance: "b", L1Hits: 500, PropagationMicros: 300}), later)
	equal(t, "history", fmt.Sprint(r.list(later).History), fmt.Sprint([]api.Sample{
		{Time: noon}, {Time: later, L1Hits: 7, L2Hits: 2, Misses: 1, PropagationMicros: 200, MaxPropagationMicros: 300},
	}))
}

func TestRosterIsBounded(t *testing.T) {
	r, now := newRoster(noon), noon
	for range 200 {
		now = now.Add(bus.PresenceInterval)
		r.list(now)
	}
	for i := range maxMembers + 1 {
		r.hear(fmt.Appendf(nil, `{"v":1,"instance":"%d"}`, i), now)
	}
	list := r.list(now)
	equal(t, "instances, samples and partial", fmt.Sprint(len(list.Instances), len(r.samples), list.Partial), "10000 150 true")
}

func TestInstancesShowAGoClient(t *testing.T) {
	r := start(t, serving("shop"))
	client := r.library(knell.Config{Namespace: "shop", Name: "web-1", AdoptSettings: true})
	cache := must(knell.New(client, "n", knell.Options[int, int]{TTL: time.Hour, Load: func(_ context.Context, n int) (int, error) { return n, nil }}))(t)
	for range 4 {
		must(cache.Get(t.Context(), 1))(t)
	}
	await := func(what string, want func(api.Instance) bool) {
		t.Helper()
		testenv.Eventually(t, what, func() bool {
			return slices.ContainsFunc(as[api.Instances](r.do("GET", "/v1/shop/instances", "").is(200)).Instances,
				func(i api.Instance) bool { return i.Name == "web-1" && want(i) })
		})
	}
	await("its figures", func(i api.Instance) bool {
		return i.State == "alive" && i.HitRate != nil && *i.HitRate == 0.75 && i.L1Entries == 1 && i.L1Bytes > 0
	})
	check(t, client.Close())
	await("it to be gone", func(i api.Instance) bool { return i.State == "gone" && i.Health == "closed" })
}

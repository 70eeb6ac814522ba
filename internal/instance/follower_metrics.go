package instance

import (
	"errors"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/knell/knell/internal/presence"
)

var followerFigures = []Figure[presence.Follower]{
	{"knell.follower.lag", "ms", "Age of the last heartbeat that the follower has finished.", true, func(f *presence.Follower) int64 { return f.LagMillis }},
	{"knell.follower.position", "", "Byte of the source's log before which all is invalidated.", true, func(f *presence.Follower) int64 { return int64(f.Position) }},
	{"knell.follower.transactions", "", "Transactions read from the log.", false, func(f *presence.Follower) int64 { return f.Transactions }},
	{"knell.follower.rows", "", "Changed rows read from the log.", false, func(f *presence.Follower) int64 { return f.Rows }},
	{"knell.follower.names", "", "Keys, tags and caches that the follower invalidated.", false, func(f *presence.Follower) int64 { return f.Names }},
	{"knell.follower.malformed", "", "Messages in the log that could not be read in full.", false, func(f *presence.Follower) int64 { return f.Malformed }},
}

var (
	followerState  = []Figure[int64]{{"knell.follower.state", "", "1 for the state that the follower is in.", true, Itself}}
	followerClears = []Figure[int64]{{"knell.follower.clears", "", "Times that the follower cleared caches, by cause.", false, Itself}}
)

// FollowerReport takes one follower's figures, and the labels that tell it from others.
type FollowerReport func(*presence.Follower, ...attribute.KeyValue)

// ObserveFollowers registers the metrics of the followers that collect reports.
func ObserveFollowers(meter metric.Meter, collect func(FollowerReport)) (stop func() error, err error) {
	each := func(report FollowerReport) {
		collect(func(f *presence.Follower, labels ...attribute.KeyValue) {
			report(f, slices.Clip(append(labels, attribute.String("knell.source", f.Source)))...)
		})
	}
	var all Registrations
	badTotals := all.Add(Observe(meter, followerFigures, func(report func(*presence.Follower, ...attribute.KeyValue)) { each(report) }))
	badStates := all.Add(Observe(meter, followerState, func(report func(*int64, ...attribute.KeyValue)) {
		each(func(f *presence.Follower, labels ...attribute.KeyValue) {
			for _, state := range []string{"active", "standby", "waiting", "starting", "failing"} {
				var n int64
				if state == f.State {
					n = 1
				}
				report(&n, append(labels, attribute.String("knell.state", state))...)
			}
		})
	}))
	badClears := all.Add(Observe(meter, followerClears, func(report func(*int64, ...attribute.KeyValue)) {
		each(func(f *presence.Follower, labels ...attribute.KeyValue) {
			for cause, n := range f.Clears {
				report(&n, append(labels, attribute.String("knell.cause", cause))...)
			}
		})
	}))
	if err := errors.Join(badTotals, badStates, badClears); err != nil {
		return nil, errors.Join(err, all.Stop())
	}
	return all.Stop, nil
}

// ReportFollower puts a follower in the instance's presence reports, until stop is called.
func (in *Instance) ReportFollower(describe func() presence.Follower) (stop func()) {
	in.reported.Store(&describe, nil)
	return func() { in.reported.Delete(&describe) }
}

func (in *Instance) reportFollowers(p *presence.Report) {
	for describe := range in.reported.Range {
		p.AddFollower((*describe.(*func() presence.Follower))())
	}
}

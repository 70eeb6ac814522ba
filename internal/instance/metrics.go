package instance

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// Figure is a metric that is read from statistics of type S when it is
// collected, so that counting costs nothing extra.
type Figure[S any] struct {
	Name, Unit, Help string
	// Gauge is set for a figure that can fall.
	Gauge bool
	Read  func(*S) int64
}

// Observe registers figures. collect passes each set of statistics to report.
func Observe[S any](meter metric.Meter, figures []Figure[S], collect func(report func(*S, ...attribute.KeyValue))) (metric.Registration, error) {
	instruments := make([]metric.Int64Observable, len(figures))
	observables := make([]metric.Observable, len(figures))
	for i, f := range figures {
		var err error
		if f.Gauge {
			instruments[i], err = meter.Int64ObservableGauge(f.Name, metric.WithUnit(f.Unit), metric.WithDescription(f.Help))
		} else {
			instruments[i], err = meter.Int64ObservableCounter(f.Name, metric.WithUnit(f.Unit), metric.WithDescription(f.Help))
		}
		if err != nil {
			return nil, fmt.Errorf("metric %s: %w", f.Name, err)
		}
		observables[i] = instruments[i]
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		collect(func(stats *S, attrs ...attribute.KeyValue) {
			labels := metric.WithAttributes(attrs...)
			for i, f := range figures {
				o.ObserveInt64(instruments[i], f.Read(stats), labels)
			}
		})
		return nil
	}, observables...)
}

// Itself reads a figure whose statistics are just that number.
func Itself(n *int64) int64 { return *n }

// Registrations are the results of [Observe] that end together.
type Registrations []metric.Registration

// Add keeps a registration, unless it failed, and returns its error.
func (r *Registrations) Add(one metric.Registration, err error) error {
	if one != nil && err == nil {
		*r = append(*r, one)
	}
	return err
}

// Stop ends them all.
func (r *Registrations) Stop() (err error) {
	for _, one := range *r {
		err = errors.Join(err, one.Unregister())
	}
	return err
}

// LatencyBuckets suit times from a loopback round trip to a slow load, in seconds.
var LatencyBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}

var figures = []Figure[Stats]{
	{"knell.lease.age", "ms", "Time since Redis last renewed the lease.", true, func(s *Stats) int64 { return s.LeaseAge.Milliseconds() }},
	{"knell.lease.lapses", "", "Calls that waited for the lease.", false, func(s *Stats) int64 { return s.Lapses }},
	{"knell.lag", "", "Events that the last renewals replayed from the log.", true, func(s *Stats) int64 { return int64(s.Lag) }},
	{"knell.pending", "", "Invalidations that Redis may lack.", true, func(s *Stats) int64 { return int64(s.Pending) }},
	{"knell.invalidations", "", "Invalidations and writes made here.", false, func(s *Stats) int64 { return s.Invalidations }},
	{"knell.invalidations.queued", "", "Invalidations queued in the stream.", false, func(s *Stats) int64 { return s.Queued }},
	{"knell.events.received", "", "Events that came over the bus.", false, func(s *Stats) int64 { return s.Events }},
	{"knell.events.replayed", "", "Events that came from the log.", false, func(s *Stats) int64 { return s.Replayed }},
	{"knell.events.republished", "", "Events that the stream lacked.", false, func(s *Stats) int64 { return s.Republished }},
	{"knell.requests.received", "", "Requests seen on the bus.", false, func(s *Stats) int64 { return s.Requests }},
	{"knell.requests.committed", "", "Requests committed here, per partition.", false, func(s *Stats) int64 { return s.RequestsCommitted }},
	{"knell.messages.malformed", "", "Messages that could not be read in full.", false, func(s *Stats) int64 { return s.Malformed }},
	{"knell.l1.drops", "", "Times that L1 was dropped for want of missed events.", false, func(s *Stats) int64 { return s.Drops }},
	{"knell.epoch.changes", "", "Flushes, restarts and failovers of Redis.", false, func(s *Stats) int64 { return s.EpochChanges }},
	{"knell.redis.failures", "", "Times that a partition was found out of reach.", false, func(s *Stats) int64 { return s.RedisFailures }},
	{"knell.overruns", "", "Times that the load exceeded a bound, and cost misses.", false, func(s *Stats) int64 { return s.Overruns }},
}

var stateFigure = []Figure[int64]{
	{"knell.state", "", "1 for the state that the instance is in.", true, Itself},
}

// metrics are the instance's instruments. They are off without a meter.
type metrics struct {
	propagation   metric.Float64Histogram
	labels        metric.MeasurementOption
	registrations Registrations
}

// Label is the attribute that all of the instance's metrics and spans carry.
func (in *Instance) Label() attribute.KeyValue {
	return attribute.String("knell.namespace", in.opts.Namespace)
}

func (m *metrics) start(in *Instance, meter metric.Meter) (err error) {
	if meter == nil {
		return nil
	}
	m.labels = metric.WithAttributes(in.Label())
	m.propagation, err = meter.Float64Histogram("knell.propagation", metric.WithUnit("s"),
		metric.WithDescription("Time from a sender's call to applying its event here, by wall clocks."),
		metric.WithExplicitBucketBoundaries(LatencyBuckets...))
	if err != nil {
		return fmt.Errorf("metric knell.propagation: %w", err)
	}
	err = m.registrations.Add(Observe(meter, figures, func(report func(*Stats, ...attribute.KeyValue)) {
		stats := in.Stats()
		report(&stats, in.Label())
	}))
	if err != nil {
		return err
	}
	return m.registrations.Add(Observe(meter, stateFigure, func(report func(*int64, ...attribute.KeyValue)) {
		current := in.State()
		for _, state := range []State{Healthy, RedisDown, NATSDown, Isolated, Refused} {
			var n int64
			if state == current {
				n = 1
			}
			report(&n, in.Label(), attribute.String("knell.state", string(state)))
		}
	}))
}

func (m *metrics) propagated(d time.Duration) {
	if m.propagation != nil {
		m.propagation.Record(context.Background(), d.Seconds(), m.labels)
	}
}

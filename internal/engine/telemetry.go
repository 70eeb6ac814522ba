package engine

import (
	"context"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/misses"
)

func counter(name, help string, read func(*Totals) int64) instance.Figure[Totals] {
	return instance.Figure[Totals]{Name: "knell.cache." + name, Help: help, Read: read}
}

var cacheFigures = []instance.Figure[Totals]{
	counter("l1.hits", "Reads answered by L1.", func(s *Totals) int64 { return s.L1Hits }),
	counter("l2.hits", "Reads answered by L2.", func(s *Totals) int64 { return s.L2Hits }),
	counter("misses", "Reads answered by neither tier.", func(s *Totals) int64 { return s.Misses }),
	counter("stale.hits", "Reads that returned a stale value.", func(s *Totals) int64 { return s.StaleHits }),
	counter("loads", "Calls of a loader.", func(s *Totals) int64 { return s.Loads }),
	counter("load.errors", "Calls of a loader that failed.", func(s *Totals) int64 { return s.LoadErrors }),
	counter("refreshes", "Keys refreshed in the background.", func(s *Totals) int64 { return s.Refreshes }),
	counter("lock.waits", "Loads that waited for another instance.", func(s *Totals) int64 { return s.LockWaits }),
	counter("cooldown.hits", "Loads turned away by a cooldown.", func(s *Totals) int64 { return s.CooldownHits }),
	counter("refused.fills", "Loads overtaken by an invalidation.", func(s *Totals) int64 { return s.RefusedFills }),
	counter("oversized", "Values too large to cache.", func(s *Totals) int64 { return s.Oversized }),
	counter("encode.errors", "Values that could not be encoded.", func(s *Totals) int64 { return s.EncodeErrors }),
	counter("unshared", "Values kept out of L2, since the codec would change them or their inputs cannot be shared.", func(s *Totals) int64 { return s.Unshared }),
	counter("decode.errors", "L2 entries of another type or revision, or unreadable.", func(s *Totals) int64 { return s.DecodeErrors }),
	counter("evictions", "Entries evicted from L1.", func(s *Totals) int64 { return s.Evictions }),
	{Name: "knell.cache.entries", Help: "Entries in L1.", Gauge: true, Read: func(s *Totals) int64 { return s.Entries }},
	{Name: "knell.cache.resident", Unit: "By", Help: "Estimated size of L1.", Gauge: true, Read: func(s *Totals) int64 { return s.Bytes }},
}

var causeFigure = []instance.Figure[int64]{
	{Name: "knell.cache.miss.causes", Help: "Misses, by why neither tier answered.", Read: instance.Itself},
}

// telemetry is a client's own metrics and spans. A hit never touches it.
type telemetry struct {
	tracer        trace.Tracer
	meter         metric.Meter
	namespace     attribute.KeyValue
	loadTime      metric.Float64Histogram
	registrations instance.Registrations
}

func (t *telemetry) start(c *Client) (err error) {
	if t.namespace = c.in.Label(); t.meter == nil {
		return nil
	}
	t.loadTime, err = t.meter.Float64Histogram("knell.cache.load.duration", metric.WithUnit("s"),
		metric.WithDescription("Time that a loader took."), metric.WithExplicitBucketBoundaries(instance.LatencyBuckets...))
	if err != nil {
		return fmt.Errorf("metric knell.cache.load.duration: %w", err)
	}
	err = t.registrations.Add(instance.Observe(t.meter, cacheFigures, func(report func(*Totals, ...attribute.KeyValue)) {
		for name, stats := range c.Totals() {
			report(&stats, t.namespace, attribute.String("knell.cache", name))
		}
	}))
	if err != nil {
		return err
	}
	return t.registrations.Add(instance.Observe(t.meter, causeFigure, func(report func(*int64, ...attribute.KeyValue)) {
		for name, stats := range c.Totals() {
			for cause, n := range stats.Causes {
				report(&n, t.namespace, attribute.String("knell.cache", name), attribute.Stringer("knell.cause", misses.Cause(cause)))
			}
		}
	}))
}

// startLoad begins the span and timing of a load. A loader's error stays out of
// the span, since it often quotes the key.
func (t *telemetry) startLoad(ctx context.Context, cache string, keys int) (_ context.Context, end func(failed bool)) {
	if t.tracer == nil && t.meter == nil {
		return ctx, func(bool) {}
	}
	began, label := time.Now(), attribute.String("knell.cache", cache)
	var span trace.Span
	if t.tracer != nil {
		ctx, span = t.tracer.Start(ctx, "knell.load", trace.WithAttributes(t.namespace, label, attribute.Int("knell.keys", keys)))
	}
	return ctx, func(failed bool) {
		if t.loadTime != nil {
			t.loadTime.Record(ctx, time.Since(began).Seconds(), metric.WithAttributes(t.namespace, label))
		}
		if span == nil {
			return
		}
		if failed {
			span.SetStatus(codes.Error, "load failed")
		}
		span.End()
	}
}

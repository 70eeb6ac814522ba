package scenarios

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestTraceCrossesTheBusWithoutNames(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	spans := tracetest.NewSpanRecorder()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
	traced := withConfig(func(cfg *knell.Config) { cfg.TracerProvider = provider })
	a, _ := f.join(traced), f.join(traced)

	ctx, root := provider.Tracer("test").Start(f.ctx, "handler")
	f.db.fail(errors.New("no row for secret"))
	wantText(t, second(a.Get(ctx, 424242)), "secret")
	must(t, a.client.InvalidateTags(ctx, "secret"))
	must(t, f.publisher().InvalidateKeys(ctx, "product:424242"))
	testenv.Eventually(t, "every span to join the trace", func() bool {
		names := make(map[string]bool)
		for _, span := range spans.Ended() {
			names[span.Name()] = names[span.Name()] || span.SpanContext().TraceID() == root.SpanContext().TraceID()
		}
		return names["knell.load"] && names["knell.invalidate"] && names["knell.apply"] && names["knell.request"]
	})
	for _, span := range spans.Ended() {
		if text := fmt.Sprint(span.Attributes(), span.Status(), span.Events()); strings.Contains(text, "secret") || strings.Contains(text, "424242") {
			t.Errorf("span %s holds a name: %s", span.Name(), text)
		}
	}
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	reader := sdkmetric.NewManualReader()
	var log logBuffer
	a := f.join(withConfig(log.attach), withConfig(func(cfg *knell.Config) {
		cfg.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))
	}))
	f.db.put(1, "value")
	for range 3 {
		a.get(1)
	}
	must(t, f.join().Invalidate(f.ctx, 2))
	a.until("the event to arrive", func(s knell.Stats) bool { return s.Events == 1 })
	a.cutRedis()
	log.want(t, "state=redis-down")

	got := collect(t, reader)
	for name, want := range map[string]int64{
		"knell.cache.l1.hits knell.cache=product,knell.namespace=shop":       2,
		"knell.cache.misses knell.cache=product,knell.namespace=shop":        1,
		"knell.cache.entries knell.cache=product,knell.namespace=shop":       1,
		"knell.cache.load.duration knell.cache=product,knell.namespace=shop": 1,
		"knell.events.received knell.namespace=shop":                         1,
		"knell.propagation knell.namespace=shop":                             1,
		"knell.state knell.namespace=shop,knell.state=redis-down":            1,
		"knell.state knell.namespace=shop,knell.state=healthy":               0,
	} {
		if n, ok := got[name]; !ok || n != want {
			t.Errorf("%s: got %d (present: %t), want %d", name, n, ok, want)
		}
	}
	must(t, a.client.Close())
	if _, ok := collect(t, reader)["knell.lag knell.namespace=shop"]; ok {
		t.Error("a closed client is still observed")
	}
}

// collect returns each series' value or, for a histogram, its count.
func collect(t *testing.T, reader sdkmetric.Reader) map[string]int64 {
	var all metricdata.ResourceMetrics
	must(t, reader.Collect(t.Context(), &all))
	got := make(map[string]int64)
	for _, scope := range all.ScopeMetrics {
		for _, m := range scope.Metrics {
			var points []metricdata.DataPoint[int64]
			switch data := m.Data.(type) {
			case metricdata.Sum[int64]:
				points = data.DataPoints
			case metricdata.Gauge[int64]:
				points = data.DataPoints
			case metricdata.Histogram[float64]:
				for _, p := range data.DataPoints {
					points = append(points, metricdata.DataPoint[int64]{Attributes: p.Attributes, Value: int64(p.Count)})
				}
			}
			for _, p := range points {
				got[m.Name+" "+p.Attributes.Encoded(attribute.DefaultEncoder())] = p.Value
			}
		}
	}
	return got
}

// Package metrics counts and logs a replica's requests, and exports its figures to Prometheus.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdk "go.opentelemetry.io/otel/sdk/metric"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/services/internal/gate"
)

// Metrics are the server's own, in a registry of their own.
type Metrics struct {
	provider *sdk.MeterProvider
	Meter    metric.Meter
	Handler  http.Handler
	duration metric.Float64Histogram
	log      *slog.Logger

	requests, streams *gate.Gate
}

var serverFigures = []instance.Figure[Metrics]{
	{Name: "knell.service.requests.active", Help: "Requests in flight.", Gauge: true, Read: func(m *Metrics) int64 { return int64(m.requests.Count()) }},
	{Name: "knell.service.streams", Help: "Open event streams.", Gauge: true, Read: func(m *Metrics) int64 { return int64(m.streams.Count()) }},
}

// New returns metrics that include how full the two gates are.
func New(requests, streams *gate.Gate, log *slog.Logger) (*Metrics, error) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo(), otelprometheus.WithoutTargetInfo())
	if err != nil {
		return nil, fmt.Errorf("set up metrics: %w", err)
	}
	m := &Metrics{
		log: log, requests: requests, streams: streams,
		provider: sdk.NewMeterProvider(sdk.WithReader(exporter)), Handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{}),
	}
	m.Meter = m.provider.Meter("github.com/knell/knell/services")
	m.duration, err = m.Meter.Float64Histogram("knell.service.request.duration", metric.WithUnit("s"),
		metric.WithDescription("Time to answer a request, over HTTP or NATS."),
		metric.WithExplicitBucketBoundaries(instance.LatencyBuckets...))
	_, serverErr := instance.Observe(m.Meter, serverFigures, func(report func(*Metrics, ...attribute.KeyValue)) { report(m) })
	return m, errors.Join(err, serverErr)
}

// Close stops the exporter.
func (m *Metrics) Close() error { return m.provider.Shutdown(context.Background()) }

// Answered counts and logs a request. Nothing that a client chose becomes a label.
func (m *Metrics) Answered(operation string, status int, began time.Time, err error) {
	ctx, took := context.Background(), time.Since(began)
	m.duration.Record(ctx, took.Seconds(), metric.WithAttributes(attribute.String("operation", operation), attribute.Int("status", status)))
	if m.log.Enabled(ctx, slog.LevelDebug) {
		m.log.Debug("answered", "operation", operation, "status", status, "took", took, "error", err)
	}
}
